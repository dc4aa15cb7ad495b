"""A model under a loss, as a function of one flat vector of parameters."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, move, take
from torch_reuse._data.devices import wide_dtype
from torch_reuse._losses.loss import Loss

# How much curvature a pass gathers besides the gradient.
GRADIENT, MOMENTS = range(2)

# Outputs evaluated at a time: what stays in a CPU's cache, and what keeps another device busy.
_CONSTANT_BLOCK_VALUES = 1 << 16, 1 << 22

Sums = dict[str, Tensor]


@dataclass(frozen=True)
class Newton:
    """Asks a pass over a linear model for its Hessian, or for the duality gap of a step.

    Attributes:
        whole: for all parameters, and not the bias alone.
        earlier: steps whose saturated entries count as linear (``duality.py``).
        step: the step to test, or None to gather the Hessian.
        design: also factor the features themselves.
    """

    whole: bool = True
    earlier: tuple[Tensor, ...] = ()
    step: Tensor | None = None
    design: bool = False


@dataclass(frozen=True)
class SecondOrder:
    """The answer to :class:`Newton`.

    Attributes:
        gradient: of the loss, with the rows' dual values as their residuals.
        magnitude: the same sums of absolute values, which set their rounding errors.
        saturated: how many entries the step saturated.
        gap, infimum: the rows' Fenchel-Young gap, and a lower bound on the loss.
        root, design: square roots of the Hessian's blocks, and of the features' Gram matrix.
    """

    gradient: Tensor
    magnitude: Tensor
    saturated: int
    gap: float
    infimum: float
    root: Tensor | None
    design: Tensor | None


@dataclass(frozen=True)
class Gather:
    """Asks a pass over a linear model for a Gram matrix of each output (``grams.py``).

    Attributes:
        mixtures: of a softmax's classes, one a row. Each gets a matrix too, after the outputs.
        levels: for each matrix, the curvature from which a row is sure to be kept.
        centres: for each matrix, about the columns' means, so that large ones cost no precision.
    """

    mixtures: Tensor
    levels: Tensor
    centres: Tensor


@dataclass(frozen=True)
class Grams:
    """The answer to :class:`Gather`: each matrix's curvature, and the columns' moments under it.

    Attributes:
        packed: the second moments, about the centres.
        offsets: of the means from the centres.
    """

    request: Gather
    total: Tensor
    packed: Tensor
    offsets: Tensor


@dataclass(frozen=True)
class Request:
    """What the next pass should compute.

    Attributes:
        point: the parameters.
        detail: GRADIENT or MOMENTS.
        precise: compute in float64 even if the data is narrower.
        constant: also evaluate the loss at this output, the same for every row.
        shift: subtracted from the features first, so that large means cost no precision.
        draw: the solver will start a new sub-problem after this pass.
    """

    point: Tensor
    detail: int = GRADIENT
    precise: bool = False
    constant: Tensor | None = None
    shift: Tensor | None = None
    draw: bool = True
    newton: Newton | None = None
    gather: Gather | None = None


@dataclass(frozen=True)
class Moments:
    """Each output's exact curvature: its total, and the columns' means and spreads under it."""

    total: Tensor
    mean: Tensor
    spread: Tensor


@dataclass(frozen=True)
class Evaluation:
    """The loss, without any penalty, over all the data.

    Attributes:
        rounding: about the rounding error of ``loss``.
        divisor: turns sums over rows into the objective's scale.
        at_constant: the loss, gradient and diagonal curvature at the requested constant output.
    """

    loss: float
    rounding: float
    gradient: Tensor
    divisor: float
    moments: Moments | None = None
    at_constant: tuple[float, Tensor, Tensor] | None = None
    second_order: SecondOrder | None = None
    grams: Grams | None = None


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
    """Turns batches into encoded rows, and sums the loss and its derivatives over them."""

    convex = False

    def __init__(self, parameters: Sequence[Tensor], loss: Loss, outputs: int) -> None:
        self.parameters, self.loss, self.outputs = list(parameters), loss, outputs
        self.device, self.dtype = parameters[0].device, parameters[0].dtype
        self.wide = wide_dtype(self.device)
        self.size = sum(parameter.numel() for parameter in parameters)

    @property
    def quadratic(self) -> bool:
        """Whether the curvature is the same at every point."""
        return self.convex and self.loss.quadratic

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.wide, device=self.device)

    def representable(self, point: Tensor, moments: Moments | None = None) -> Tensor:
        """The point as the model would store it."""
        return point.to(self.dtype).to(self.wide)

    def encode(self, batch: Batch) -> Batch:
        """Rows on the parameters' device, in the shapes that the other methods expect."""
        inputs, targets, weight, offset = move(batch, self.device)
        rows = len(targets)
        if weight is not None and weight.numel() != rows:
            raise ValueError(f"need one weight a row, got shape {tuple(weight.shape)}")
        if offset is not None and offset.numel() not in (rows, rows * self.outputs):
            raise ValueError(f"need one offset a row or an output, got shape {tuple(offset.shape)}")
        return Batch(
            self._encode_inputs(inputs),
            self.loss.encode(targets),
            None if weight is None else weight.reshape(rows).to(self.wide),
            None if offset is None else offset.reshape(rows, -1).to(self.wide),
        )

    def new_sums(self, request: Request) -> Sums:
        sums = dict(zip(("mass", "loss", "magnitude"), self.zeros(3), strict=True))
        if request.constant is not None:
            sums["constant"] = self.zeros(1 + 2 * self.outputs)
        return sums

    def add(self, sums: Sums, request: Request, rows: Batch) -> None:
        """Add encoded rows to running sums. Never waits for the device."""
        sums["mass"] += self.loss.mass(rows.targets, rows.weight)
        if request.constant is not None:
            sums["constant"] += self.constant_terms(request.constant, rows)
        self._add(sums, request, rows)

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
            if self.loss.shift_invariant:  # with p in place of p(1 - p), a Newton step is exact
                curvature = curvature / (1 - z.softmax(1)).clamp(min=1e-12)
            sums += torch.cat([total[None], residual.sum(0), curvature.sum(0)])
        return sums

    def finish(self, sums: Sums, request: Request) -> Evaluation:
        """Waits for the device once."""
        divisor = sums["mass"] if self.loss.averages else torch.ones_like(sums["mass"])
        gradient, moments = self._finish(sums, request, divisor)
        terms = sums["constant"] / divisor if request.constant is not None else None
        scalars = [sums["mass"], divisor, sums["loss"], sums["magnitude"], gradient.sum()]
        scalars += [] if terms is None else [terms[0]]
        mass, count, loss, magnitude, slope, *constant = torch.stack(scalars).tolist()
        if mass <= 0:
            raise ValueError("every row has weight 0 or an ignored label: there is nothing to fit")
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
