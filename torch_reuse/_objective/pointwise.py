"""Losses that compare each output with its own target."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_reuse._data.devices import wide_dtype
from torch_reuse._kernels import formulas
from torch_reuse._kernels.dense import pointwise_terms
from torch_reuse._objective import features
from torch_reuse._objective.loss import Derivatives, Loss, wide_sum

Domain = tuple[str, Callable[[Tensor], Tensor]]
ANY: Domain = ("finite", torch.isfinite)
NON_NEGATIVE: Domain = ("finite and at least 0", lambda y: y >= 0)
POSITIVE: Domain = ("finite and positive", lambda y: y > 0)
PROBABILITY: Domain = ("between 0 and 1", lambda y: (y >= 0) & (y <= 1))
SIGN: Domain = ("0 or 1, or -1 or 1", lambda y: (y == 0) | (y.abs() == 1))

_SMOOTHNESS = {
    formulas.SQUARED: 2.0,
    formulas.LOGISTIC: 0.25,
    formulas.HUBER: 1.0,
    formulas.SQUARED_HINGE: 2.0,
}


class Elementwise(Loss):
    def __init__(self, outputs: int, domain: Domain = ANY) -> None:
        self.outputs = outputs
        self.domain, self._legal = domain

    def encode(self, targets: Tensor) -> Tensor:
        if targets.numel() != len(targets) * self.outputs:
            raise ValueError(
                f"the model gives {self.outputs} output(s) a row, but the targets have shape "
                f"{tuple(targets.shape)}. Give one target an output, or use CrossEntropyLoss for "
                "class labels"
            )
        return targets.reshape(-1, self.outputs).to(wide_dtype(targets.device))

    def invalid(self, targets: Tensor) -> Tensor:
        y = self.encode(targets)
        return ~(torch.isfinite(y) & self._legal(y))

    def row_mass(self, y: Tensor) -> float:
        return float(self.outputs)

    def fold(self, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Targets and per-element weights, with the criterion's own weights folded in."""
        return y, None if weight is None else weight[:, None]

    def terms(self, z: Tensor, y: Tensor, curvature: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        raise NotImplementedError

    def derivatives(
        self, z: Tensor, y: Tensor, weight: Tensor | None, curvature: bool = False
    ) -> Derivatives:
        y, weight = self.fold(y, weight)
        loss, residual, second = self.terms(z.to(y.dtype), y, curvature)
        if weight is not None:
            loss, residual = weight * loss, weight * residual
            second = weight * second if curvature and second is not None else None
        return Derivatives(wide_sum(loss), wide_sum(loss.abs()), residual, second)


class Formula(Elementwise):
    """A built-in loss with closed-form derivatives, which the CPU kernels also know."""

    def __init__(self, outputs: int, kind: int, shape: float = 0.0, domain: Domain = ANY) -> None:
        super().__init__(outputs, domain)
        self.kind, self.shape = kind, float(shape)
        self.convex = kind != formulas.TWEEDIE or shape < 2
        self.smoothness = _SMOOTHNESS.get(kind)

    def terms(self, z: Tensor, y: Tensor, curvature: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        if not features.uses_kernels(z.device):
            return formulas.terms(self.kind, z, y, self.shape)
        out = z.new_empty((3, *z.shape))
        flat = (part.detach().contiguous().numpy().reshape(-1) for part in (z, y))
        pointwise_terms(self.kind, self.shape, *flat, out.numpy().reshape(3, -1))
        return out[0], out[1], out[2]


class Logistic(Formula):
    """``BCEWithLogitsLoss``. Its ``weight`` and ``pos_weight`` hold one number an output."""

    classifies = True

    def __init__(self, outputs: int, weight: Tensor | None, pos_weight: Tensor | None) -> None:
        super().__init__(outputs, formulas.LOGISTIC, domain=PROBABILITY)
        self._weight, self._pos_weight = weight, pos_weight
        largest = 1.0 if weight is None else float(weight.max())
        self.smoothness = (
            largest * (1 if pos_weight is None else max(1, float(pos_weight.max()))) / 4
        )

    def fold(self, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
        y, weight = super().fold(y, weight)
        if self._pos_weight is not None:
            # Weighting the positive term is the same as weighting the row and moving its target.
            positive = self._pos_weight * y
            both = positive + (1 - y)
            y, weight = positive / both.clamp(min=1e-30), both if weight is None else weight * both
        if self._weight is not None:
            weight = self._weight.expand_as(y) if weight is None else weight * self._weight
        return y, weight


class Differentiated(Elementwise):
    """A user's elementwise loss. Autograd supplies its derivatives."""

    def __init__(self, outputs: int, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__(outputs)
        self._function = function

    def terms(self, z: Tensor, y: Tensor, curvature: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            loss = self._function(z, y)
            if loss.shape != z.shape:
                raise ValueError(
                    f"loss() must return one value an element, shape {tuple(z.shape)}; it returned "
                    f"{tuple(loss.shape)}. Leave the reduction to PointwiseLoss"
                )
            (residual,) = torch.autograd.grad(loss.sum(), z, create_graph=curvature)
            second = torch.zeros_like(z)
            if residual.requires_grad:
                (second,) = torch.autograd.grad(residual.sum(), z, materialize_grads=True)
        return loss.detach(), residual.detach(), second.abs()
