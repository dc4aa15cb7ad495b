"""Builds the best metric that the cache can give at an acceptable cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Moments, Objective
from torch_reuse._solver.blocks import Block, Dense, Diagonal, LowRank
from torch_reuse._solver.metric import (
    EVERY_OUTPUT,
    FlatMetric,
    Group,
    LinearMetric,
    Metric,
    SoftmaxMetric,
)

METRIC_BYTES = 256 << 20
Form = Literal["blocks", "shared", "low_rank", "diagonal"]

# Costs are in floating-point operations. Reading a value from memory takes about as long as 40.
_READ = 40
_ALWAYS_AFFORDABLE = 1e9
_RANK = 128
_BANDS = 5


@dataclass(frozen=True)
class Plan:
    """What the cache can afford.

    Attributes:
        cost: of building the metric, in passes.
        exact_cost: of gathering the curvature of all rows; infinite if it would not fit.
        inner_steps: the most steps on the cache for one sub-problem.
        checking_steps: the most for one check of the gap.
    """

    form: Form
    cost: float
    exact_cost: float
    inner_steps: int = 8
    checking_steps: int = 50


def choose_plan(local: LocalLoss, rows: int) -> Plan:
    objective, cached = local.cache.objective, local.cache.rows
    if not isinstance(objective, LinearObjective):
        form: Form = "blocks" if objective.size <= 128 else "diagonal"
        return Plan(form, min(objective.size, 128) * cached / rows + 1, math.inf, 100, 300)
    x, width, outputs = local.cache.parts[0].inputs, objective.width, objective.outputs
    sparse = x.stored_per_row < width
    one_pass = (rows * (x.row_cost + 50) + 100 * width) * max(_READ, 4 * outputs) + 2e7
    block = cached * width**2 + 2 * width**3
    budget = max(_ALWAYS_AFFORDABLE, 30 * one_pass)
    matrices = METRIC_BYTES // (8 * width**2)  # each Gram matrix has a Cholesky factor beside it
    fits = 2 * outputs <= matrices
    exact = outputs * (2 * rows * width**2 + block) / one_pass if fits else math.inf
    alike = objective.loss.quadratic
    separate = outputs == 1 or (not alike and cached >= outputs * width / 2)
    if separate and fits and outputs * block / 3 <= budget:
        return Plan("blocks", (1 + outputs / 3) * block / one_pass, exact, checking_steps=12)
    if 1 + (1 if alike else min(outputs, _BANDS)) <= matrices and block <= budget:
        return Plan("shared", block / one_pass, exact)
    if not sparse and 16 * _RANK * width <= METRIC_BYTES:
        return Plan("low_rank", 10 * _RANK * cached * width / one_pass, exact)
    return Plan("diagonal", 0.0, exact)


def usable(moments: Moments, local: LocalLoss) -> Moments:
    """Stand in for curvature that has vanished, as it does far out on a flat tail."""
    total = moments.total
    if (total > 1e-30).all():
        return moments
    flat = total <= 1e-30
    x, rows = local.cache.parts[0].inputs, local.cache.rows
    evenly = total.new_full((rows, 1), 1 / rows)
    mean = x.rmatmul(evenly).to(total.dtype)
    spread = (x.rmatmul(evenly, squared=True) - mean**2).clamp(min=0)
    level = total.max() if total.max() > 1e-30 else local.cache.scale * rows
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


class LinearCurvature:
    """The cache's Gram matrices at one point. Metrics of any damping come from them cheaply."""

    def __init__(
        self, local: LocalLoss, moments: Moments, l2: Tensor, form: Form, precise: bool
    ) -> None:
        objective = local.cache.objective
        assert isinstance(objective, LinearObjective)
        self._objective, self._local, self._l2 = objective, local, l2
        self.moments = moments = usable(moments, local)
        self._form = "blocks" if moments.gram is not None else form
        self._dtype = objective.wide if precise else torch.float32
        self._decay = float(l2[0])
        self._bias_decay = float(l2[-1]) if objective.has_bias else 0.0
        # A constant column has no spread, yet needs a scale.
        size = moments.total[:, None] * torch.where(moments.mean == 0, 1, moments.mean**2)
        self._scale = torch.where(moments.spread > 0, moments.spread, size)
        self._constant = moments.spread == 0
        self.smallest_pivot = 1.0
        self._shown, self.trust = self._compare_columns()
        self._grams = self._gather()

    def _compare_columns(self) -> tuple[Tensor, Tensor]:
        """Each column's curvature on the cache, and the share of each row's weight to believe.

        A cached outlier, or the one cached row of a rare level, stands for many rows that are not
        there. No row is credited with more curvature than its columns have in all the data.
        """
        x, moments = self._local.cache.parts[0].inputs, self.moments
        h = self._local.curvature.sum(1, keepdim=True)
        shown = x.rmatmul(h, squared=True)[0]
        exact = moments.spread.sum(0) + moments.total @ self._centre(moments.mean) ** 2
        inflated = (shown > 2 * exact) & (exact > 0)
        if not inflated.any():
            return shown, torch.ones_like(h)
        load = h * x.squared_norms(torch.where(inflated, 1 / exact, 0))[:, None]
        return shown, load.clamp(min=1).reciprocal().to(h.dtype)

    def _centre(self, mean: Tensor) -> Tensor:
        shift = self._local.cache.shift
        return mean if shift is None else mean - shift

    def _gram(self, weights: Tensor, mean: Tensor) -> Tensor:
        x, rows = self._local.cache.parts[0].inputs, None
        weights = weights.to(self._objective.wide)
        if len(weights) * x.shape[1] ** 2 > 2e7:
            # Rows of little curvature are thinned out, and the survivors stand in for them.
            level = weights.mean() / 2
            running = (weights / level).clamp(max=1).cumsum(0).floor()
            rows = (running.diff(prepend=running.new_zeros(1)) > 0).nonzero()[:, 0]
            weights = weights[rows].clamp(min=level)
        return x.gram(weights, self._centre(mean), self._dtype, rows)

    def _gather(self) -> Tensor | None:
        """A stack of Gram matrices, or a single one, or its low-rank factor."""
        moments, curvature = self.moments, self._local.curvature * self.trust
        if moments.gram is not None or self._form == "diagonal":
            return moments.gram
        if self._form == "blocks":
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
        x, roots = self._local.cache.parts[0].inputs, weights.sqrt()[:, None]
        centre, scale = self._centre(mean), self._scale.mean(0) + self._decay

        def combine(mixtures: Tensor) -> Tensor:
            weighted = roots * torch.linalg.qr(mixtures).Q
            return x.rmatmul(weighted) - weighted.sum(0)[:, None] * centre

        rank = min(_RANK, len(x), x.shape[1])
        fixed = torch.Generator().manual_seed(0)
        factor = combine(torch.randn(len(x), rank, generator=fixed, device="cpu").to(roots))
        directions = factor / scale
        factor = combine(roots * (x.matmul(directions) - directions @ centre))
        factor = factor.to(self._objective.wide)
        # In a cache with fewer rows than columns, noise alone gives each direction this much.
        values, mixtures = torch.linalg.eigh((factor / scale) @ factor.T)
        left = float((self.moments.spread.mean(0) / scale).sum() - values.sum())
        cached = float(weights.sum() ** 2 / (weights**2).sum())
        noise = max(left, 0) / max(cached - rank, 1)
        kept = (1 - noise / values.clamp(min=1e-300)).clamp(min=0).sqrt()
        return (kept[:, None] * mixtures.T @ factor)[kept > 0] if kept.any() else 0 * factor[:1]

    def _extra(self, covered: Tensor, damping: float) -> Tensor:
        """The exact diagonal's excess over what the cache shows, plus the damping."""
        spread, scale, constant = self.moments.spread, self._scale, self._constant
        if covered.ndim == 1:
            spread, scale, constant = spread.mean(0), scale.mean(0), constant.all(0)
        # Sampling noise alone must not count as a deficit: it would mask collinear columns.
        slack = 1.0 if self._form == "low_rank" else 1.5
        deficit = (spread - slack * covered).clamp(min=0)
        return deficit + torch.where(constant, max(damping, 1e-6) * scale, damping * scale)

    def _dense(self, gram: Tensor, extra: Tensor) -> Block:
        block = Dense(gram, extra)
        self.smallest_pivot = min(self.smallest_pivot, block.smallest_pivot)
        return block

    def _groups(self, damping: float) -> list[Group]:
        gram, shared = self._grams, self._form == "shared"
        if gram is None:
            spread = torch.where(self._constant, 1e-6 * self._scale, self._scale)
            return [Group(EVERY_OUTPUT, Diagonal(spread + self._decay))]
        if self._form == "blocks":
            extra = self._extra(gram.diagonal(0, 1, 2), damping) + self._decay
            return [Group(EVERY_OUTPUT, self._dense(gram, extra))]
        extra = self._extra(gram.diagonal() if shared else (gram**2).sum(0), damping)
        scales = self.moments.total / self.moments.total.mean()
        # Outputs of similar curvature share one factorisation, which gets the penalty about right.
        bands = (scales.log2() / 3).round().clamp(2 - _BANDS, 1)
        groups = []
        for band in bands.unique():
            outputs = (bands == band).nonzero()[:, 0]
            diagonal = extra + self._decay / scales[outputs].mean()
            block = self._dense(gram, diagonal) if shared else LowRank(gram, diagonal)
            groups.append(Group(outputs, block, scales[outputs, None]))
        return groups

    def metric(self, damping: float) -> Metric:
        metric = LinearMetric(
            self._objective, self._groups(damping), self.moments, self._bias_decay
        )
        if self._objective.loss.shift_invariant:
            return SoftmaxMetric(metric, self._objective, self._l2, self.moments)
        return metric

    def diagonal(self) -> Tensor:
        return self._objective.join(self.moments.spread, self.moments.total)

    def floor(self) -> Tensor:
        """The least curvature to credit each coordinate with, beyond what the cache shows."""
        least = torch.where((self._shown == 0) | self._constant, 1e-4, 1e-13) * self._scale
        return self._objective.join(least, 1e-13 * self.moments.total)


class SampledCurvature:
    """Gauss-Newton curvature of any model on the cache: whole if small, else its diagonal."""

    smallest_pivot = 1.0
    moments = None
    trust = None
    _PROBES = 24

    def __init__(self, local: LocalLoss, l2: Tensor, form: Form) -> None:
        objective: Objective = local.cache.objective
        self._l2, self._gram = l2, None
        if form == "blocks":
            axes = torch.eye(objective.size, dtype=objective.wide, device=objective.device)
            self._gram = torch.stack([local.hvp(axis) for axis in axes])
            self._gram = (self._gram + self._gram.T) / 2
            diagonal = self._gram.diagonal().abs()
        else:
            fixed, roots = torch.Generator().manual_seed(0), local.curvature.sqrt()
            diagonal = objective.zeros(objective.size)
            for _ in range(self._PROBES):
                signs = 2 * torch.randint(2, roots.shape, generator=fixed, device="cpu") - 1
                diagonal += (
                    local.vjp(roots * signs.to(roots)) / local.cache.scale
                ) ** 2 / self._PROBES
        # What the cache shows no curvature for is given a typical one.
        shown = diagonal > 0
        self._scale = torch.where(shown, diagonal, diagonal[shown].median() if shown.any() else 1.0)
        self._missed = ~shown

    def metric(self, damping: float) -> Metric:
        if self._gram is None:
            return FlatMetric(Diagonal(self._scale * (1 + damping) + self._l2))
        extra = self._scale * torch.where(self._missed, 1.0, max(damping, 1e-7)) + self._l2
        return FlatMetric(Dense(self._gram, extra))

    def diagonal(self) -> Tensor:
        return self._scale

    def floor(self) -> Tensor:
        return self._scale * torch.where(self._missed, 1e-4, 1e-10)


Curvature = LinearCurvature | SampledCurvature
