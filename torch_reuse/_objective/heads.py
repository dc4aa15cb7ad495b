"""Several linear heads under one loss, each on its own columns of the features."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, row_count, take
from torch_reuse._data.matrices import Matrix, as_matrix
from torch_reuse._data.matrices.dense import Dense
from torch_reuse._losses.loss import Derivatives, Loss, wide_sum
from torch_reuse._model.heads import SeveralHeads
from torch_reuse._objective.gradient_only import GradientOnly
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Linearisation
from torch_reuse._objective.passes import Request, Sums


class GivenCurvature(Loss):
    """Stands in for the loss in one head's objective. Its targets are the rows' curvatures."""

    averages, convex = False, True

    def encode(self, targets: Tensor) -> Tensor:
        return targets

    def derivatives(
        self, z: Tensor, y: Tensor, weight: Tensor | None, curvature: bool = False
    ) -> Derivatives:
        nothing = wide_sum(z[:0])
        return Derivatives(nothing, nothing, torch.zeros_like(z), y if curvature else None)


class HeadsObjective(GradientOnly):
    """The point holds all the weights, then all the trained biases.

    Attributes:
        parts: each head's own objective, for its products and its metric.
    """

    most_cached_rows = math.inf

    def __init__(self, heads: SeveralHeads, loss: Loss) -> None:
        super().__init__(heads.parameters, loss, heads.outputs)
        self._heads, self.has_bias = heads, heads.has_bias
        self.parts = [LinearObjective(head, GivenCurvature()) for head in heads.parts]
        self._places = None if heads.order is None else heads.order.argsort()
        self._sizes = [part.outputs * part.width for part in self.parts]
        self._sizes += [part.outputs * part.has_bias for part in self.parts]
        if not any(part.has_bias for part in self.parts):
            self.fixed_bias = heads.arranged(torch.cat([p.fixed_bias for p in self.parts])[None])[0]

    def by_head(self, point: Tensor) -> list[Tensor]:
        """Each head's own point."""
        pieces, count = point.split(self._sizes), len(self.parts)
        return [torch.cat(pair) for pair in zip(pieces[:count], pieces[count:], strict=True)]

    def from_heads(self, points: Sequence[Tensor]) -> Tensor:
        """The inverse of :meth:`by_head`."""
        pairs = list(zip(points, self._sizes, strict=False))
        return torch.cat([p[:size] for p, size in pairs] + [p[size:] for p, size in pairs])

    def outputs_by_head(self, per_output: Tensor) -> Sequence[Tensor]:
        if self._places is not None:
            per_output = per_output.index_select(-1, self._places)
        return per_output.split([part.outputs for part in self.parts], -1)

    def columns_by_head(
        self, x: Matrix, shift: Tensor | None
    ) -> list[tuple[Matrix, Tensor | None]]:
        """Views of each head's features, with its part of the shift."""
        values, spans = x.dense(x.dtype), self._heads.spans
        return [(Dense(values[:, s]), None if shift is None else shift[s]) for s in spans]

    def constant_model(self, output: Tensor) -> Tensor:
        pairs = zip(self.parts, self.outputs_by_head(output), strict=True)
        return self.from_heads([part.constant_model(own) for part, own in pairs])

    def cached(self, parts: Sequence[Batch], centre: bool) -> tuple[list[Batch], Tensor | None]:
        return self.parts[0].cached(parts, centre)

    def widened(self, rows: Batch) -> Batch:
        return self.parts[0].widened(rows)

    def _encode_inputs(self, inputs: Any) -> Matrix:
        return as_matrix(self._heads.features(inputs))

    def linearise(self, rows: Batch, point: Tensor, shift: Tensor | None) -> Linearisation:
        each = self.parts, self.columns_by_head(rows.inputs, shift), self.by_head(point)
        maps = [
            part.linearise(Batch(x, None), own, moved)
            for part, (x, moved), own in zip(*each, strict=True)
        ]

        def joined(outputs: list[Tensor]) -> Tensor:
            return self._heads.arranged(torch.cat(outputs, 1))

        def jvp(change: Tensor) -> Tensor:
            return joined([m.jvp(own) for m, own in zip(maps, self.by_head(change), strict=True)])

        def vjp(r: Tensor) -> Tensor:
            pairs = zip(maps, self.outputs_by_head(r), strict=True)
            return self.from_heads([m.vjp(own) for m, own in pairs])

        z = joined([m.z for m in maps])
        return Linearisation(z if rows.offset is None else z + rows.offset, jvp, vjp)

    def block_rows(self, x: Matrix) -> int:
        return self.parts[0].block_rows(x, copied=True)

    def _add(self, sums: Sums, request: Request, rows: Batch) -> None:
        dtype, size = rows.inputs.arithmetic(request.precise), self.block_rows(rows.inputs)
        for start in range(0, row_count(rows), size):
            block = take(rows, slice(start, start + size))
            block = block._replace(inputs=block.inputs.shifted(request.shift, dtype))
            self._add_linearised(sums, block, self.linearise(block, request.point, request.shift))

    def _resolution(self, request: Request) -> float:
        narrow = 1e-6 if self.loss.dtype == torch.float32 else 0.0
        return max(self.parts[0]._resolution(request), narrow)
