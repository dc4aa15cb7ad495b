"""``CrossEntropyLoss`` with all its options, in closed form."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_reuse._kernels.formulas import TAIL
from torch_reuse._objective.loss import Derivatives, Loss, wide_sum


class Softmax(Loss):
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

    def is_hard(self, y: Tensor) -> bool:
        """Whether each row's whole mass lies on one class."""
        return y.ndim == 1 and not self._smoothing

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
        p = below.clamp(min=TAIL).exp_()
        partition, mass = p.sum(1, keepdim=True), t.sum(1, keepdim=True)
        total = wide_sum(mass * partition.log() - (t * below).sum(1, keepdim=True))
        expected = p.div_(partition) * mass
        return Derivatives(total, total, expected - t, expected * (1 - p) if curvature else None)

    def hessian(
        self, z: Tensor, y: Tensor, weight: Tensor | None, diagonal: Tensor
    ) -> Callable[[Tensor], Tensor]:
        p = (z - z.amax(1, keepdim=True)).clamp_(min=TAIL / 2).exp_()
        p /= p.sum(1, keepdim=True)
        expected = p * self.soft_targets(y, weight, z).sum(1, keepdim=True)
        return lambda change: expected * (change - (p * change).sum(1, keepdim=True))
