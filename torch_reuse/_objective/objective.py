"""A model under a loss, as a function of one flat vector of parameters."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, move, take
from torch_reuse._data.devices import wide_dtype
from torch_reuse._data.matrices.matrix import Layout
from torch_reuse._losses.loss import Loss
from torch_reuse._objective.passes import Evaluation, Moments, Request, Sums

# Outputs evaluated at a time: what stays in a CPU's cache, and what keeps another device busy.
_CONSTANT_BLOCK_VALUES = 1 << 16, 1 << 22


NO_MASS = "every row has weight 0 or an ignored label: there is nothing to fit"


class Linearisation(NamedTuple):
    """Predictors at a point, with products by their Jacobian and its transpose."""

    z: Tensor
    jvp: Callable[[Tensor], Tensor]
    vjp: Callable[[Tensor], Tensor]


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    wide = wide_dtype(tensors[0].device)
    return torch.cat([tensor.detach().reshape(-1).to(wide) for tensor in tensors])


def unflatten(point: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    pieces = point.split_with_sizes([tensor.numel() for tensor in like])
    return [piece.reshape(tensor.shape) for piece, tensor in zip(pieces, like, strict=True)]


class Objective(ABC):
    """Turns batches into encoded rows, and sums the loss and its derivatives over them.

    The defaults are those of a model about which nothing is known.

    Attributes:
        convex: whether it is known to be, which only a linear model is.
        width: how many columns of features the weights multiply, or 0.
        has_bias: whether the last parameters add a constant to each output.
        fixed_bias: the output when all parameters are zero, if that is the same for every row.
        transposed: whether the weights are stored with one row a column of features.
        layout: of the features, if they are mostly zeros. It is the same on every rank.
        most_cached_rows: beyond these, products with the cache cost more than they save.
        weight_scales: multiply weights that have a column for each output, so that each output
            is a mean under its own.
        column_scales: the standard deviations by which penalties measure the weights, if any.
        rank, ranks: this process's place among those that share the passes, and their number.
    """

    convex = has_bias = transposed = False
    width, rank, ranks = 0, 0, 1
    fixed_bias: Tensor | None = None
    layout: Layout | None = None
    weight_scales: Tensor | None = None
    column_scales: Tensor | None = None
    most_cached_rows: float = 4096

    def __init__(self, parameters: Sequence[Tensor], loss: Loss, outputs: int) -> None:
        self.parameters, self.loss, self.outputs = list(parameters), loss, outputs
        self.device, self.dtype = parameters[0].device, parameters[0].dtype
        self.wide = wide_dtype(self.device)
        self.size = sum(parameter.numel() for parameter in parameters)

    @property
    def quadratic(self) -> bool:
        """Whether the curvature is the same at every point."""
        return self.convex and self.loss.quadratic

    @property
    def constant_input(self) -> float:
        """What a bias multiplies. A network is taken to have one."""
        return float(self.has_bias or not self.width)

    @property
    def separates(self) -> bool:
        """Whether it is a sum of several problems, each with the parameters of one output."""
        return self.convex and self.loss.separates and self.outputs > 1

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.wide, device=self.device)

    def representable(self, point: Tensor, moments: Moments | None = None) -> Tensor:
        """The point as the model would store it."""
        return point.to(self.dtype).to(self.wide)

    def constant_model(self, output: Tensor) -> Tensor | None:
        """The point at which every row has this output, if one is known."""
        return None

    def cached(self, parts: Sequence[Batch], centre: bool) -> tuple[list[Batch], Tensor | None]:
        """Encoded rows in the form to keep them in, and what was subtracted from their features."""
        return list(parts), None

    def widened(self, rows: Batch) -> Batch:
        """The same encoded rows, for arithmetic in float64 where the model allows."""
        return rows

    def diagonal_hvp(
        self, rows: Batch, curvature: Tensor, change: Tensor, shift: Tensor | None
    ) -> Tensor | None:
        """A shortcut for ``vjp(curvature * jvp(change))``, if there is one."""
        return None

    def predictors(
        self, rows: Batch, points: Sequence[Tensor], shift: Tensor | None
    ) -> Iterator[Tensor]:
        """At each of several points. ``rows`` have had ``shift`` subtracted."""
        return (self.linearise(rows, point, shift).z for point in points)

    def encode(self, batch: Batch) -> Batch:
        """Rows on the parameters' device, in the shapes that the other methods expect."""
        inputs, targets, weight, offset = move(batch, self.device)
        rows = len(targets)
        if offset is not None and offset.numel() not in (rows, rows * self.outputs):
            raise ValueError(f"need one offset a row or an output, got shape {tuple(offset.shape)}")
        return Batch(
            self._encode_inputs(inputs),
            self.loss.encode(targets),
            None if weight is None else self._encode_weights(weight, rows),
            None if offset is None else offset.reshape(rows, -1).to(self.wide),
        )

    def _encode_weights(self, weight: Tensor, rows: int) -> Tensor:
        if weight.numel() == rows:
            return weight.reshape(rows).to(self.wide)
        if not (self.separates) or weight.numel() != rows * self.outputs:
            each = f" or ({rows}, {self.outputs})" * self.separates
            raise ValueError(
                f"need one weight a row, of shape ({rows},){each}; got {tuple(weight.shape)}. "
                "Only a linear head whose loss treats each output alone takes a weight for each"
            )
        weight = weight.reshape(rows, -1).to(self.wide)
        return weight if self.weight_scales is None else weight * self.weight_scales

    def new_sums(self, request: Request) -> Sums:
        sums = dict(zip(("mass", "loss", "magnitude"), self.zeros(3), strict=True))
        if request.constant is not None:
            sums["constant"] = self.zeros(1 + 2 * self.outputs)
        return sums

    def add(self, sums: Sums, request: Request, rows: Batch) -> None:
        """Add encoded rows to running sums. Never waits for the device."""
        sums["mass"] += self.loss.mass(rows.targets, rows.weight)
        self._add(sums, request, rows)
        if "constant" in sums and request.constant is not None:
            sums["constant"] += self.constant_terms(request.constant, rows)

    def flush(self, sums: Sums) -> None:  # noqa: B027
        """Add any rows that are still waiting, before the sums of several ranks are added up."""

    def constant_terms(self, constant: Tensor, rows: Batch) -> Tensor:
        """The summed loss, gradient and curvature of one output for all rows, concatenated."""
        if rows.offset is None:
            sums = self.loss.at_constant(constant, rows.targets, rows.weight)
            if sums is not None:
                return sums
        sums = self.zeros(1 + 2 * self.outputs)
        size = max(1, _CONSTANT_BLOCK_VALUES[self.device.type != "cpu"] // self.outputs)
        for start in range(0, len(rows.targets), size):
            _, y, weight, offset = take(rows._replace(inputs=None), slice(start, start + size))
            z = constant.expand(len(y), -1) if offset is None else constant + offset
            total, _, residual, curvature = self.loss.derivatives(z, y, weight, True)
            assert curvature is not None
            curvature = self.loss.constant_curvature(z, curvature)
            sums += torch.cat([total[None], residual.sum(0), curvature.sum(0)])
        return sums

    def divisor(self, mass: Tensor) -> Tensor:
        """What turns sums over rows of this mass into the objective's scale."""
        if not self.loss.averages:
            return torch.ones_like(mass)
        # An output whose weights are all 0 adds no mass, yet is one of those that are averaged.
        return mass if self.weight_scales is None else mass / self.weight_scales.sign().mean()

    def finish(self, sums: Sums, request: Request) -> Evaluation:
        """Waits for the device once."""
        divisor = self.divisor(sums["mass"])
        gradient, moments = self._finish(sums, request, divisor)
        terms = sums["constant"] / divisor if "constant" in sums else None
        scalars = [
            sums["mass"],
            divisor,
            sums["loss"].sum(),
            sums["magnitude"].sum(),
            gradient.sum(),
        ]
        scalars += [] if terms is None else [terms[0]]
        mass, count, loss, magnitude, slope, *constant = torch.stack(scalars).tolist()
        if mass <= 0:
            raise ValueError(NO_MASS)
        loss = loss / count if math.isfinite(loss + slope) else math.inf
        rounding = self._resolution(request) * magnitude / count
        at_constant = None if terms is None else (*constant, *terms[1:].reshape(2, -1))
        return Evaluation(loss, rounding, gradient, count, moments, at_constant)

    @abstractmethod
    def _encode_inputs(self, inputs: object) -> object: ...

    @abstractmethod
    def _add(self, sums: Sums, request: Request, rows: Batch) -> None: ...

    @abstractmethod
    def _finish(
        self, sums: Sums, request: Request, divisor: Tensor
    ) -> tuple[Tensor, Moments | None]: ...

    @abstractmethod
    def _resolution(self, request: Request) -> float:
        """The relative rounding error of a summed loss."""

    @abstractmethod
    def linearise(self, rows: Batch, point: Tensor, shift: Tensor | None) -> Linearisation:
        """``rows`` have had ``shift`` subtracted already."""
