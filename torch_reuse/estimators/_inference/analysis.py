"""A fit's sampling variance: what it rests on, and which coefficients have none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torch_reuse.estimators._glm import Glm, blocks, sized_for
from torch_reuse.estimators._inference.clusters import Clusters, correction, count
from torch_reuse.estimators._inference.elimination import Elimination, whitening
from torch_reuse.estimators._inference.gather import Sums
from torch_reuse.estimators._inference.meat import Meat
from torch_reuse.estimators._inference.moments import Layout, Partition, categorical_columns

# About ten matrices of this side are held at once: 8 GB.
_MOST_COEFFICIENTS = 10_000
# A mean saturates this near its target, or as near as a loose fit was sure to bring it.
_NEAR = 1e-4, 0.05
# A step below this share of the predictors' size is rounding, even if there is no noise at all.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Question:
    """A fit and its rows, and how they are taken to vary.

    Attributes:
        coefficients: one row an output, the intercept first.
        decay: for each feature, the ridge penalty on the weighted sum of the losses.
        tol: the fit's.
        counts: how many independent observations each row stands for.
        wanted: the whole ``"covariance"`` matrix, only the ``"errors"``, or a ``"summary"``.
    """

    glm: Glm
    coefficients: np.ndarray
    decay: np.ndarray
    tol: float
    counts: np.ndarray
    robust: bool
    clusters: Clusters | None
    wanted: str

    @property
    def whole(self) -> bool:
        return self.wanted == "covariance"


class Analysis:
    """Reads the rows once; or twice, if dense columns are so nearly dependent as to need whitening.

    Attributes:
        collinear, separated: which coefficients the data does not determine, and why.
        z: for a summary, the rows' predictors.
    """

    def __init__(self, question: Question) -> None:
        self.question, glm = question, question.glm
        self._terms = question.clusters.terms() if question.clusters else []
        self._levels = _eliminated(glm, question.whole)
        self._columns = categorical_columns(glm.schema) if question.clusters else []
        self.z = np.zeros((len(glm.X), glm.outputs)) if question.wanted == "summary" else None
        self._gather(None)
        if (basis := whitening(self._sums.layout, self._design)) is not None:
            self._gather(replace(self._sums.layout, whitening=basis))
        layout, sums = self._sums.layout, self._sums
        self._hessian = live = Elimination(layout, self._live + self._penalty)
        undetermined = self.collinear = live.undetermined()
        self._information, self._separated_rank = self._live, np.zeros(glm.outputs)
        if sums.reach:
            if live.is_singular:
                design = Elimination(layout, self._design)
                self.collinear = undetermined & design.undetermined()
                self._separated_rank = design.rank - live.rank
            self._information = self._live + sums.faint.total()
            self._hessian = Elimination(layout, self._information + self._penalty, like=live)
        self.separated = undetermined & ~self.collinear

    def _gather(self, layout: Layout | None) -> None:
        question, glm, sums = self.question, self.question.glm, None
        clusterings: list[Any] = [labels for _, labels in self._terms] or [None] * question.robust
        near = float(np.clip(question.tol * len(glm.X), *_NEAR))
        bias, weights = question.coefficients[:, 0], question.coefficients[:, 1:]
        with sized_for(glm.X):
            for rows, x, z in blocks(glm.X, glm.schema, weights, glm.counted_rows()):
                layout = layout or Layout.of(glm, x, self._levels)
                sums = sums or Sums(glm, layout, near, clusterings, question.counts, self._columns)
                z = z + bias if glm.offset is None else z + bias + glm.offset[rows]
                sums.add(rows, x, z)
                if self.z is not None:
                    self.z[rows] = z
        assert sums is not None
        self._sums, self._live = sums, sums.live.total()
        # The Hessian that there would be if no row saturated.
        self._design = self._live
        if sums.reach:
            self._design += sums.reach.total() * (
                sums.information / glm.outputs / len(glm.X) or 1.0
            )
        self._penalty = self._penalty_beside(self._design)
        self._design += self._penalty

    def _penalty_beside(self, hessian: Partition) -> Partition:
        penalty, glm = self._sums.layout.penalty(self.question.decay), self.question.glm
        if not glm.softmax:
            return penalty
        # The classes' coefficients sum to zero, and so cannot all move together.
        typical = (hessian.rest + penalty.rest).diagonal().reshape(glm.outputs, -1).mean(0)
        together = np.kron(np.ones((glm.outputs,) * 2), np.diag(typical))
        return replace(penalty, rest=penalty.rest + together)

    @cached_property
    def used(self) -> np.ndarray:
        """The degrees of freedom that each output's coefficients take."""
        if self.question.decay.any():
            return self._hessian.degrees_of_freedom(self._information) + self._separated_rank
        rank, glm = self._hessian.rank + self._separated_rank, self.question.glm
        return rank - glm.softmax * self._sums.layout.size / glm.outputs

    @cached_property
    def observations(self) -> float:
        return float(self.question.counts.sum())

    @property
    def dispersion(self) -> np.ndarray:
        """Of each output: Pearson's estimate, or 1 if the mean fixes the variance."""
        if not self.question.glm.family.has_dispersion:
            return np.ones(len(self.used))
        left = self.observations - self.used
        return self._sums.pearson / np.where(left > 1e-6, left, np.nan)

    def is_at_optimum(self) -> bool:
        """Whether the optimum for these rows is within about one standard error."""
        question, sums = self.question, self._sums
        of_penalty = sums.layout.vector(question.decay * question.coefficients[:, 1:])
        decrement = self._hessian.decrement(sums.gradient.ravel() + of_penalty)
        variance = sums.noise / sums.information if sums.information else np.inf
        return decrement <= variance * (1 + of_penalty.size / 100) + _ROUNDING**2 * sums.signal

    @cached_property
    def _informative(self) -> np.ndarray:
        """The rows of positive weight, but for those of separated levels."""
        kept, saturated = self.question.counts > 0, self._sums.saturated
        for codes in self._sums.codes if self.separated.any() else ():
            kept &= np.bincount(codes, kept & ~saturated)[codes] > 0
        return np.flatnonzero(kept)

    @cached_property
    def cluster_counts(self) -> list[int]:
        """For each way, and then for their intersection."""
        return [count(labels[self._informative]) for _, labels in self._terms]

    @cached_property
    def _nested(self) -> list[tuple[range, int]]:
        """The features and the number of levels of each column that the clusters contain."""
        clusters, rows = self.question.clusters, self._informative
        return [
            (features, count(codes[rows]))
            for features, codes in zip(self._columns, self._sums.codes, strict=True)
            if clusters and clusters.contain(codes, rows) and count(codes[rows]) > 1
        ]

    @cached_property
    def nested(self) -> np.ndarray:
        """Which coefficients rest on one cluster each, whose residuals then show no variance."""
        glm = self.question.glm
        nested = np.zeros(glm.X.shape[1] + 1, bool)
        for features, _ in self._nested:
            nested[0] = nested[1:][features] = True  # the intercept is the reference level's
        return np.tile(nested[not glm.fit_intercept :], glm.outputs)

    def variance(self) -> np.ndarray:
        """The covariance matrix or its diagonal, with NaN for the undetermined coefficients."""
        question = self.question
        sandwich = self._hessian.covariance if question.whole else self._hessian.variances
        if question.clusters or question.robust:
            meats = zip(self._corrections(), self._sums.scores, strict=True)
            total: Any = sum(factor * sandwich(scores.total()) for factor, scores in meats)
            spread = np.ones(len(total))
        else:
            if np.isnan(self.dispersion).any():
                raise ValueError(
                    f"{self.observations:g} observations are too few to estimate the variance "
                    f"beside {self.used.max():.0f} coefficients. If the weights are not counts of "
                    "rows, pass weight_type='variance'"
                )
            total = sandwich(Meat.of(self._information))
            spread = np.sqrt(self.dispersion).repeat(len(total) // question.glm.outputs)
        spread[self.collinear | self.separated | self.nested] = np.nan
        return total * (np.outer(spread, spread) if question.whole else spread**2)

    def _corrections(self) -> list[float]:
        question, rows = self.question, self._informative
        if question.clusters is None:
            return [1.0]
        # As in fixest, what the clusters contain is not counted, since they already pay for it.
        each = self.used - self._separated_rank - sum(levels - 1 for _, levels in self._nested)
        used = max(1, each.sum() if question.glm.softmax else each.mean())
        return [
            sign * correction(clusters, question.counts[rows].sum(), used)
            for (sign, _), clusters in zip(self._terms, self.cluster_counts, strict=True)
        ]


def _eliminated(glm: Glm, whole: bool) -> range:
    """The features of the largest categorical column, if they can do without a matrix."""
    columns = [] if whole or glm.outputs > 1 else categorical_columns(glm.schema)
    levels = max(columns, key=len, default=range(0))
    left = glm.outputs * (glm.X.shape[1] - len(levels))
    if left > _MOST_COEFFICIENTS:
        raise ValueError(
            f"the covariance of {left} coefficients is too large a matrix; the limit is "
            f"{_MOST_COEFFICIENTS}. With one output, std_errors, coef_table and summary do not "
            "count a frame's largest categorical column. Merge rare levels or drop columns"
        )
    return levels if left + glm.fit_intercept else range(0)
