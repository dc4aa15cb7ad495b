"""One or two ways to cluster the rows, and the small-sample correction that goes with them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_dataframe

from torch_reuse._data.alignment import doubts
from torch_reuse._data.numeric import column_names
from torch_reuse.estimators._inputs import as_numpy
from torch_reuse.estimators._schema import listed
from torch_reuse.estimators._series import column_of, columns_of, series_of
from torch_reuse.estimators._warnings import warn


@dataclass(frozen=True)
class Clusters:
    """Each way holds each row's cluster, numbered from 0."""

    ways: list[np.ndarray]

    @staticmethod
    def of(given: Any, X: Any, rows: int) -> Clusters:
        """From labels, or from the names of columns of ``X``."""
        given = as_numpy(given, "clusters")
        if isinstance(given, list | tuple) and len(given) != rows:
            ways = [way for one in given for way in _ways(one, X)]
        else:
            ways = _ways(given, X)
        if len(ways) not in (1, 2) or any(len(way) != rows for way in ways):
            raise ValueError(
                f"clusters must be one or two columns of {rows} labels, or the names of one or "
                "two columns of X"
            )
        for row in np.flatnonzero(np.min(ways, axis=0) < 0)[:1]:
            raise ValueError(f"row {row} has no label in clusters. Give it one of its own")
        if min(map(count, ways)) < 2:
            raise ValueError(
                "clustered errors need at least two clusters, but all labels are alike"
            )
        return Clusters([way.astype(np.int64) for way in ways])

    def terms(self) -> list[tuple[int, np.ndarray]]:
        """The clusterings whose covariances are added, each with its sign."""
        terms = [(1, way) for way in self.ways]
        if len(self.ways) == 1:
            return terms
        first, second = self.ways
        return [
            *terms,
            (-1, np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]),
        ]

    def contain(self, levels: np.ndarray, rows: np.ndarray) -> bool:
        """Whether, in some way and on these rows, each level lies within one cluster."""
        home = np.zeros(levels.max() + 1, np.int64)
        for way in self.ways:
            home[levels[rows]] = way[rows]
            if np.array_equal(home[levels[rows]], way[rows]):
                return True
        return False


def count(labels: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(labels)))


def correction(clusters: int, observations: float, coefficients: float) -> float:
    if clusters < 2 or observations <= coefficients:
        raise ValueError(
            "clustered errors need at least two clusters, and more observations than "
            f"coefficients; got {clusters} cluster(s) and {observations:g} observations. If the "
            "weights are not counts of rows, pass weight_type='variance'"
        )
    return clusters / (clusters - 1) * (observations - 1) / (observations - coefficients)


def _ways(given: Any, X: Any) -> list[np.ndarray]:
    if isinstance(given, str):
        if given not in (names := column_names(X) or []):
            has = f"has the columns {listed(names)}" if names else "is no table"
            raise ValueError(f"clusters names {given!r}, but X {has}")
        return [column_of(X, given).factors[0]]
    if columns := columns_of(given) if (series := series_of(given)) is None else [series]:
        if is_pandas_dataframe(X):
            for doubt in doubts({"X": X, "clusters": given}):
                warn(doubt)
        return [column.factors[0] for column in columns]
    labels = np.atleast_1d(as_numpy(given, "clusters"))
    return [_numbered(column) for column in labels.reshape(len(labels), -1).T]


def _numbered(labels: np.ndarray) -> np.ndarray:
    missing = (labels != labels) | np.equal(labels, None) if labels.dtype.kind in "fOM" else False  # type: ignore[call-overload]
    labels = labels.astype(str) if labels.dtype == object else labels
    return np.where(missing, -1, np.unique(labels, return_inverse=True)[1])
