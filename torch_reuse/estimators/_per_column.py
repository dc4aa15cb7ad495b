"""Turns options that are given by column, by position or by name, into one entry a feature."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from torch_reuse.estimators._inputs import as_numpy
from torch_reuse.estimators._schema import Schema, listed


class PerColumn:
    """A categorical column's setting goes to all its levels, unless a level has its own."""

    def __init__(self, schema: Schema) -> None:
        self._schema, self._ends = schema, schema.sizes.cumsum()
        self._width = int(self._ends[-1])

    def numbers(self, option: str, given: Any, default: float) -> np.ndarray | None:
        if given is None:
            return None
        given = as_numpy(given, option)
        values = dict(given.items()).values() if _by_name(given) else np.ravel(given)
        if not all(isinstance(value, Real | np.bool_) for value in values):
            raise ValueError(f"{option} must hold numbers or booleans; got {given!r}")
        return self._spread(option, given, np.full(self._width, default))

    def flags(self, option: str, given: Any) -> np.ndarray | None:
        """Also takes a list of names."""
        if given is False:
            return None
        if isinstance(given, list | tuple) and all(isinstance(one, str) for one in given):
            given = dict.fromkeys(given, True)
        flags = self.numbers(option, given, 0.0)
        if flags is not None and not np.isin(flags, (0, 1)).all():
            raise ValueError(f"{option} must hold True and False, or names; got {given!r}")
        return flags == 1 if flags is not None and flags.any() else None

    def groups(self, given: Any) -> np.ndarray | None:
        """Takes labels or lists of members. A column that is left out is a group of its own."""
        if given is None:
            return None
        if isinstance(given, str) and given == "columns":
            given = {}
        elif not _is_list(given) and not _by_name(given):
            raise ValueError(
                f"groups must be 'columns', lists of columns, or one label a column; got {given!r}"
            )
        elif not _by_name(given) and all(map(_is_list, given)):
            pairs = [(member, label) for label, group in enumerate(given) for member in group]
            given = dict(pairs)
            if len({self._features("groups", member) for member in given}) < len(pairs):
                raise ValueError("groups must not overlap, but a column is listed twice")
        labels = np.empty(self._width, object)
        labels[:] = [(column,) for column in self._owners().tolist()]  # unlike any given label
        numbers: dict[Any, int] = {}
        labels = self._spread("groups", given, labels)
        return np.array([numbers.setdefault(label, len(numbers)) for label in labels])

    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(self._schema.width), self._schema.sizes)

    def _spread(self, option: str, given: Any, values: np.ndarray) -> np.ndarray:
        if _by_name(given):
            found = [(self._features(option, key), value) for key, value in given.items()]
            for features, value in sorted(found, key=lambda pair: -len(pair[0])):
                values[features] = value
            return values
        given = np.asarray(as_numpy(given, option), values.dtype)
        if given.shape == (self._schema.width,) != values.shape:
            given = given[self._owners()]
        if given.shape not in ((), values.shape):
            also = f" or of the {self._width} features" * (self._width != self._schema.width)
            raise ValueError(
                f"{option} needs one entry for each of the {self._schema.width} columns{also}, "
                f"or a dictionary by name; got shape {given.shape}"
            )
        values[:] = given
        return values

    def _features(self, option: str, key: Any) -> range:
        schema = self._schema
        if isinstance(key, Integral) and (schema.names is None or key not in schema.names):
            column = int(key) if 0 <= int(key) < schema.width else None
        else:
            column = schema.columns.index(key) if key in schema.columns else None
        if column is not None:
            return range(self._ends[column] - schema.sizes[column], self._ends[column])
        if key not in schema.feature_names:
            raise ValueError(
                f"{option} names {key!r}, which is no column or feature of X. The columns are "
                + listed(schema.columns)
            )
        feature = schema.feature_names.index(key)
        return range(feature, feature + 1)


def _by_name(given: Any) -> bool:
    """Whether it is a dictionary or a pandas Series."""
    return hasattr(given, "items")


def _is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)
