"""Losses that compare each output with its own target."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._data.devices import wide_dtype
from torch_reuse._kernels import formulas
from torch_reuse._kernels.formulas import KernelForm
from torch_reuse._losses.loss import ABSENT_SHARE, Derivatives, Loss, wide_sum

Domain = tuple[str, Callable[[Tensor], Tensor]]
ANY: Domain = ("finite", torch.isfinite)
NON_NEGATIVE: Domain = ("finite and at least 0", lambda y: y >= 0)
POSITIVE: Domain = ("finite and positive", lambda y: y > 0)
PROBABILITY: Domain = ("between 0 and 1", lambda y: (y >= 0) & (y <= 1))
SIGN: Domain = ("0 or 1, or -1 or 1", lambda y: (y == 0) | (y.abs() == 1))

# Stands for an infinite predictor. Unlike infinity, it gives 0 when multiplied by 0.
_FAR = 1e30


def weighted_mean(y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each output's mean target and total weight, as one row."""
    if weight is None:
        return y.mean(0, keepdim=True), y.new_full((1, y.shape[1]), len(y))
    weight = weight.reshape(len(y), -1).expand_as(y)
    total = weight.sum(0, keepdim=True)
    return ((weight * y).sum(0) / total).where(total > 0, 0), total


class Elementwise(Loss):
    legal = ANY

    def __init__(self, outputs: int) -> None:
        self.outputs, self.domain, self._row_mass = outputs, self.legal[0], float(outputs)

    def encode(self, targets: Tensor) -> Tensor:
        if targets.numel() != len(targets) * self.outputs:
            raise ValueError(
                f"the model gives {self.outputs} output(s) a row, but the targets have shape "
                f"{tuple(targets.shape)}. Give one target an output, or use CrossEntropyLoss for "
                "class labels"
            )
        return targets.reshape(-1, self.outputs).to(wide_dtype(targets.device))

    def invalid(self, targets: Tensor) -> Tensor:
        return self._outside(self.encode(targets))

    def accepts(self, targets: Tensor) -> bool:
        y = self.encode(targets)
        interval = self.legal is not SIGN and y.numel()  # then the extremes speak for all
        return not self._outside(torch.stack(y.aminmax()) if interval else y).any()

    def _outside(self, y: Tensor) -> Tensor:
        return ~(torch.isfinite(y) & self.legal[1](y))

    def row_mass(self, y: Tensor) -> float:
        return self._row_mass

    def fold(self, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Targets and per-element weights, with the criterion's own weights folded in."""
        return y, weight if weight is None or weight.ndim == 2 else weight[:, None]

    @abstractmethod
    def terms(self, z: Tensor, y: Tensor, curvature: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each element's loss, residual and curvature."""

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
    """A loss with closed-form derivatives, which torch and the CPU kernels both evaluate.

    Its fits are certified only if it says that it is ``convex``.

    Attributes:
        affine: whether it is affine in the target, as an exponential family's is.
    """

    affine = False

    def __init__(self, outputs: int, parameter: float = 0.0) -> None:
        super().__init__(outputs)
        self.parameter = float(parameter)

    @classmethod
    def of(cls, criterion: Any, output: Tensor) -> Formula | None:
        return cls(output[0].numel())

    @staticmethod
    @abstractmethod
    def formula(z: Any, y: Any, parameter: float, /) -> Any:
        """The loss, residual and curvature, from the operations of ``_kernels.formulas``."""

    @abstractmethod
    def minimiser(self, y: Tensor) -> Tensor:
        """The best predictor for each target. It may be infinite."""

    @property
    def separates(self) -> bool:  # type: ignore[override]
        return self.convex

    @property
    def pools(self) -> bool:  # type: ignore[override]
        return self.affine

    def select(self, outputs: Tensor) -> Formula:
        selected = copy.copy(self)
        selected.outputs = len(outputs)
        return selected

    def elements(self, z: Tensor, y: Tensor, weight: Tensor | None) -> Any:
        y, weight = self.fold(y, weight)
        terms = self.terms(z, y.to(z.dtype), True)
        return terms if weight is None else [term * weight.to(z.dtype) for term in terms]

    def pooled(self, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return weighted_mean(y, weight) if self.affine else (y, weight)

    def is_extreme(self, y: Tensor) -> Tensor:
        return self.minimiser(y).isinf()

    def best_constant(self, y: Tensor, weight: Tensor | None) -> Tensor:
        mean = self.fold(*weighted_mean(y, weight))[0][0]
        return self.minimiser(mean).nan_to_num(0, -math.log(ABSENT_SHARE), math.log(ABSENT_SHARE))

    def terms(self, z: Tensor, y: Tensor, curvature: bool) -> Any:
        if z.dtype == torch.float64 and _kernels.worthwhile(z.device):
            return formulas.evaluate(self.formula, self.parameter, z, y)
        return self.formula(z, y, self.parameter)

    def at_constant(self, z: Tensor, y: Tensor, weight: Tensor | None) -> Tensor | None:
        y, weight = self.fold(y, weight)
        if not self.affine or weight is not None:  # extreme weights would round the mean
            return None
        loss, residual, curvature = self.terms(z, y.mean(0), True)
        return len(y) * torch.cat([loss.sum(0, keepdim=True), residual, curvature])

    def infimum(self, y: Tensor, weight: Tensor | None) -> Tensor:
        best = self.minimiser(self.fold(y, weight)[0])
        return self.total(best.nan_to_num(0, _FAR, -_FAR), y, weight)

    def kernel_form(
        self, y: Tensor, weight: Tensor | None, differences: bool = False
    ) -> KernelForm:
        address = formulas.pointwise(self.formula).address
        return KernelForm(address, self.parameter, *self.fold(y, weight))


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
