"""One affine map under a loss: the layout of its parameters, and products with its rows."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, cat_columns, take
from torch_reuse._data.devices import narrowed
from torch_reuse._data.matrices import Matrix, as_matrix
from torch_reuse._losses.loss import Loss
from torch_reuse._model.head import Head
from torch_reuse._objective.objective import Linearisation, Objective
from torch_reuse._objective.passes import Moments

_ELEMENTS = 1 << 18  # evaluated at a time; they stay in the processor's cache
_PRODUCT_OUTPUTS = 256  # more gain no speed
_Same = TypeVar("_Same", bound="AffineObjective")


def select_columns(rows: Batch, outputs: Tensor) -> Batch:
    """Encoded rows, with the targets, weights and offsets of these outputs alone."""

    def select(part: Tensor | None) -> Tensor | None:
        if part is None or part.ndim == 1 or part.shape[1] in (1, len(outputs)):
            return part
        return part.T[outputs].T if part.stride(0) == 1 else part.index_select(1, outputs)

    return Batch(rows.inputs, *map(select, rows[1:]))


class AffineObjective(Objective):
    """The point holds the weights in the order they are stored, then the bias if it is trained."""

    fixed_bias: Tensor
    most_cached_rows = math.inf

    def __init__(self, head: Head, loss: Loss) -> None:
        super().__init__(head.parameters, loss, head.outputs)
        self.head, self.width, self.convex = head, head.width, loss.convex
        self.has_bias, self.transposed = head.has_bias, head.transposed
        self.fixed_bias = self.zeros(self.outputs)
        if head.fixed_bias is not None:
            self.fixed_bias += head.fixed_bias

    def split(self, point: Tensor) -> tuple[Tensor, Tensor | None]:
        """Like :meth:`join`, it also takes a stack of points."""
        count = self.outputs * self.width
        flat, bias = point[..., :count], point[..., count:] if self.has_bias else None
        if self.transposed:
            return flat.view(*point.shape[:-1], self.width, self.outputs).mT, bias
        return flat.view(*point.shape[:-1], self.outputs, self.width), bias

    def join(self, weights: Tensor, bias: Tensor | None) -> Tensor:
        flat = (weights.mT if self.transposed else weights).flatten(-2).to(self.wide)
        return torch.cat([flat, bias], -1) if self.has_bias and bias is not None else flat

    def representable(self, point: Tensor, moments: Moments | None = None) -> Tensor:
        rounded = super().representable(point)
        if moments is None or not self.has_bias or self.dtype == self.wide:
            return rounded
        # The bias absorbs the weights' rounding, which large column means would amplify.
        (weights, bias), kept = self.split(point), self.split(rounded)[0]
        assert bias is not None
        return super().representable(
            self.join(kept, bias + ((weights - kept) * moments.mean).sum(1))
        )

    def by_output(self, point: Tensor) -> Tensor:
        """One row an output: its weights, then its bias if that is trained."""
        weights, bias = self.split(point)
        return weights if bias is None else torch.cat([weights, bias[..., None]], -1)

    def from_outputs(self, rows: Tensor) -> Tensor:
        """The inverse of :meth:`by_output`."""
        return self.join(rows[..., : self.width], rows[..., -1])

    def select(self: _Same, outputs: Tensor) -> _Same:
        """The problem of these outputs alone, which must be in order. Its weights lie by output."""
        if len(outputs) == self.outputs and not self.transposed:
            return self
        part = copy.copy(self)
        part.outputs, part.size = len(outputs), self.size // self.outputs * len(outputs)
        part.loss, part.fixed_bias = self.loss.select(outputs), self.fixed_bias[outputs]
        part.transposed = False
        return part

    def constant_model(self, output: Tensor) -> Tensor:
        return self.join(self.zeros(self.outputs, self.width), output)

    def constant_by_output(self, constant: Tensor, rows: Batch) -> Tensor:
        """Three rows: each output's summed loss, slope and curvature at a constant predictor."""
        sums, size = self.zeros(3, self.outputs), max(1, _ELEMENTS // self.outputs)
        if rows.offset is None:
            rows = Batch(None, *self.loss.pooled(rows.targets, rows.weight))
        for start in range(0, len(rows.targets), size):
            _, y, weight, offset = take(rows._replace(inputs=None), slice(start, start + size))
            z = constant.expand(len(y), -1) if offset is None else constant + offset
            sums += torch.stack([part.sum(0) for part in self.loss.elements(z, y, weight)])
        return sums

    def cached(self, parts: Sequence[Batch], centre: bool) -> tuple[list[Batch], Tensor | None]:
        rows = Batch(*(cat_columns(column) for column in zip(*parts, strict=True)))
        x = rows.inputs
        shift = x.typical_shift() if centre else None
        return [rows._replace(inputs=x.shifted(shift, x.arithmetic(False)))], shift

    def widened(self, rows: Batch) -> Batch:
        return rows._replace(inputs=rows.inputs.shifted(None, self.wide))

    def encode(self, batch: Batch) -> Batch:
        inputs = narrowed(batch.inputs, self.device) if self.head.bare else batch.inputs
        return super().encode(batch._replace(inputs=inputs))

    def _encode_inputs(self, inputs: Any) -> Matrix:
        return as_matrix(self.head.features(inputs))

    def _shifted_point(
        self, point: Tensor, shift: Tensor | None, base: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        weights, bias = self.split(point)
        bias = bias if bias is not None else self.zeros(self.outputs) if base is None else base
        return weights, bias if shift is None else bias + weights @ shift.to(self.wide)

    def _unshifted_gradient(self, weights: Tensor, bias: Tensor, shift: Tensor | None) -> Tensor:
        # Under a softmax the classes' gradients sum to zero, but for rounding.
        weights, bias = (self.loss.without_shift(part.to(self.wide), 0) for part in (weights, bias))
        return self.join(weights if shift is None else weights + bias[:, None] * shift, bias)

    def _predict(self, x: Matrix, weights: Tensor, bias: Tensor, offset: Tensor | None) -> Tensor:
        return self._biased(x.matmul(weights), bias, offset)

    def _biased(self, z: Tensor, bias: Tensor, offset: Tensor | None) -> Tensor:
        # Softmax has many outputs and no large constant; other losses may have either.
        z = z + (bias.to(z.dtype) if self.loss.shift_invariant else bias)
        return z if offset is None else z + offset.to(z.dtype)

    def predictors(
        self, rows: Batch, points: Sequence[Tensor], shift: Tensor | None
    ) -> Iterator[Tensor]:
        """One product serves several points, which is much faster than one for each."""
        size = max(1, _PRODUCT_OUTPUTS // self.outputs)
        for start in range(0, len(points), size):
            some = points[start : start + size]
            weights, biases = zip(
                *(self._shifted_point(one, shift, self.fixed_bias) for one in some), strict=True
            )
            products = rows.inputs.matmul(torch.cat(weights)).split(self.outputs, 1)
            yield from (
                self._biased(*pair, rows.offset) for pair in zip(products, biases, strict=True)
            )

    def diagonal_hvp(
        self, rows: Batch, curvature: Tensor, change: Tensor, shift: Tensor | None
    ) -> Tensor:
        columns, r = rows.inputs.round_trip(*self._shifted_point(change, shift, None), curvature)
        return self._unshifted_gradient(columns, r.sum(0, dtype=self.wide), shift)

    def linearise(self, rows: Batch, point: Tensor, shift: Tensor | None) -> Linearisation:
        x = rows.inputs

        def jvp(change: Tensor) -> Tensor:
            return self._predict(x, *self._shifted_point(change, shift, None), None)

        def vjp(r: Tensor) -> Tensor:
            totals = r.sum(0, dtype=self.wide)
            return self._unshifted_gradient(x.rmatmul(r), totals, shift)

        z = self._predict(x, *self._shifted_point(point, shift, self.fixed_bias), rows.offset)
        return Linearisation(z, jvp, vjp)
