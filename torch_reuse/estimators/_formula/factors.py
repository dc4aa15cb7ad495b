"""Evaluates one factor of a formula on a data frame. Only the formula's own text is ever run."""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple, cast

import numpy as np

from torch_reuse.estimators._formula.terms import Factor
from torch_reuse.estimators._schema import listed
from torch_reuse.estimators._series import Series, columns_of, series_of

# A string, which is left alone, or a name in backticks.
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


class MissingColumn(ValueError):
    pass


class Numbers(NamedTuple):
    """``whole`` says whether the columns add up to 1."""

    columns: dict[str, np.ndarray]
    whole: bool = False


class Levels(NamedTuple):
    """``column`` is the name by which ``reference_levels`` knows it."""

    series: Series
    column: Any
    reference: Any = None
    order: list[Any] | None = None


class Frame:
    """Any library's frame, whose columns code sees as those of pandas."""

    def __init__(self, X: Any) -> None:
        if (columns := columns_of(X)) is None:
            raise TypeError(f"a formula needs X to be a data frame; got {type(X).__name__}")
        self.columns = {column.name: column for column in columns}
        if len(self.columns) < len(columns):
            raise ValueError("X has several columns of one name. Rename or drop them")
        self.rows, self._native = len(columns[0]) if columns else 0, X
        if not self.rows:
            raise ValueError("X has no rows")

    def column(self, name: Any) -> Series:
        if name not in self.columns:
            raise MissingColumn(
                f"the formula names {name!r}, which is no column of X. The columns are "
                + listed(list(self.columns))
            )
        return self.columns[name]

    def as_pandas(self, name: Any) -> Any:
        import pandas as pd

        column = self.column(name)
        if isinstance(self._native, pd.DataFrame):
            return self._native[name]
        if column.is_categorical:
            return pd.Series(pd.Categorical.from_codes(*column.factors), name=name)
        return pd.Series(column.numbers(), name=name)

    def evaluate(self, factor: Factor, states: list[dict[str, Any]]) -> Numbers | Levels:
        """``states`` holds what each transform learnt, such as knots. A fit fills it."""
        text, is_code = factor
        if not is_code:
            return _classified(self.column(text), text)
        try:
            with np.errstate(all="ignore"):  # the fit names the row of a NaN
                value = self._run(text, states)
        except MissingColumn:
            raise
        except Exception as error:
            raise ValueError(f"the formula's {text} cannot be evaluated: {error}") from error
        found = value if isinstance(value, Levels) else _from_transform(value, text)
        parts = [found.series] if isinstance(found, Levels) else found.columns.values()
        if any(len(part) != self.rows for part in parts):
            raise ValueError(f"the formula's {text} must give one value for each row of X")
        return found

    def _run(self, text: str, states: list[dict[str, Any]]) -> Any:
        from formulaic.transforms import TRANSFORMS

        tree = ast.parse(_QUOTED.sub(lambda m: m[1] or f"Q({m[2]!r})", text), mode="eval")
        calls = count()
        scope = {name: _remembering(one, states, calls) for name, one in TRANSFORMS.items()}
        # As in R, a spline goes on beyond the fit's range, where held-out rows may lie.
        scope["bs"] = partial(scope["bs"], extrapolation="extend")
        scope |= {"C": _categorical, "Q": self.as_pandas, "offset": scope["I"]}
        nodes = list(ast.walk(tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Name) and id(node) not in called and node.id in self.columns:
                scope[f"_column_{node.id}"] = self.as_pandas(node.id)
                node.id = f"_column_{node.id}"  # a column may have a function's name
        try:
            return eval(compile(tree, "<formula>", "eval"), scope)
        except NameError as error:
            self.column(error.name)
            raise


def _remembering(transform: Any, states: list[dict[str, Any]], calls: Iterator[int]) -> Any:
    if not getattr(transform, "__is_stateful_transform__", False):
        return transform

    def call(*args: Any, **options: Any) -> Any:
        if (index := next(calls)) < len(states):
            return transform(*args, _state=copy.deepcopy(states[index]), **options)
        states.append({})
        return transform(*args, _state=states[index], **options)

    return call


def _series(values: Any, name: Any) -> Series:
    import pandas as pd

    return cast(Series, series_of(pd.Series(values), name))


def _categorical(
    values: Any, contrasts: Callable[..., Any] | None = None, levels: Any = None
) -> Levels:
    """A formula's ``C``."""
    from formulaic.transforms.contrasts import TreatmentContrasts
    from formulaic.utils.sentinels import UNSET

    coding = contrasts() if callable(contrasts) else contrasts
    if coding is not None and type(coding) is not TreatmentContrasts:
        raise ValueError(
            "only treatment contrasts keep levels as codes, as in C(x, Treatment('a'))"
        )
    reference, name = getattr(coding, "base", UNSET), getattr(values, "name", None)
    order = None if levels is None else list(levels)
    return Levels(_series(values, name), name, None if reference is UNSET else reference, order)


def _classified(series: Series, text: str) -> Numbers | Levels:
    return Levels(series, text) if series.is_categorical else Numbers({text: series.numbers()})


def _from_transform(value: Any, text: str) -> Numbers | Levels:
    about = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    if about and about.kind.value == "categorical":
        return Levels(_series(value, text), text)
    if not isinstance(value, dict):
        if np.ndim(value) < 2:
            return _classified(_series(value, text), text)
        names = getattr(about, "column_names", None) or range(np.shape(value)[1])
        value = dict(zip(names, np.asarray(value).T, strict=True))
    columns = {f"{text}[{key}]": np.asarray(part, np.float64) for key, part in value.items()}
    return Numbers(columns, bool(about and about.spans_intercept))
