"""How the columns of X become features: a number is one, and a category has one for each level."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_reuse._data.matrices import Dense, Matrix
from torch_reuse._data.matrices.categorical import Categorical
from torch_reuse.estimators._levels import check_levels
from torch_reuse.estimators._series import Series, spans
from torch_reuse.estimators._warnings import warn

_MOST_NAMED = 5
_UNKNOWN = -2


@dataclass(frozen=True)
class Schema:
    """Features follow the order of the columns.

    Attributes:
        width: the number of columns.
        names: the columns' names, if X was a data frame.
        categories: the levels of each categorical column. None stands for a missing value.
        drop_first: whether each column's first level goes without a feature.
    """

    width: int
    names: list[Any] | None
    categories: dict[Any, list[Any]]
    drop_first: bool

    @staticmethod
    def of(columns: Sequence[Series], drop_first: bool) -> Schema:
        categories = {}
        for one in columns:
            if one.is_categorical:
                categories[one.name] = one.levels_seen
                check_levels(one.name, categories[one.name], one.is_declared)
        return Schema(len(columns), [one.name for one in columns], categories, drop_first)

    @cached_property
    def columns(self) -> list[Any]:
        return [f"x{index}" for index in range(self.width)] if self.names is None else self.names

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of features of each column."""
        sizes = np.ones(self.width, np.int64)
        for name, levels in self.categories.items():
            sizes[self.columns.index(name)] = len(levels) - self.drop_first
        return sizes

    @cached_property
    def feature_names(self) -> list[str]:
        def names(column: Any) -> list[str]:
            if column not in self.categories:
                return [str(column)]
            levels = self.categories[column][self.drop_first :]
            return [f"{column}[{'(missing)' if level is None else level}]" for level in levels]

        return [name for column in self.columns for name in names(column)]

    @property
    def reference_names(self) -> list[str]:
        """For each column of codes, the level without a feature. A diagnosis may name it."""
        firsts = (
            (name, self.categories[name][0]) for name in self.columns if name in self.categories
        )
        return [f"{name}[{'(missing)' if level is None else level}]" for name, level in firsts]

    def encode(self, columns: Sequence[Series], warned: set[Any] | None = None) -> Matrix:
        """``columns`` are in this schema's order. The pieces of one table share ``warned``."""
        warned = set() if warned is None else warned
        starts, width = (self.sizes.cumsum() - self.sizes).tolist(), int(self.sizes.sum())
        if not len(columns[0]):
            raise ValueError("X has no rows")
        if not width:
            raise ValueError("every column has one level, so drop_first=True leaves no feature")
        placed = [_Placed(*triple) for triple in zip(self.columns, columns, starts, strict=True)]
        numeric = [one for one in placed if one.name not in self.categories]
        categorical = [one for one in placed if one.name in self.categories]
        rows, values = len(columns[0]), [one.series.numbers() for one in numeric]
        numbers = np.empty((rows, len(values)), np.result_type(np.float32, *values))
        codes = np.empty((rows, len(categorical)), np.int32)
        lookups = [
            (self._features(one, width, warned), one.series.factors[0]) for one in categorical
        ]
        for span in spans(rows):
            for index, column in enumerate(values):
                numbers[span, index] = column[span]
            for index, (features, column) in enumerate(lookups):
                codes[span, index] = features.take(column[span], mode="wrap")
        if not categorical:
            return Dense(torch.from_numpy(numbers))
        places = torch.from_numpy(np.array([one.start for one in numeric], np.int64))
        return Categorical(torch.from_numpy(numbers), places, torch.from_numpy(codes), width)

    @cached_property
    def _places(self) -> dict[Any, dict[Any, int]]:
        """Of each column's levels among its features. A level that is dropped has -1."""
        first = -int(self.drop_first)
        return {
            name: dict(zip(levels, itertools.count(first)))
            for name, levels in self.categories.items()
        }

    def _features(self, column: _Placed, none: int, warned: set[Any]) -> np.ndarray:
        """The feature of each of a column's own levels, and last that of a missing value."""
        known, given = self._places[column.name], [*column.series.factors[1], None]
        places = np.array(list(map(known.get, given, itertools.repeat(_UNKNOWN))))
        for index in np.flatnonzero(places[:-1] == _UNKNOWN):
            if not isinstance(given[index], str):
                places[index] = known.get(_as_text(given[index]), _UNKNOWN)
        unseen = [
            given[index] for index in np.flatnonzero((places == _UNKNOWN) & column.series.seen)
        ]
        if unseen and column.name not in warned:
            warned.add(column.name)
            warn(
                f"Column {column.name!r} has levels that the fit did not see: {listed(unseen)}. "
                "They contribute 0 to the linear predictor."
            )
        return np.where(places < 0, none, column.start + places).astype(np.int32)


class _Placed(NamedTuple):
    name: Any
    series: Series
    start: int  # its first feature


def _as_text(level: Any) -> str:
    """How release 0.2 kept the levels of an Arrow dictionary, whatever their type."""
    return str(level).lower().removesuffix(".0")


def listed(values: Sequence[Any]) -> str:
    more = f" and {len(values) - _MOST_NAMED} more" if len(values) > _MOST_NAMED else ""
    return ", ".join(map(repr, values[:_MOST_NAMED])) + more
