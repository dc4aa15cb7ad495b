"""``CrossEntropyLoss`` with all its options, in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._data.devices import wide_dtype
from torch_reuse._kernels import formulas
from torch_reuse._kernels.formulas import KernelForm
from torch_reuse._objective.loss import Derivatives, Loss, per_output, wide_sum

# The log of the least probability kept. Products with it stay clear of the slow denormals.
_NARROW_TAIL, _WIDE_TAIL = -60.0, -600.0


def _exponentials(below: Tensor, factors: int = 1) -> Tensor:
    """``exp(below)``, or 0 where a product of that many such factors would be negligible."""
    tail = (_WIDE_TAIL if below.dtype == torch.float64 else _NARROW_TAIL) / factors
    return torch.threshold_(below.clamp(min=tail - 1).exp_(), math.exp(tail), 0.0)


class Softmax(Loss, criterion=nn.CrossEntropyLoss):
    """Every option reduces to ``-sum(t * log_softmax(z))`` for some non-negative ``t``."""

    convex = classifies = shift_invariant = True

    def __init__(
        self, classes: int, weight: Tensor | None, smoothing: float, ignore_index: int
    ) -> None:
        if classes < 2:
            raise ValueError(
                "CrossEntropyLoss needs one output a class; for a single output use "
                "BCEWithLogitsLoss"
            )
        self.classes, self._weight = classes, weight
        self._smoothing, self._ignored = smoothing, ignore_index
        self.smoothness = (1.0 if weight is None else float(weight.max())) / 2
        self.domain = f"whole class labels from 0 to {classes - 1}, or class probabilities"

    @classmethod
    def of(cls, criterion: Any, output: Tensor) -> Softmax | None:
        if output.ndim != 2:
            return None
        weight = per_output(criterion, "weight", output)
        return cls(output.shape[1], weight, criterion.label_smoothing, criterion.ignore_index)

    def encode(self, targets: Tensor) -> Tensor:
        if targets.numel() == len(targets):
            return targets.reshape(-1).long()
        if targets.shape[1:] != (self.classes,):
            raise ValueError(
                f"the model has {self.classes} classes, but the targets have shape "
                f"{tuple(targets.shape)}. Give one label, or {self.classes} probabilities, a row"
            )
        return targets if targets.is_floating_point() else targets.float()

    def invalid(self, targets: Tensor) -> Tensor:
        y = self.encode(targets)
        if y.ndim == 2:
            return ~(torch.isfinite(y) & (y >= 0))
        outside = ((y < 0) | (y >= self.classes)) & (y != self._ignored)
        return outside | (y != targets.reshape(-1))

    def row_mass(self, y: Tensor) -> Tensor | float:
        if y.ndim == 2:
            return 1.0
        counted = y != self._ignored
        return counted if self._weight is None else counted * self._weight[y * counted]

    def _mass(self, y: Tensor, weight: Tensor | None) -> Tensor:
        """Each row's ``sum(t)``, as a column."""
        if y.ndim == 2 or self._smoothing:
            return self._wide_targets(y, weight).sum(1, keepdim=True)
        mass = torch.as_tensor(self.row_mass(y), device=y.device)
        return (mass if weight is None else mass * weight)[:, None]

    def _wide_targets(self, y: Tensor, weight: Tensor | None) -> Tensor:
        like = y.new_empty((len(y), self.classes), dtype=wide_dtype(y.device))
        return self.soft_targets(y, weight, like)

    def kernel_form(
        self, y: Tensor, weight: Tensor | None, differences: bool = False
    ) -> KernelForm | None:
        hard = y.ndim == 1 and not self._smoothing
        if not (hard or differences):
            return None
        mass = self._mass(y, weight)
        labels = y[:, None] * (mass != 0) if hard else torch.zeros_like(mass)
        return KernelForm(formulas.softmax().address, 0.0, labels, mass)

    def infimum(self, y: Tensor, weight: Tensor | None) -> Tensor:
        if y.ndim == 1 and not self._smoothing:
            return wide_sum(y[:0])
        t = self._wide_targets(y, weight)
        return torch.special.entr(t).sum() - torch.special.entr(t.sum(1)).sum()

    def soft_targets(self, y: Tensor, weight: Tensor | None, like: Tensor) -> Tensor:
        if y.ndim == 2:
            share = like.new_ones(()) if weight is None else weight.to(like.dtype)[:, None]
            t = y.to(like.dtype) * share
        else:
            counted = y != self._ignored
            share = (counted if weight is None else counted * weight).to(like.dtype)[:, None]
            t = torch.zeros_like(like).scatter_(1, (y * counted)[:, None], share)
        if self._smoothing:
            t = (1 - self._smoothing) * t + self._smoothing / self.classes * share
        return t if self._weight is None else t * self._weight.to(like.dtype)

    def derivatives(
        self, z: Tensor, y: Tensor, weight: Tensor | None, curvature: bool = False
    ) -> Derivatives:
        t = self.soft_targets(y, weight, z)
        # Spelled out, since torch's own softmax is slow over few classes.
        below = z - z.amax(1, keepdim=True)
        terms, mass = _exponentials(below), t.sum(1, keepdim=True)
        # The largest term is 1. Summing the rest apart keeps 1 - p accurate where p is nearly 1.
        rest = terms.frac().sum(1, keepdim=True) + (terms.floor().sum(1, keepdim=True) - 1)
        total = wide_sum(mass * rest.log1p() - (t * below).sum(1, keepdim=True))
        others, p = (1 - terms).add_(rest).div_(1 + rest), terms.div_(1 + rest)
        residual = (mass - t).mul_(p).addcmul_(t, others, value=-1)
        return Derivatives(total, total, residual, others.mul_(p).mul_(mass) if curvature else None)

    def hessian(
        self, z: Tensor, y: Tensor, weight: Tensor | None, diagonal: Tensor
    ) -> Callable[[Tensor], Tensor]:
        largest, top = z.max(1, keepdim=True)
        p = _exponentials(z - largest, factors=2)
        p /= p.sum(1, keepdim=True)
        expected = p * self._mass(y, weight).to(p.dtype)

        def multiply(change: Tensor) -> Tensor:
            change = change - change.gather(1, top)  # or a p near 1 would cancel the others' share
            return expected * (change - (p * change).sum(1, keepdim=True))

        return multiply
