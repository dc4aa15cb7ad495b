"""The cache's index sequence, cut into mini-batches whose rows are gathered once."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, input_columns, row_count, take
from torch_reuse._data.devices import transfer
from torch_reuse._data.matrices import Matrix, as_matrix
from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._solver import tuning
from torch_reuse._solver.steps.svrg import change_from
from torch_reuse._solver.sub_problem import Change


def draw_weights(cache: Cache) -> Tensor:
    """The factor on each cached row's weight that makes one draw of it an unbiased estimate."""
    assert cache.sequence is not None
    # The cache's weights count a row once for each time it was drawn; a step counts it once.
    return cache.scale * len(cache.sequence) / torch.bincount(cache.sequence).double()


def second_moment(cache: Cache) -> float:
    """About the largest eigenvalue of the inputs' weighted Gram matrix, the bias's 1 included."""
    objective, total = cache.objective, cache.objective.zeros()
    constant = objective.constant_input
    for part in cache.parts:  # their widths may differ, and the sum errs on the safe side
        x = _inputs(part).shifted(None, objective.wide)
        random = torch.Generator().manual_seed(0)
        start = torch.randn(1, x.shape[1] + 1, generator=random, device="cpu")
        vector = transfer(start, objective.device).to(objective.wide)
        for _ in range(tuning.POWER_ITERATIONS):
            vector = torch.nn.functional.normalize(vector)
            z = x.matmul(vector[:, :-1]) + constant * vector[:, -1]
            z = z if part.weight is None else z * part.weight[:, None]
            vector = torch.cat([x.rmatmul(z), constant * z.sum(0, keepdim=True)], 1)
        total += vector.norm()
    return cache.scale * float(total)


def _inputs(rows: Batch) -> Matrix:
    return as_matrix(input_columns(rows)[0])


class Batches:
    """``order`` in consecutive batches of at least ``size`` rows, and as few more as may be."""

    def __init__(self, cache: Cache, order: Tensor, size: int) -> None:
        self._cache, self._size, self._weights = cache, size, draw_weights(cache)
        values = _inputs(cache.parts[0]).stored_per_row + cache.objective.outputs
        longest = max(cache.rows, size, int(tuning.MOST_GATHERED_VALUES / values))
        self._pieces = order.tensor_split(max(1, len(order) // longest))
        self._kept = self._gather(order) if len(self._pieces) == 1 else None

    def _gather(self, order: Tensor) -> _LinearBatches | _ModelBatches:
        batches = order.tensor_split(len(order) // self._size)
        linear = isinstance(self._cache.objective, LinearObjective)
        return (_LinearBatches if linear else _ModelBatches)(self._cache, batches, self._weights)

    def cycle(self, anchor: Tensor) -> Iterator[Change]:
        """The batches as seen from an anchor, round and round."""
        if self._kept is not None:
            return itertools.cycle(self._kept.at(anchor))
        pieces = itertools.cycle(self._pieces)
        return itertools.chain.from_iterable(self._gather(piece).at(anchor) for piece in pieces)


def _weighted(rows: Batch, index: Tensor, factors: Tensor, cache: Cache) -> Batch:
    rows = take(rows, index)
    factors = transfer(factors, cache.objective.device).to(cache.objective.wide)
    return rows._replace(weight=factors if rows.weight is None else factors * rows.weight)


class _LinearBatches:
    """One product gives all the batches' predictors and residuals at an anchor."""

    def __init__(self, cache: Cache, batches: Sequence[Tensor], weights: Tensor) -> None:
        self._objective, self._sizes = cache.linear, [*map(len, batches)]
        factors = torch.cat([weights[batch] / len(batch) for batch in batches])
        self._rows = _weighted(cache.batch, torch.cat(list(batches)), factors, cache)
        ends = itertools.pairwise([0, *itertools.accumulate(self._sizes)])
        self._batches = [take(self._rows, slice(*span)) for span in ends]

    def at(self, anchor: Tensor) -> list[Change]:
        objective, rows = self._objective, self._rows
        z = objective.linearise(rows, anchor, None).z
        residual = objective.loss.derivatives(z, rows.targets, rows.weight).residual
        each = zip(self._batches, z.split(self._sizes), residual.split(self._sizes), strict=True)
        return [partial(self._change, *batch) for batch in each]

    def _change(self, rows: Batch, z: Tensor, residual: Tensor, move: Tensor) -> Tensor:
        objective = self._objective
        weights, bias = objective.split(move)
        z = (z if bias is None else z + bias) + rows.inputs.matmul(weights)
        change = objective.loss.derivatives(z, rows.targets, rows.weight).residual - residual
        return objective.join(rows.inputs.rmatmul(change), None if bias is None else change.sum(0))


class _ModelBatches:
    """Autograd goes back through both points at each step, since keeping either would be dear."""

    def __init__(self, cache: Cache, batches: Sequence[Tensor], weights: Tensor) -> None:
        ends = list(itertools.pairwise([0, *itertools.accumulate(map(row_count, cache.parts))]))

        def gather(batch: Tensor) -> Cache:
            found = (batch[(first <= batch) & (batch < last)] for first, last in ends)
            parts = [
                _weighted(part, index - first, weights[index], cache)
                for part, index, (first, _) in zip(cache.parts, found, ends, strict=True)
                if len(index)
            ]
            return Cache(cache.objective, parts, 1 / len(batch))

        self._batches = [*map(gather, batches)]

    def at(self, anchor: Tensor) -> list[Change]:
        def change(batch: Cache, move: Tensor) -> Tensor:
            return change_from(batch.at(anchor))(move)

        return [partial(change, batch) for batch in self._batches]
