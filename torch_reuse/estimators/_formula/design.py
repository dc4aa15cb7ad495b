"""What a fit makes of a formula: its features, and the knots and levels that define them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import torch

from torch_reuse._data.matrices import CSR, Dense, Matrix
from torch_reuse._data.matrices.categorical import Categorical
from torch_reuse.estimators._formula.factors import Frame, Levels, MissingColumn, Numbers
from torch_reuse.estimators._formula.terms import Coding, Factor, codings, parse
from torch_reuse.estimators._inputs import as_numpy
from torch_reuse.estimators._levels import check_levels
from torch_reuse.estimators._reference import reference_first
from torch_reuse.estimators._schema import Schema, listed
from torch_reuse.estimators._warnings import warn

# On some rows: a numeric factor's columns, or a categorical one's index into its levels, or -1.
Values = dict[Factor, Any]


@dataclass(frozen=True)
class Design:
    """Holds only built-in types and arrays, so its state outlasts this class and formulaic's.

    Attributes:
        states: for each factor, what its transforms learnt.
        labels: the levels of each categorical factor, or the column names of a numeric one.
        terms: by name, the pieces of each. A piece is a coding and its cells: the combinations of
            levels that occurred in the fit, numbered with the first factor varying fastest.
    """

    responses: list[Factor]
    offsets: list[Factor]
    intercept: bool
    states: dict[Factor, list[dict[str, Any]]]
    categorical: set[Factor]
    labels: dict[Factor, list[Any]]
    terms: dict[str, list[tuple[Coding, np.ndarray]]]

    @staticmethod
    def fit(
        formula: str, X: Any, intercept: bool, references: dict[Any, Any]
    ) -> tuple[Design, Matrix, np.ndarray | None]:
        """The design, and what :meth:`encode` would give for ``X``."""
        frame = Frame(X)
        parsed = parse(formula, list(frame.columns))
        intercept = intercept and parsed.intercept
        design = Design(parsed.response, parsed.offsets, intercept, {}, set(), {}, {})
        factors = dict.fromkeys(factor for term in parsed.products for factor in term)
        found = {factor: design._evaluate(frame, factor) for factor in factors}
        levels = {factor: one for factor, one in found.items() if isinstance(one, Levels)}
        numbers = {factor: one for factor, one in found.items() if isinstance(one, Numbers)}
        design.categorical.update(levels)
        design.labels.update(_levels(levels, references))
        design.labels.update({factor: list(one.columns) for factor, one in numbers.items()})
        values = {factor: design._values(factor, one) for factor, one in found.items()}
        whole = set(levels) | {factor for factor, one in numbers.items() if one.whole}
        for term, pieces in zip(
            parsed.products, codings(parsed.products, whole, intercept), strict=True
        ):
            cells = (np.unique(design._cells(coding, values)) for coding in pieces)
            design.terms[":".join(text for text, _ in term)] = [
                (coding, seen[seen >= 0]) for coding, seen in zip(pieces, cells, strict=True)
            ]
        return design, design._matrix(values, frame.rows), design._offset(frame)

    def state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def levels(self) -> dict[Any, list[Any]]:
        return {f[0]: labels for f, labels in self.labels.items() if f in self.categorical}

    @cached_property
    def schema(self) -> Schema:
        """Its columns are the terms. One is categorical if each of its features is a cell."""
        categories = {
            name: pieces[0][1].tolist()
            for name, pieces in self.terms.items()
            if len(pieces) == 1 and self.categorical >= pieces[0][0].keys()
        }
        return _TermSchema(len(self.terms), list(self.terms), categories, False, design=self)

    def encode(self, X: Any) -> tuple[Matrix, np.ndarray | None]:
        """The features, and the sum of the formula's offsets."""
        frame = Frame(X)
        values = {f: self._values(f, self._evaluate(frame, f)) for f in self.labels}
        return self._matrix(values, frame.rows), self._offset(frame)

    def response(self, X: Any, y: Any) -> Any:
        """The formula's left side. Searches and scorers pass it as ``y`` too."""
        if not self.responses:
            return y
        frame = Frame(X)
        try:
            parts = [part for f in self.responses for part in _targets(self._evaluate(frame, f))]
        except MissingColumn:
            if y is None:
                raise
            return y
        found = parts[0] if len(parts) == 1 else np.column_stack(parts)
        if y is not None and not _same(np.asarray(as_numpy(y, "y")), found):
            raise ValueError(
                f"y differs from the formula's left side, {listed([f[0] for f in self.responses])}"
                ". Leave out one of them"
            )
        return found

    def size(self, coding: Coding, cells: np.ndarray) -> int:
        """The number of a piece's features."""
        numeric = (len(self.labels[f]) - cut for f, cut in self._numeric(coding))
        return len(cells) * int(np.prod(list(numeric)))

    def feature_names(self) -> Iterator[str]:
        for coding, cells in self._pieces():
            factors = [factor for factor in coding if factor in self.categorical]
            shape = [len(self.labels[factor]) for factor in factors]
            codes = np.unravel_index(cells, shape or [1], order="F")
            names = {
                factor: [_level_name(factor, self.labels[factor][code]) for code in column.tolist()]
                for factor, column in zip(factors, codes, strict=False)
            }
            for chosen in self._products(coding):
                names |= {f: [self.labels[f][index]] * len(cells) for f, index in chosen.items()}
                yield from map(":".join, zip(*(names[f] for f in coding), strict=True))

    def reference_names(self) -> Iterator[str]:
        """For each column of codes, the rows that have none of its features."""
        for coding, cells in self._pieces():
            if coding and len(cells) and not self._numeric(coding):
                cut = (factor for factor in coding if coding[factor])
                yield " or ".join(_level_name(factor, self.labels[factor][0]) for factor in cut)

    def _pieces(self) -> list[tuple[Coding, np.ndarray]]:
        return [piece for pieces in self.terms.values() for piece in pieces]

    def _numeric(self, coding: Coding) -> list[tuple[Factor, bool]]:
        return [(factor, cut) for factor, cut in coding.items() if factor not in self.categorical]

    def _products(self, coding: Coding) -> Iterator[dict[Factor, int]]:
        """Each way to take one column of every numeric factor."""
        numeric = dict(reversed(self._numeric(coding)))
        for indices in product(*(range(cut, len(self.labels[f])) for f, cut in numeric.items())):
            yield dict(zip(numeric, indices, strict=True))

    def _evaluate(self, frame: Frame, factor: Factor) -> Numbers | Levels:
        return frame.evaluate(factor, self.states.setdefault(factor, []))

    def _values(self, factor: Factor, found: Numbers | Levels) -> Any:
        if factor not in self.categorical:
            return (
                [found.series.numbers()] if isinstance(found, Levels) else [*found.columns.values()]
            )
        if isinstance(found, Numbers):
            raise ValueError(
                f"{factor[0]!r} held categories in the fit, but holds numbers now. Give it a "
                "category dtype"
            )
        known = {level: index for index, level in enumerate(self.labels[factor])}
        if unseen := [level for level in found.series.levels_seen if level not in known]:
            warn(
                f"{factor[0]!r} has levels that the fit did not see: {listed(unseen)}. They "
                "contribute 0 to the linear predictor."
            )
        codes, levels = found.series.factors
        return np.array([known.get(level, -1) for level in [*levels, None]])[codes]

    def _cells(self, coding: Coding, values: Values) -> np.ndarray:
        """Each row's cell, or -1. Without a categorical factor there is one cell, 0."""
        cells, stride = np.zeros(1, np.int64), 1
        for factor, cut in coding.items():
            if factor in self.categorical:
                codes = values[factor]
                cells = np.where((cells < 0) | (codes < cut), -1, cells + stride * codes)
                stride *= len(self.labels[factor])
        return cells

    def _matrix(self, values: Values, rows: int) -> Matrix:
        """Every product of numeric columns in every piece gives a row at most one entry."""
        entries: list[tuple[Any, Any]] = []  # its feature, which is -1 for none, and its value
        width = 0
        for coding, cells in self._pieces():
            place: Any = 0
            if self.categorical & coding.keys():
                place = _find(cells, self._cells(coding, values), coding)
            for chosen in self._products(coding) if len(cells) else ():
                columns = (values[f][index].astype(np.float64) for f, index in chosen.items())
                value = reduce(np.multiply, columns) if chosen else None
                entries.append((np.where(place < 0, -1, place + width), value))
                width += len(cells)
        if not width:
            raise ValueError("every factor of the formula has one level, which leaves no feature")
        return _stored(entries, rows, width)

    def _offset(self, frame: Frame) -> np.ndarray | None:
        parts = [part for f in self.offsets for part in _targets(self._evaluate(frame, f))]
        if not parts:
            return None
        offset = np.column_stack(parts).astype(np.float64).sum(1)
        for row in np.flatnonzero(~np.isfinite(offset))[:1]:
            raise ValueError(
                f"row {row} has the offset {offset[row]}, from {self.offsets[0][0]}. Correct or "
                "remove that row"
            )
        return offset[:, None]


@dataclass(frozen=True, kw_only=True)
class _TermSchema(Schema):
    design: Design

    @cached_property
    def sizes(self) -> np.ndarray:
        terms = self.design.terms.values()
        return np.array([sum(self.design.size(*piece) for piece in term) for term in terms])

    @cached_property
    def feature_names(self) -> list[str]:
        return list(self.design.feature_names())

    @property
    def reference_names(self) -> list[str]:
        return list(self.design.reference_names())


def _levels(found: dict[Factor, Levels], references: dict[Any, Any]) -> dict[Factor, list[Any]]:
    """Those that occur, the reference first. The formula's choice overrides ``references``."""
    reference_first(
        {one.column: one.series.levels_seen for one in found.values()}, references
    )  # checks them
    ordered = {}
    for factor, one in found.items():
        levels, text = one.series.levels_seen, factor[0]
        check_levels(text, levels, factor[1] or one.series.is_declared)
        if one.order is not None:
            places = {level: place for place, level in enumerate(one.order)}
            levels.sort(key=lambda level, places=places: places.get(level, len(places)))  # type: ignore[misc]
        chosen = references.get(one.column, levels[0]) if one.reference is None else one.reference
        ordered[factor] = reference_first({text: levels}, {text: chosen})[text]
    return ordered


def _level_name(factor: Factor, level: Any) -> str:
    return f"{factor[0]}[{'(missing)' if level is None else level}]"


def _find(known: np.ndarray, cells: np.ndarray, coding: Coding) -> np.ndarray:
    """Each cell's place among the known ones, or -1."""
    places = np.searchsorted(known, cells)
    found = np.append(known, -2)[places] == cells
    if (cells[~found] >= 0).any():
        warn(
            f"{':'.join(text for text, _ in coding)!r} has combinations of levels that the fit did "
            "not see. They contribute 0 to the linear predictor."
        )
    return np.where(found, places, -1)


def _stored(entries: list[tuple[Any, Any]], rows: int, width: int) -> Matrix:
    """As numbers and codes, unless a level multiplies a number: that needs sparse rows."""
    numeric = [(int(feature), value) for feature, value in entries if not feature.ndim]
    coded = [np.where(f < 0, width, f).astype(np.int32) for f, value in entries if value is None]
    if len(numeric) + len(coded) < len(entries):
        features = np.column_stack([np.broadcast_to(f, rows).astype(np.int32) for f, _ in entries])
        values = np.column_stack([np.ones(rows) if v is None else v for _, v in entries])
        kept = (features >= 0) & (values != 0)
        parts = np.r_[0, kept.sum(1).cumsum()], features[kept], values[kept]
        starts, columns, stored = map(torch.from_numpy, parts)
        return CSR(starts, columns, stored, width)
    numbers = torch.from_numpy(np.column_stack([np.empty((rows, 0)), *(v for _, v in numeric)]))
    if not coded:
        return Dense(numbers)
    places = torch.from_numpy(np.array([place for place, _ in numeric], np.int64))
    return Categorical(numbers, places, torch.from_numpy(np.column_stack(coded)), width)


def _targets(found: Numbers | Levels) -> list[np.ndarray]:
    if isinstance(found, Numbers):
        return list(found.columns.values())
    return [found.series.complete(f"column {found.column!r}")]


def _same(given: np.ndarray, found: np.ndarray) -> bool:
    if given.size != found.size:
        return False
    if given.dtype.kind == "f" and found.dtype.kind == "f":
        return np.allclose(given.ravel(), found.ravel(), rtol=1e-6, atol=0, equal_nan=True)
    return np.array_equal(given.ravel(), found.ravel())
