"""The curvature of several linear heads: for each, the form that it would get by itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch
from torch_reuse._objective.cache import Cache, LocalLoss
from torch_reuse._objective.heads import HeadsObjective
from torch_reuse._objective.passes import MOMENTS, Moments, Request
from torch_reuse._solver import tuning
from torch_reuse._solver.costs import Budget
from torch_reuse._solver.metric.curvature import Curvature
from torch_reuse._solver.metric.forms import best_form
from torch_reuse._solver.metric.metric import Metric


@dataclass(frozen=True)
class _SharedBudget(Budget):
    heads: int

    @property
    def matrices(self) -> int:
        return super().matrices * min(tuning.MOST_HEAD_BUDGETS, self.heads) // self.heads


class BlockPerHead(Curvature):
    def __init__(
        self, local: LocalLoss, l2: Tensor, rows: int, precise: bool, progress: float
    ) -> None:
        cache = local.cache
        self._objective = objective = cast(HeadsObjective, cache.objective)
        self._parts: list[Curvature] = []
        for part, (x, shift), h, point, decay in zip(
            objective.parts,
            objective.columns_by_head(cache.features, cache.shift),
            objective.outputs_by_head(local.curvature / cache.scale),
            objective.by_head(local.point),
            objective.by_head(l2),
            strict=True,
        ):
            own = Cache(part, [Batch(x, h)], cache.scale, shift, whole=cache.whole)
            form, build = best_form(_SharedBudget(own, rows, len(objective.parts)))
            moments = _moments(own, point, precise)
            self._parts.append(form(own.at(point), moments, decay, build, precise, progress))
        super().__init__(local, l2, sum(part.build for part in self._parts) / len(self._parts))
        heads = min(len(self._parts), tuning.MOST_DILUTION)
        self.drift_limit = min(part.drift_limit for part in self._parts) / heads
        self.is_crude = objective.loss.couples or any(part.is_crude for part in self._parts)

    def _row_weights(self) -> Tensor:
        return self.local.curvature

    def _metric(self, damping: float) -> Metric:
        return _BlockDiagonal(self._objective, [part.metric(damping) for part in self._parts])

    def diagonal(self) -> Tensor:
        return self._objective.from_heads([part.diagonal() for part in self._parts])

    def floor(self) -> Tensor:
        return self._objective.from_heads([part.floor() for part in self._parts])


def _moments(cache: Cache, point: Tensor, precise: bool) -> Moments:
    """From a pass over one head's cached rows, since those over the data gather none."""
    objective, request = cache.objective, Request(torch.zeros_like(point), MOMENTS, precise)
    sums = objective.new_sums(request)
    objective.add(sums, request, cache.batch)
    found = objective.finish(sums, request).moments
    assert found is not None
    mean = found.mean if cache.shift is None else found.mean + cache.shift
    return replace(
        found, total=cache.scale * found.total, mean=mean, spread=cache.scale * found.spread
    )


class _BlockDiagonal(Metric):
    def __init__(self, objective: HeadsObjective, parts: Sequence[Metric]) -> None:
        self._objective, self._parts = objective, parts
        self.smallest_pivot = min(part.smallest_pivot for part in parts)

    def _paired(self, vector: Tensor) -> zip[tuple[Metric, Tensor]]:
        return zip(self._parts, self._objective.by_head(vector), strict=True)

    def multiply(self, vector: Tensor) -> Tensor:
        return self._objective.from_heads([m.multiply(own) for m, own in self._paired(vector)])

    def solve(self, vector: Tensor) -> Tensor:
        return self._objective.from_heads([m.solve(own) for m, own in self._paired(vector)])

    def restricted(self, free: Tensor) -> Metric:
        return _BlockDiagonal(self._objective, [m.restricted(own) for m, own in self._paired(free)])
