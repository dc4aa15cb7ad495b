"""One column of a data frame, read as numbers or as levels.

Narwhals reads every library's frames but those of pandas and Arrow: it shows neither the codes that
they already hold nor what an object column contains.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow, is_pandas_dataframe, is_pandas_series

from torch_reuse._data.numeric import arrow_kind, column_names, from_arrow
from torch_reuse._data.readers.tables import Table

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
        """Whether its dtype is one of numbers, or of booleans of which none is missing."""

    @property
    @abstractmethod
    def is_categorical(self) -> bool:
        """Whether it holds categories, text, or booleans of which some are missing."""

    @property
    @abstractmethod
    def is_declared(self) -> bool:
        """Whether its dtype says that it holds categories."""

    @abstractmethod
    def _missing(self) -> np.ndarray: ...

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

    @property
    def levels_seen(self) -> list[Any]:
        return list(itertools.compress([*self.factors[1], None], self.seen.tolist()))

    def numbers(self) -> np.ndarray:
        values = self._array()
        if values.ndim > 1:
            raise ValueError(f"column {self.name!r} holds lists. Give each entry its own column")
        return values if values.dtype.kind in "biuf" else parse_numbers(values, self.name)

    def complete(self, what: str) -> np.ndarray:
        """The values as they are, or an error if one is missing."""
        for row in np.flatnonzero(self._missing())[:1]:
            raise ValueError(
                f"{what} has a missing value (null or NaN) in {self._place(int(row))}. Fill it in, "
                "or drop that row"
            )
        return self._array()

    def _place(self, row: int) -> str:
        return f"row {row}"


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
        "or, for a feature, fit on a data frame in which the column has a string or category dtype"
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
        kind = self._values.dtype.kind
        return kind in "iuf" or (kind == "b" and not self._values.hasnans)

    @property
    def is_categorical(self) -> bool:
        kind = get_pandas().api.types.infer_dtype(self._values, skipna=True)
        if kind == "boolean":
            return self._values.hasnans
        return kind in ("categorical", "string", "bytes")

    @property
    def is_declared(self) -> bool:
        return self._values.dtype == "category"

    def _missing(self) -> np.ndarray:
        return self._values.isna().to_numpy()

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        if self._values.dtype == "category":
            return self._values.array.codes, self._values.array.categories.tolist()
        codes, levels = self._values.factorize()
        return _sort_levels(codes, levels.tolist())

    def _array(self) -> np.ndarray:
        # Before pandas 2.2, nullable numbers came as objects even if none was missing.
        nullable = hasattr(self._values.dtype, "numpy_dtype") and self.is_numeric
        whole = nullable and not self._values.hasnans
        values = self._values.to_numpy(self._values.dtype.numpy_dtype if whole else None)
        missing = values.dtype == object and self._missing()
        return np.where(missing, np.nan, values) if np.any(missing) else values


class _ArrowSeries(Series):
    """Holds a chunked array. Each chunk may have a dictionary of its own."""

    @property
    def is_numeric(self) -> bool:
        return arrow_kind(self._values.type) in ("numbers", "bool") and not self.is_categorical

    @property
    def is_categorical(self) -> bool:
        kind = arrow_kind(self._values.type)
        return (
            self.is_declared or kind == "text" or (kind == "bool" and self._values.null_count > 0)
        )

    @property
    def is_declared(self) -> bool:
        return hasattr(self._values.type, "index_type")

    def _missing(self) -> np.ndarray:
        if self.is_declared:  # the dictionary itself may hold a null
            return self.factors[0] < 0
        return self._values.is_null(nan_is_null=True).to_numpy()

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        factors = self._factorize_as_stored()
        return factors if self.is_declared and self._values.type.ordered else _sort_levels(*factors)

    def _factorize_as_stored(self) -> tuple[np.ndarray, list[Any]]:
        arrow, chunks = get_pyarrow(), self._values.dictionary_encode().chunks
        if not chunks:
            return np.empty(0, np.int32), []
        # Neighbours mostly share a dictionary. One may hold a null, a NaN, or a level twice.
        runs, starts = [chunks[0].dictionary], [0]
        for chunk in chunks[1:]:
            if new := not chunk.dictionary.equals(runs[-1]):
                runs.append(chunk.dictionary)
            starts.append(starts[-1] + (len(runs[-2]) if new else 0))
        entries = arrow.concat_arrays(runs)
        if arrow.types.is_floating(entries.type):
            entries = arrow.array(from_arrow(entries), from_pandas=True)
        merged = entries.dictionary_encode()
        codes = [
            merged.indices[start:].take(chunk.indices).fill_null(-1).to_numpy()
            for start, chunk in zip(starts, chunks, strict=True)
        ]
        return np.concatenate(codes), merged.dictionary.to_pylist()

    def _array(self) -> np.ndarray:
        if self.is_declared and not self.seen[-1]:  # rows of one level then share one object
            codes, levels = self.factors
            return from_arrow(get_pyarrow().array(levels, self._values.type.value_type))[codes]
        return from_arrow(self._values)


class _PieceSeries(_ArrowSeries):
    """Part of a column. Sorting its levels would be wasted, since other parts have others."""

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        return self._factorize_as_stored()


def columns_of_piece(piece: Any) -> list[Series]:
    return [_PieceSeries(*pair) for pair in zip(piece.column_names, piece.columns, strict=True)]


class _StoredSeries(_ArrowSeries):
    """A column of a table on disk. It is read, whole, when it is first needed."""

    def __init__(self, name: Any, table: Table) -> None:
        self.name, self._table = name, table

    @cached_property
    def _values(self) -> Any:
        return self._table[self.name]

    def __len__(self) -> int:
        return len(self._table)

    def _place(self, row: int) -> str:
        return self._table.place(row)


class _NarwhalsSeries(Series):
    @property
    def is_numeric(self) -> bool:
        if self._values.dtype == nw.Boolean:
            return not self._values.null_count()
        return self._values.dtype.is_numeric()

    @property
    def is_categorical(self) -> bool:
        if self._values.dtype == nw.Boolean:
            return self._values.null_count() > 0
        return self._values.dtype in (nw.String, nw.Categorical, nw.Enum)

    @property
    def is_declared(self) -> bool:
        return self._values.dtype in (nw.Categorical, nw.Enum)

    def _missing(self) -> np.ndarray:
        values = self._values
        return (values.fill_nan(None) if values.dtype.is_float() else values).is_null().to_numpy()

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        values, dtype = self._values, self._values.dtype
        if self.is_declared:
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
    mixed = len(set(map(type, levels))) > 1
    keys = [(type(level).__name__, level) for level in levels] if mixed else levels
    order = sorted(range(len(levels)), key=keys.__getitem__)
    ranks = np.append(np.argsort(order), -1).astype(np.int32)
    return ranks.take(codes), [levels[index] for index in order]


def series_of(values: Any, name: Any = None) -> Series | None:
    """None unless ``values`` is a data frame's column."""
    arrow = get_pyarrow()
    if is_pandas_series(values):
        if not str(values.dtype).startswith("dictionary"):
            return _PandasSeries(name, values)
        values = arrow.array(values.array)
    if arrow is not None and isinstance(values, arrow.Array | arrow.ChunkedArray):
        return _ArrowSeries(
            name, arrow.chunked_array(getattr(values, "chunks", [values]), values.type)
        )
    found = nw.from_native(values, pass_through=True, series_only=True)
    return _NarwhalsSeries(name, found) if isinstance(found, nw.Series) else None


def column_of(X: Any, name: str) -> Series:
    found = _StoredSeries(name, X) if isinstance(X, Table) else series_of(X[name], name)
    if found is None:
        raise ValueError(f"X has several columns named {name!r}. Rename or drop them")
    return found


def without(X: Any, names: list[str]) -> Any:
    """A data frame less those of the columns that it has."""
    if not (names := [name for name in column_names(X) or () if name in names]):
        return X
    if is_pandas_dataframe(X):
        return X.drop(columns=names)
    return X.drop_columns(names) if hasattr(X, "drop_columns") else X.drop(names)


def columns_of(X: Any) -> list[Series] | None:
    """None unless ``X`` is a data frame."""
    if isinstance(X, Table):
        return [_StoredSeries(name, X) for name in X.column_names]
    if is_pandas_dataframe(X):
        named = X.items()
    elif (arrow := get_pyarrow()) is not None and isinstance(X, arrow.Table | arrow.RecordBatch):
        named = zip(X.schema.names, X.columns, strict=True)
    else:
        frame = nw.from_native(X, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            raise TypeError("X is a lazy frame, whose rows cannot be read in place. Collect it")
        if not isinstance(frame, nw.DataFrame):
            return None
        return [_NarwhalsSeries(values.name, values) for values in frame.iter_columns()]
    return [cast(Series, series_of(values, name)) for name, values in named]
