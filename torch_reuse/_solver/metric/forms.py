"""The forms of metric that the cache can give a linear model, from the best to the cheapest."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._solver import tuning
from torch_reuse._solver.costs import Budget, pass_cost
from torch_reuse._solver.metric.curvature import LinearCurvature
from torch_reuse._solver.metric.factors import Block, Cholesky, Diagonal, LowRank
from torch_reuse._solver.metric.metric import EVERY_OUTPUT, Group


class Form(LinearCurvature):
    @staticmethod
    @abstractmethod
    def cost(budget: Budget) -> float | None:
        """Of building it, or None if it does not suit the problem or the budget."""


class BlockPerOutput(Form):
    @staticmethod
    def cost(budget: Budget) -> float | None:
        cache, outputs = budget.cache, budget.outputs
        enough = not cache.objective.loss.quadratic and cache.rows >= outputs * budget.width / 2
        fits = 2 * outputs <= budget.matrices  # each Gram matrix has its factor beside it
        block = budget.block(cache.rows)
        if (outputs == 1 or enough) and fits and budget.affords(tuning.THINNED * outputs * block):
            return (1 + tuning.THINNED * outputs) * block
        return None

    @property
    def is_crude(self) -> bool:  # type: ignore[override]
        return self._objective.loss.couples

    def _row_weights(self) -> Tensor:
        return self.local.curvature

    @cached_property
    def _grams(self) -> Tensor:
        moments, curvature = self.moments, self.local.curvature * self.trust
        outputs, width = moments.mean.shape
        grams = moments.mean.new_empty((outputs, width, width), dtype=self._dtype)
        if outputs > 1 and _proportional(curvature):  # as they are at a bias-only model
            totals = curvature.sum(0)
            shared = self._gram(curvature.sum(1), moments.mean.mean(0))
            return torch.mul((totals / totals.sum()).to(grams)[:, None, None], shared, out=grams)
        for gram, h, mean in zip(grams, curvature.T, moments.mean, strict=True):
            gram.copy_(self._gram(h, mean))
        return grams

    @property
    def average_block(self) -> Tensor:
        return self._grams.mean(0)

    def _groups(self, damping: float) -> list[Group]:
        extra = self._extra(self._grams.diagonal(0, 1, 2), damping) + self._decay
        return [Group(EVERY_OUTPUT, Cholesky(self._grams, extra))]


def _proportional(curvature: Tensor) -> bool:
    """Whether all outputs weigh the rows alike."""
    shares = curvature / curvature.sum(0)
    return bool(((shares - shares[:, :1]).abs().sum(0) < 1e-4).all())


class _Banded(Form):
    """All outputs share one matrix, each with its own multiple of it."""

    @abstractmethod
    def _covered(self) -> Tensor:
        """The matrix's diagonal."""

    @abstractmethod
    def _block(self, diagonal: Tensor) -> Block:
        """The matrix plus a diagonal."""

    def _groups(self, damping: float) -> list[Group]:
        extra = self._extra(self._covered(), damping)
        scales = self.moments.total / self.moments.total.mean()
        # Outputs of similar curvature share one factorisation, which gets the penalty about right.
        bands = (scales.log2() / 3).round().clamp(2 - tuning.BANDS, 1)
        groups = []
        for band in bands.unique():
            outputs = (bands == band).nonzero()[:, 0]
            diagonal = extra + self._decay / scales[outputs].mean()
            block = self._block(diagonal)
            groups.append(Group(outputs, block, scales[outputs, None]))
        return groups


class SharedBlock(_Banded):
    @staticmethod
    def cost(budget: Budget) -> float | None:
        factors = 1 if budget.cache.objective.loss.quadratic else min(budget.outputs, tuning.BANDS)
        block = budget.block(budget.cache.rows)
        return block if 1 + factors <= budget.matrices and budget.affords(block) else None

    @property
    def is_crude(self) -> bool:  # type: ignore[override]
        return not self._objective.loss.quadratic

    @cached_property
    def _matrix(self) -> Tensor:
        return self._gram(*self._pooled())

    @property
    def average_block(self) -> Tensor:
        return self._matrix

    def _covered(self) -> Tensor:
        return self._matrix.diagonal()

    def _block(self, diagonal: Tensor) -> Block:
        return Cholesky(self._matrix, diagonal)


class SharedLowRank(_Banded):
    drift_limit = 1.0  # leading directions hardly depend on the rows' weights
    sampling_error, _slack = 0.0, 1.0  # it takes that out of its own eigenvalues

    @staticmethod
    def cost(budget: Budget) -> float | None:
        dense = budget.cache.features.stored_per_row == budget.width
        fits = 16 * tuning.LOW_RANK * budget.width <= tuning.METRIC_BYTES
        return 10 * tuning.LOW_RANK * budget.cache.rows * budget.width if dense and fits else None

    @cached_property
    def _factor(self) -> Tensor:
        """The leading eigenvectors of the cache's scaled curvature, by random projection."""
        weights, mean = self._pooled()
        x, roots = self.local.cache.features, weights.sqrt()[:, None]
        centre, scale = self._centre(mean), self._scale.mean(0) + self._decay

        def combine(mixtures: Tensor) -> Tensor:
            weighted = roots * torch.linalg.qr(mixtures).Q
            return x.rmatmul(weighted) - weighted.sum(0)[:, None] * centre

        rank = min(tuning.LOW_RANK, len(x), x.shape[1])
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

    def _covered(self) -> Tensor:
        return (self._factor**2).sum(0)

    def _block(self, diagonal: Tensor) -> Block:
        return LowRank(self._factor, diagonal)


class ExactDiagonal(Form):
    checking_steps = 20  # on wide data, more steps only add up what the cache has missed

    @staticmethod
    def cost(budget: Budget) -> float | None:
        """Of the moments. One output's come with its gradient; more take two further products."""
        return 0.0 if budget.outputs == 1 else pass_cost(budget.cache, budget.rows)

    def _groups(self, damping: float) -> list[Group]:
        spread = torch.where(self._constant, tuning.CONSTANT_FLOOR * self._scale, self._scale)
        proximal = self._prox * self.moments.spread.mean(0) if self._objective.loss.couples else 0
        return [Group(EVERY_OUTPUT, Diagonal(spread.add_(proximal + self._decay)))]


FORMS: tuple[type[Form], ...] = BlockPerOutput, SharedBlock, SharedLowRank, ExactDiagonal


def best_form(budget: Budget, rough: bool = False) -> tuple[type[Form], float]:
    """The first that suits, and its cost in passes. A ``rough`` metric is never the dearest."""
    costs = ((form, form.cost(budget)) for form in FORMS[rough:])
    return next((form, budget.in_passes(cost)) for form, cost in costs if cost is not None)
