"""One column of a data frame, read as numbers or as levels.

Narwhals reads every library's frames but those of pandas: it shows neither the codes that pandas
already holds nor what an object column contains.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, is_pandas_dataframe

# Indexing widens codes to 64 bits. For this many rows at a time that stays in cache.
_SPAN_ROWS = 1 << 14


def spans(rows: int) -> list[slice]:
    return [slice(start, start + _SPAN_ROWS) for start in range(0, rows, _SPAN_ROWS)]


class Series(ABC):
    def __init__(self, name: Any, values: Any) -> None:
        self.name, self._values = name, values

    @property
    @abstractmethod
    def is_numeric(self) -> bool:
        """Whether its dtype is one of numbers or booleans."""

    @property
    @abstractmethod
    def is_categorical(self) -> bool:
        """Whether it holds categories, text, or booleans of which some are missing."""

    @abstractmethod
    def _factorize(self) -> tuple[np.ndarray, list[Any]]: ...

    @abstractmethod
    def _array(self) -> np.ndarray:
        """The values, with NaN or None for the missing."""

    def __len__(self) -> int:
        return len(self._values)

    @cached_property
    def factors(self) -> tuple[np.ndarray, list[Any]]:
        """Each row's index into the levels, -1 if missing; and the levels, declared or sorted."""
        return self._factorize()

    @cached_property
    def seen(self) -> np.ndarray:
        """Whether some row has each level, and last whether some row has none."""
        codes, levels = self.factors
        seen = np.zeros(len(levels) + 1, bool)
        seen[-1] = codes.min(initial=0) < 0
        for span in spans(len(codes)):
            if seen[:-1].all():
                break
            seen[codes[span].astype(np.intp)] = True
        return seen

    def numbers(self) -> np.ndarray:
        values = self._array()
        return values if values.dtype.kind in "biuf" else parse_numbers(values, self.name)


def parse_numbers(values: np.ndarray, name: Any) -> np.ndarray:
    """A column of objects as float64, or an error that names the first that is no number."""
    if values.dtype.kind in "mMc":
        raise ValueError(
            f"column {name!r} has the dtype {values.dtype}. Turn it into real numbers or "
            "categories, or drop it"
        )
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError):
        row = next(row for row, value in enumerate(values) if not _is_number(value))
    raise ValueError(
        f"column {name!r} must hold numbers, but row {row} has {values[row]!r}. Correct that row, "
        "or fit on a data frame in which the column has a string or category dtype"
    )


def _is_number(value: Any) -> bool:
    try:
        float(0 if value is None else value)
    except (TypeError, ValueError):
        return False
    return True


class _PandasSeries(Series):
    @property
    def is_numeric(self) -> bool:
        return self._values.dtype.kind in "biuf"

    @property
    def is_categorical(self) -> bool:
        kind = get_pandas().api.types.infer_dtype(self._values, skipna=True)
        if kind == "boolean":
            return self._values.hasnans
        arrow_dictionary = str(self._values.dtype).startswith("dictionary")
        return kind in ("categorical", "string", "bytes") or arrow_dictionary

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        if self._values.dtype == "category":
            return self._values.array.codes, self._values.array.categories.tolist()
        codes, levels = self._values.factorize()
        return _sort_levels(codes, levels.tolist())

    def _array(self) -> np.ndarray:
        values = self._values.to_numpy()
        missing = values.dtype == object and self._values.isna().to_numpy()
        return np.where(missing, np.nan, values) if np.any(missing) else values


class _NarwhalsSeries(Series):
    @property
    def is_numeric(self) -> bool:
        return self._values.dtype.is_numeric() or self._values.dtype == nw.Boolean

    @property
    def is_categorical(self) -> bool:
        if self._values.dtype == nw.Boolean:
            return self._values.null_count() > 0
        return self._values.dtype in (nw.String, nw.Categorical, nw.Enum)

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        values, dtype = self._values, self._values.dtype
        if dtype in (nw.Categorical, nw.Enum):
            values = values.cast(nw.String)
        elif dtype.is_float():
            values = values.fill_nan(None)
        if dtype == nw.Enum:
            levels = list(dtype.categories)
        else:
            levels = sorted(values.drop_nulls().unique().to_list())
        if not levels:
            return np.full(len(values), -1), levels
        codes = values.replace_strict(levels, list(range(len(levels))), return_dtype=nw.Int32)
        return codes.fill_null(-1).to_numpy(), levels

    def _array(self) -> np.ndarray:
        return self._values.to_numpy()


def _sort_levels(codes: np.ndarray, levels: list[Any]) -> tuple[np.ndarray, list[Any]]:
    # By type first, so that a mixture of types has an order too.
    order = sorted(range(len(levels)), key=lambda i: (type(levels[i]).__name__, levels[i]))
    return np.append(np.argsort(order), -1).take(codes), [levels[i] for i in order]


def columns_of(X: Any) -> list[Series] | None:
    """None unless ``X`` is a data frame."""
    if is_pandas_dataframe(X):
        return [_PandasSeries(name, values) for name, values in X.items()]
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame, whose rows cannot be read in place. Pass X.collect()")
    if not isinstance(frame, nw.DataFrame):
        return None
    return [_NarwhalsSeries(values.name, values) for values in frame.iter_columns()]
