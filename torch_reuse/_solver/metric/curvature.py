"""The curvature at one point, from which metrics of any damping come. Forms are subclasses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._data.matrices import Matrix
from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.objective import Objective
from torch_reuse._objective.passes import Moments
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.metric import Group, LinearMetric, Metric, SoftmaxMetric


class Curvature(ABC):
    """
    Attributes:
        build: what it costs to build again, in passes.
        is_crude: whether the metric leaves out some of the curvature that the cache shows.
        drift_limit: the relative change in the rows' curvature that calls for a new one.
        least_lifetime, lifetime_in_builds: its lifetime is the longer of so many steps, and of
            the passes that so many builds cost.
        inner_steps, checking_steps: the most products with the cache for one sub-problem, and for
            a second estimate of the gap.
        first_weights: for the first sub-problem, if the metric alone is sure to be poor.
    """

    moments: Moments | None = None
    is_crude = True
    drift_limit = 0.3
    least_lifetime, lifetime_in_builds = tuning.OLDEST_METRIC, 3
    inner_steps = 8
    checking_steps = tuning.CHECKING_STEPS
    first_weights: tuple[float, float] | None = None

    def __init__(self, local: LocalLoss, l2: Tensor, build: float) -> None:
        self.local, self.build, self._l2 = local, build, l2
        self._metrics: dict[float, Metric] = {}

    def metric(self, damping: float) -> Metric:
        if damping not in self._metrics:
            self._metrics.clear()  # the old one goes before the new one takes memory
            self._metrics[damping] = self._metric(damping)
        return self._metrics[damping]

    @cached_property
    def lifetime(self) -> float:
        """The steps after which to build again, since the cache may miss a drift in other rows."""
        return max(self.least_lifetime, self.lifetime_in_builds * self.build)

    @cached_property
    def sampling_error(self) -> float:
        """Columns per cached row, squared. Rows count by their share of the curvature."""
        h, objective = self._row_weights(), self.local.cache.objective
        concentration = float(((h / h.sum(0)) ** 2).sum(0).nan_to_num(1).median())
        return (objective.size / objective.outputs * concentration) ** 2

    def _row_weights(self) -> Tensor:
        """Those of the cached rows, with a column for each matrix that is built from them."""
        return self.local.curvature.sum(1, keepdim=True)

    @property
    def trust(self) -> Tensor | None:
        """The share of each cached row's weight to believe."""
        return None

    @property
    def average_block(self) -> Tensor | None:
        """The cache's undamped Gram matrix for an average output, if that is at hand."""
        return None

    @abstractmethod
    def _metric(self, damping: float) -> Metric: ...

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    def floor(self) -> Tensor:
        """What to credit an undecayed coordinate with, so that a check on the cache is finite."""
        return torch.zeros_like(self._l2)


def usable(moments: Moments, local: LocalLoss) -> Moments:
    """Stand in for curvature that has vanished, as it does far out on a flat tail."""
    total = moments.total
    flat = total <= tuning.VANISHED
    x, rows = local.cache.features, local.cache.rows
    evenly = total.new_full((rows, 1), 1 / rows)
    mean = x.rmatmul(evenly).to(total.dtype)
    spread = (x.rmatmul(evenly, squared=True) - mean**2).clamp(min=0)
    level = total.max() if total.max() > tuning.VANISHED else local.cache.scale * rows
    mean = mean if local.cache.shift is None else mean + local.cache.shift
    return replace(
        moments,
        total=torch.where(flat, level, total),
        mean=torch.where(flat[:, None], mean, moments.mean),
        spread=torch.where(flat[:, None], level * spread, moments.spread),
    )


def with_floor(totals: Tensor, objective: Objective) -> Tensor:
    """The outputs' curvatures. Without a floor, a class that no row has loses its bias for ever."""
    return totals + tuning.LEAST_TOTAL * totals.mean() if objective.loss.couples else totals


def thinned_gram(
    x: Matrix, weights: Tensor, centre: Tensor, dtype: torch.dtype, exact: int = 0
) -> Tensor:
    """Rows of little weight are thinned out, and the survivors stand in for them.

    The ``exact`` heaviest rows are always kept.
    """
    rows = None
    if len(weights) * x.shape[1] ** 2 > tuning.WORTH_THINNING and exact < len(weights):
        level = weights.mean() / 2
        if exact:
            lightest = weights.topk(exact, sorted=False).values.min()
            level = lightest.clamp(tuning.VANISHED * level, level)
        running = (weights / level).clamp(max=1).cumsum(0).floor()
        rows = (running.diff(prepend=running.new_zeros(1)) > 0).nonzero()[:, 0]
        weights = weights[rows].clamp(min=level)
    return x.gram(weights, centre, dtype, rows)


class LinearCurvature(Curvature):
    """The exact moments of the columns, around the blocks that a subclass supplies.

    ``progress`` is the relative gap, with which a proximal term may decay.
    """

    # Sampling chance alone must not count as a deficit: it would mask collinear columns.
    _slack = 1.5

    def __init__(
        self,
        local: LocalLoss,
        moments: Moments,
        l2: Tensor,
        build: float,
        precise: bool,
        progress: float,
    ) -> None:
        objective = local.cache.linear
        super().__init__(local, l2, build)
        moments = replace(moments, total=with_floor(moments.total, objective))
        least, bias_decay = torch.stack([moments.total.min(), l2[-1]]).tolist()
        self._objective, moments = (
            objective,
            moments if least > tuning.VANISHED else usable(moments, local),
        )
        self.moments: Moments = moments
        self._prox = tuning.CLASS_PROX * progress
        self._dtype = objective.wide if precise else torch.float32
        self._decay = objective.split(l2)[0][0]
        self._bias_decay = bias_decay if objective.has_bias else 0.0
        # A constant column has no spread, yet needs a scale.
        size = moments.total[:, None] * torch.where(moments.mean == 0, 1, moments.mean**2)
        self._scale = torch.where(moments.spread > 0, moments.spread, size)
        self._constant = moments.spread == 0

    @abstractmethod
    def _groups(self, damping: float) -> list[Group]: ...

    @cached_property
    def _shown(self) -> Tensor:
        """Each column's curvature on the cache."""
        h = self.local.curvature.sum(1, keepdim=True)
        return self.local.cache.features.rmatmul(h, squared=True)[0]

    @cached_property
    def trust(self) -> Tensor:
        """No row is credited with more curvature than its columns have in all the data.

        A cached outlier, or the one cached row of a rare level, stands for many that are not there.
        """
        x, moments = self.local.cache.features, self.moments
        h = self.local.curvature.sum(1, keepdim=True)
        exact = moments.spread.sum(0) + moments.total @ self._centre(moments.mean) ** 2
        inflated = (self._shown > 2 * exact) & (exact > 0)
        if not inflated.any():
            return torch.ones_like(h)
        load = h * x.squared_norms(torch.where(inflated, 1 / exact, 0))[:, None]
        return load.clamp(min=1).reciprocal().to(h.dtype)

    def _centre(self, mean: Tensor) -> Tensor:
        shift = self.local.cache.shift
        return mean if shift is None else mean - shift

    def _gram(self, weights: Tensor, mean: Tensor) -> Tensor:
        x, weights = self.local.cache.features, weights.to(self._objective.wide)
        return thinned_gram(x, weights, self._centre(mean), self._dtype)

    def _pooled(self) -> tuple[Tensor, Tensor]:
        """The cached rows' weights and the columns' means, for an average output."""
        total, weights = self.moments.total, self.local.curvature.mean(1) * self.trust[:, 0]
        return weights, total @ self.moments.mean / total.sum()

    def _extra(self, covered: Tensor, damping: float) -> Tensor:
        """The exact diagonal's excess over what the sample shows, plus the damping."""
        spread, scale, constant = self.moments.spread, self._scale, self._constant
        if covered.ndim == 1:
            spread, scale, constant = spread.mean(0), scale.mean(0), constant.all(0)
        deficit = (spread - self._slack * covered).clamp(min=0)
        return deficit + torch.where(
            constant, max(damping, tuning.CONSTANT_FLOOR) * scale, damping * scale
        )

    @cached_property
    def _common_share(self) -> float:
        """The curvature of moving all outputs alike, relative to that of moving each alone."""
        local = self.local
        together = local.loss_hvp(torch.ones_like(local.predictors)).sum(1).abs().sum()
        return max(
            float(local.cache.scale * together / local.curvature.sum()), tuning.LEAST_COMMON_SHARE
        )

    def _blocks(self, damping: float) -> LinearMetric:
        return LinearMetric(self._objective, self._groups(damping), self.moments, self._bias_decay)

    def _metric(self, damping: float) -> Metric:
        metric = self._blocks(damping)
        if self._objective.loss.shift_invariant:
            return SoftmaxMetric(metric, self._objective, self._l2, self.moments)
        if self._objective.loss.couples and (share := self._common_share) < tuning.NEARLY_FLAT:
            return SoftmaxMetric(metric, self._objective, self._l2, self.moments, share)
        return metric

    def diagonal(self) -> Tensor:
        return self._objective.join(self.moments.spread, self.moments.total)

    def floor(self) -> Tensor:
        missed = (self._shown == 0) | self._constant
        # A column's scale may be that of one far-out row, whose curvature is about to vanish.
        some = self._scale[:, :: 1 + self._objective.width // tuning.USUAL_ROWS].sort(1).values
        scale = self._scale.minimum(some[:, (some.shape[1] - 1) // 2, None])
        floor = scale * torch.where(missed, tuning.MISSED, tuning.SHOWN_FLOOR)
        return self._objective.join(floor, 0 * self.moments.total) + tuning.VANISHED
