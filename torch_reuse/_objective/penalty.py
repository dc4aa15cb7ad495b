"""The elastic-net penalty, with its own strengths for every coordinate."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Penalty:
    """``sum(l2 * x**2) / 2 + sum(l1 * abs(x))``. ``l1`` is None when it is zero throughout."""

    l2: Tensor
    l1: Tensor | None = None

    def value(self, point: Tensor) -> float:
        smooth = float((self.l2 * point) @ point) / 2
        return smooth if self.l1 is None else smooth + float(self.l1 @ point.abs())

    def l1_change(self, point: Tensor, step: Tensor) -> float:
        return 0.0 if self.l1 is None else float(self.l1 @ ((point + step).abs() - point.abs()))

    def least_subgradient(self, point: Tensor, smooth_gradient: Tensor) -> Tensor:
        """The shortest subgradient of the whole objective. It is zero at the optimum."""
        if self.l1 is None:
            return smooth_gradient
        shrunk = smooth_gradient - smooth_gradient.clamp(-self.l1, self.l1)
        return torch.where(point == 0, shrunk, smooth_gradient + self.l1 * point.sign())

    def gap_bound(self, point: Tensor, smooth_gradient: Tensor) -> float | None:
        """A bound on the suboptimality under a convex loss, if every coordinate is decayed."""
        if not (self.l2 > 0).all():
            return None
        return float((self.least_subgradient(point, smooth_gradient) ** 2 / self.l2).sum()) / 2
