"""The cache's curvature at one point, and the metrics that come from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Moments
from torch_reuse._solver.costs import BANDS, RANK, Costs
from torch_reuse._solver.factors import Cholesky, Diagonal, LowRank
from torch_reuse._solver.metric import (
    EVERY_OUTPUT,
    FlatMetric,
    Group,
    LinearMetric,
    Metric,
    SoftmaxMetric,
)

_VANISHED = 1e-30  # curvature that float32 products would lose
_WORTH_THINNING = 2e7  # operations in a Gram matrix
_SAMPLING_SLACK = 1.5  # a column's curvature on the cache may fall this short by chance
_CONSTANT_FLOOR = 1e-6  # of a constant column's scale; it keeps the metric invertible
_MISSED = 1e-4  # of its scale, for a column that the cache says nothing about
_PROBES = 24  # of a diagonal, for an error of about 30%


class Curvature(ABC):
    """
    Attributes:
        is_crude: whether the metric leaves out some of the curvature that the cache shows.
        drift_limit: the relative change in the rows' curvature that calls for a new one.
        first_weights: for the first sub-problem, if the metric alone is sure to be poor.
        trust: the share of each cached row's weight to believe.
    """

    moments: Moments | None = None
    drift_limit = 0.3
    first_weights: tuple[float, float] | None = None
    trust: Tensor | None = None

    def __init__(self, local: LocalLoss, l2: Tensor, costs: Costs) -> None:
        self.local, self.costs, self._l2 = local, costs, l2
        self._form = costs.form
        self.is_crude = local.cache.objective.loss.shift_invariant or self._form != "per_output"
        self._metrics: dict[float, Metric] = {}

    def metric(self, damping: float) -> Metric:
        if damping not in self._metrics:
            self._metrics = {damping: self._metric(damping)}
        return self._metrics[damping]

    @cached_property
    def sampling_error(self) -> float:
        """Columns per cached row, squared. Rows count by their share of the curvature."""
        h, objective = self.local.curvature, self.local.cache.objective
        h = h if self._form == "per_output" else h.sum(1, keepdim=True)
        concentration = float(((h / h.sum(0)) ** 2).sum(0).nan_to_num(1).median())
        # The low-rank form takes the sampling error out of its own eigenvalues.
        return (self._form != "low_rank") * (
            objective.size / objective.outputs * concentration
        ) ** 2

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
    if (total > _VANISHED).all():
        return moments
    flat = total <= _VANISHED
    x, rows = local.cache.parts[0].inputs, local.cache.rows
    evenly = total.new_full((rows, 1), 1 / rows)
    mean = x.rmatmul(evenly).to(total.dtype)
    spread = (x.rmatmul(evenly, squared=True) - mean**2).clamp(min=0)
    level = total.max() if total.max() > _VANISHED else local.cache.scale * rows
    mean = mean if local.cache.shift is None else mean + local.cache.shift
    return replace(
        moments,
        total=torch.where(flat, level, total),
        mean=torch.where(flat[:, None], mean, moments.mean),
        spread=torch.where(flat[:, None], level * spread, moments.spread),
    )


def _proportional(curvature: Tensor) -> bool:
    """Whether all outputs weigh the rows alike."""
    shares = curvature / curvature.sum(0)
    return bool(((shares - shares[:, :1]).abs().sum(0) < 1e-4).all())


class LinearCurvature(Curvature):
    """The cache's Gram matrices at one point. Metrics of any damping come from them cheaply."""

    def __init__(
        self, local: LocalLoss, moments: Moments, l2: Tensor, costs: Costs, precise: bool
    ) -> None:
        objective = local.cache.objective
        assert isinstance(objective, LinearObjective)
        super().__init__(local, l2, costs)
        self._objective, moments = objective, usable(moments, local)
        self.moments: Moments = moments
        if self._form == "low_rank":  # leading directions hardly depend on the rows' weights
            self.drift_limit = 1.0
        self._dtype = objective.wide if precise else torch.float32
        self._decay = objective.split(l2)[0][0]
        self._bias_decay = float(l2[-1]) if objective.has_bias else 0.0
        # A constant column has no spread, yet needs a scale.
        size = moments.total[:, None] * torch.where(moments.mean == 0, 1, moments.mean**2)
        self._scale = torch.where(moments.spread > 0, moments.spread, size)
        self._constant = moments.spread == 0
        self._shown, self.trust = self._compare_columns()
        self._grams = self._gather()

    def _compare_columns(self) -> tuple[Tensor, Tensor]:
        """Each column's curvature on the cache, and the share of each row's weight to believe.

        A cached outlier, or the one cached row of a rare level, stands for many rows that are not
        there. No row is credited with more curvature than its columns have in all the data.
        """
        x, moments = self.local.cache.parts[0].inputs, self.moments
        h = self.local.curvature.sum(1, keepdim=True)
        shown = x.rmatmul(h, squared=True)[0]
        exact = moments.spread.sum(0) + moments.total @ self._centre(moments.mean) ** 2
        inflated = (shown > 2 * exact) & (exact > 0)
        if not inflated.any():
            return shown, torch.ones_like(h)
        load = h * x.squared_norms(torch.where(inflated, 1 / exact, 0))[:, None]
        return shown, load.clamp(min=1).reciprocal().to(h.dtype)

    def _centre(self, mean: Tensor) -> Tensor:
        shift = self.local.cache.shift
        return mean if shift is None else mean - shift

    def _gram(self, weights: Tensor, mean: Tensor) -> Tensor:
        x, rows = self.local.cache.parts[0].inputs, None
        weights = weights.to(self._objective.wide)
        if len(weights) * x.shape[1] ** 2 > _WORTH_THINNING:
            # Rows of little curvature are thinned out, and the survivors stand in for them.
            level = weights.mean() / 2
            running = (weights / level).clamp(max=1).cumsum(0).floor()
            rows = (running.diff(prepend=running.new_zeros(1)) > 0).nonzero()[:, 0]
            weights = weights[rows].clamp(min=level)
        return x.gram(weights, self._centre(mean), self._dtype, rows)

    def _gather(self) -> Tensor | None:
        """A stack of Gram matrices, or a single one, or its low-rank factor."""
        moments, curvature = self.moments, self.local.curvature * self.trust
        if self._form == "diagonal":
            return None
        if self._form == "per_output":
            outputs, width = moments.mean.shape
            grams = moments.mean.new_empty((outputs, width, width), dtype=self._dtype)
            if outputs > 1 and _proportional(curvature):  # as they are at a bias-only model
                totals = curvature.sum(0)
                shared = self._gram(curvature.sum(1), moments.mean.mean(0))
                return torch.mul(
                    (totals / totals.sum()).to(grams)[:, None, None], shared, out=grams
                )
            for gram, h, mean in zip(grams, curvature.T, moments.mean, strict=True):
                gram.copy_(self._gram(h, mean))
            return grams
        pooled = curvature.mean(1), moments.total @ moments.mean / moments.total.sum()
        return self._gram(*pooled) if self._form == "shared" else self._factor(*pooled)

    def _factor(self, weights: Tensor, mean: Tensor) -> Tensor:
        """The leading eigenvectors of the cache's scaled curvature, by random projection."""
        x, roots = self.local.cache.parts[0].inputs, weights.sqrt()[:, None]
        centre, scale = self._centre(mean), self._scale.mean(0) + self._decay

        def combine(mixtures: Tensor) -> Tensor:
            weighted = roots * torch.linalg.qr(mixtures).Q
            return x.rmatmul(weighted) - weighted.sum(0)[:, None] * centre

        rank = min(RANK, len(x), x.shape[1])
        fixed = torch.Generator().manual_seed(0)
        factor = combine(torch.randn(len(x), rank, generator=fixed, device="cpu").to(roots))
        directions = factor / scale
        factor = combine(roots * (x.matmul(directions) - directions @ centre))
        factor = factor.to(self._objective.wide)
        # In a cache with fewer rows than columns, chance alone gives each direction this much.
        values, mixtures = torch.linalg.eigh((factor / scale) @ factor.T)
        left = float((self.moments.spread.mean(0) / scale).sum() - values.sum())
        cached = float(weights.sum() ** 2 / (weights**2).sum())
        chance = max(left, 0) / max(cached - rank, 1)
        kept = (1 - chance / values.clamp(min=1e-300)).clamp(min=0).sqrt()
        return (kept[:, None] * mixtures.T @ factor)[kept > 0] if kept.any() else 0 * factor[:1]

    def _extra(self, covered: Tensor, damping: float) -> Tensor:
        """The exact diagonal's excess over what the cache shows, plus the damping."""
        spread, scale, constant = self.moments.spread, self._scale, self._constant
        if covered.ndim == 1:
            spread, scale, constant = spread.mean(0), scale.mean(0), constant.all(0)
        # Sampling chance alone must not count as a deficit: it would mask collinear columns.
        slack = 1.0 if self._form == "low_rank" else _SAMPLING_SLACK
        deficit = (spread - slack * covered).clamp(min=0)
        return deficit + torch.where(
            constant, max(damping, _CONSTANT_FLOOR) * scale, damping * scale
        )

    def _groups(self, damping: float) -> list[Group]:
        gram, shared = self._grams, self._form == "shared"
        if gram is None:
            spread = torch.where(self._constant, _CONSTANT_FLOOR * self._scale, self._scale)
            return [Group(EVERY_OUTPUT, Diagonal(spread + self._decay))]
        if self._form == "per_output":
            extra = self._extra(gram.diagonal(0, 1, 2), damping) + self._decay
            return [Group(EVERY_OUTPUT, Cholesky(gram, extra))]
        extra = self._extra(gram.diagonal() if shared else (gram**2).sum(0), damping)
        scales = self.moments.total / self.moments.total.mean()
        # Outputs of similar curvature share one factorisation, which gets the penalty about right.
        bands = (scales.log2() / 3).round().clamp(2 - BANDS, 1)
        groups = []
        for band in bands.unique():
            outputs = (bands == band).nonzero()[:, 0]
            diagonal = extra + self._decay / scales[outputs].mean()
            block = (Cholesky if shared else LowRank)(gram, diagonal)
            groups.append(Group(outputs, block, scales[outputs, None]))
        return groups

    def _metric(self, damping: float) -> Metric:
        metric = LinearMetric(
            self._objective, self._groups(damping), self.moments, self._bias_decay
        )
        if self._objective.loss.shift_invariant:
            return SoftmaxMetric(metric, self._objective, self._l2, self.moments)
        return metric

    def diagonal(self) -> Tensor:
        return self._objective.join(self.moments.spread, self.moments.total)

    def floor(self) -> Tensor:
        missed = (self._shown == 0) | self._constant
        return (
            self._objective.join(missed * _MISSED * self._scale, 0 * self.moments.total) + _VANISHED
        )


class SampledCurvature(Curvature):
    """Gauss-Newton curvature of any model on the cache: whole if small, else its diagonal."""

    def __init__(self, local: LocalLoss, l2: Tensor, costs: Costs) -> None:
        super().__init__(local, l2, costs)
        objective, self._gram = local.cache.objective, None
        if costs.form == "per_output":
            axes = torch.eye(objective.size, dtype=objective.wide, device=objective.device)
            self._gram = torch.stack([local.hvp(axis) for axis in axes])
            self._gram = (self._gram + self._gram.T) / 2
            diagonal = self._gram.diagonal().abs()
        else:
            self.first_weights = 1.0, 1e-3
            fixed, roots = torch.Generator().manual_seed(0), local.curvature.sqrt()
            diagonal = objective.zeros(objective.size)
            for _ in range(_PROBES):
                signs = 2 * torch.randint(2, roots.shape, generator=fixed, device="cpu") - 1
                diagonal += (local.vjp(roots * signs.to(roots)) / local.cache.scale) ** 2 / _PROBES
        # What the cache shows no curvature for is given a typical one.
        shown = diagonal > 0
        self._scale = torch.where(shown, diagonal, diagonal[shown].median() if shown.any() else 1.0)
        self._missed = ~shown

    def _metric(self, damping: float) -> Metric:
        if self._gram is None:
            return FlatMetric(Diagonal(self._scale * (1 + damping) + self._l2))
        extra = self._scale * torch.where(self._missed, 1.0, max(damping, 1e-7)) + self._l2
        return FlatMetric(Cholesky(self._gram, extra))

    def diagonal(self) -> Tensor:
        return self._scale

    def floor(self) -> Tensor:
        return self._scale * torch.where(self._missed, _MISSED, 1e-10)
