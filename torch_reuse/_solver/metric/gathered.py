"""A block for each output, gathered from all rows by the pass before it is needed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._kernels import packed
from torch_reuse._kernels.threads import run_tasks
from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.grams import Packing
from torch_reuse._objective.passes import Gather, Moments
from torch_reuse._solver import tuning
from torch_reuse._solver.costs import Budget
from torch_reuse._solver.metric.curvature import LinearCurvature
from torch_reuse._solver.metric.factors import Block, unit_cholesky
from torch_reuse._solver.metric.forms import BlockPerOutput
from torch_reuse._solver.metric.metric import EVERY_OUTPUT, Group, LinearMetric
from torch_reuse._solver.metric.mixtures import MixtureMetric, slow_mixtures
from torch_reuse._solver.state import Iterate


def _entries(budget: Budget) -> float:
    return min(
        tuning.ENTRIES_A_COLUMN * budget.width, tuning.ENTRIES_A_ROW * budget.rows / budget.outputs
    )


def _cost(budget: Budget) -> float:
    return budget.outputs * (budget.block(_entries(budget)) + tuning.BLOCK_OVERHEAD)


def pays(budget: Budget) -> bool:
    objective, x = budget.cache.objective, budget.cache.features
    # Outputs that do not interact need only a block each, which the cache may be able to give.
    needed = objective.loss.couples or BlockPerOutput.cost(budget) is None
    many = (
        budget.outputs > 1 and objective.size > tuning.SMALL_MODEL and not objective.loss.quadratic
    )
    cheap = budget.in_passes(_cost(budget)) <= tuning.DEAREST_BUILD
    return needed and many and cheap and x.stored_per_row == budget.width


def request(budget: Budget, local: LocalLoss, moments: Moments, progress: float) -> Gather | None:
    """For a pass at ``local``'s point. ``moments`` are an earlier point's."""
    if progress > tuning.CACHE_SUFFICES and BlockPerOutput.cost(budget) is not None:
        return None
    cache, shares = local.cache, moments.total / moments.total.sum()
    mixtures, along = slow_mixtures(cache.objective, local.softmax_form())
    total = local.curvature.sum() / cache.scale * budget.rows / cache.rows
    centres = torch.cat([moments.mean, (shares @ moments.mean).expand(len(mixtures), -1)])
    return Gather(mixtures, torch.cat([shares, along]) * total / _entries(budget), centres)


class GatheredBlocks(LinearCurvature):
    drift_limit = 0.2
    # Short, since the cache shows little of the drift in the few rows that matter here.
    least_lifetime, lifetime_in_builds = 12, 2
    sampling_error = 0.0  # a diagonal term would hide the flat directions that the blocks show
    checking_steps = 10  # the blocks have seen more of the data than the cache has

    def __init__(
        self, local: LocalLoss, at: Iterate, l2: Tensor, budget: Budget, progress: float
    ) -> None:
        assert at.moments is not None and at.grams is not None
        build, precise = budget.in_passes(_cost(budget)), at.grams.packed.dtype == torch.float64
        super().__init__(local, at.moments, l2, build, precise, progress)
        self._grams, self._packing = at.grams, Packing(budget.width, l2.device)
        self.is_crude = self._objective.loss.couples

    def _blocks(self, damping: float) -> LinearMetric:
        grams, own, outputs = self._grams, self.moments, self._objective.outputs
        moments = replace(
            own,
            total=torch.cat([own.total, grams.total[outputs:] + self._prox * own.total.mean()]),
            mean=torch.cat([own.mean, (grams.request.centres + grams.offsets)[outputs:]]),
        )
        arguments = self._objective, self._groups(damping), moments, self._bias_decay
        return MixtureMetric(grams.request.mixtures, *arguments)

    def _groups(self, damping: float) -> list[Group]:
        grams, packing, outputs = self._grams, self._packing, self._objective.outputs
        weights, mean = self._pooled()
        proximal = self._gram(weights * self._prox, mean)
        total = torch.cat([self.moments.total, grams.total[outputs:]])[:, None]
        variances = (grams.packed[:, packing.diagonal] - grams.offsets**2).clamp(min=0)
        covered = total * variances + proximal.diagonal()
        extra = self._extra(covered[:outputs], damping)
        extra = torch.cat([extra, grams.request.mixtures**2 @ extra])
        roots = (covered + extra + self._decay).sqrt()
        total, offsets, inverse = (t.to(self._dtype) for t in (total, grams.offsets, 1 / roots))
        factors, chunks = torch.empty_like(grams.packed), [*_chunks(len(total), packing)]

        def factor(index: int) -> None:
            chunk = chunks[index]
            blocks = packing.unpack(grams.packed[chunk])
            blocks.addcmul_(offsets[chunk, :, None], offsets[chunk, None], value=-1)
            torch.addcmul(proximal, blocks, total[chunk, None], out=blocks)
            factors[chunk] = packing.pack(unit_cholesky(blocks, inverse[chunk])[0].mT)

        run_tasks(factor, len(chunks), shared=factors.device.type == "cpu")
        return [Group(EVERY_OUTPUT, PackedCholesky(factors, roots, packing))]


def _chunks(count: int, packing: Packing) -> Iterator[slice]:
    size = max(1, tuning.UNPACKED_VALUES[packing.device.type != "cpu"] // packing.width**2)
    return (slice(start, start + size) for start in range(0, count, size))


class PackedCholesky:
    """A stack of matrices, kept only as the packed factors of their unit-diagonal forms."""

    def __init__(self, factors: Tensor, roots: Tensor, packing: Packing) -> None:
        self._factors, self._roots, self._packing = factors, roots, packing
        self.smallest_pivot = float(factors[:, packing.diagonal].min()) ** 2

    def solve(self, rows: Tensor) -> Tensor:
        rows = (rows / self._roots).to(self._factors.dtype)
        if _kernels.worthwhile(rows.device):
            return packed.solve(self._factors, rows) / self._roots
        for chunk in _chunks(len(rows), self._packing):
            both = self._packing.unpack(self._factors[chunk])  # the factor and its transpose
            columns = torch.linalg.solve_triangular(both, rows[chunk, :, None], upper=False)
            rows[chunk] = torch.linalg.solve_triangular(both, columns, upper=True)[..., 0]
        return rows / self._roots

    def multiply(self, rows: Tensor) -> Tensor:
        raise NotImplementedError("fits that take inner steps do not gather blocks")

    def restricted(self, free: Tensor, place: int) -> Block:
        raise NotImplementedError("fits whose penalty is not smooth do not gather blocks")
