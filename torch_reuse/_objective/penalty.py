"""Penalties: weight decay for every coordinate, and perhaps a convex term that is not smooth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Penalty:
    """``sum(l2 * x**2) / 2``. A subclass adds a term, and overrides all that depends on it."""

    l2: Tensor
    smooth = True

    @property
    def l1(self) -> Tensor | None:
        """The term's slopes, if it is a weighted L1 norm."""
        return None

    @property
    def free(self) -> Tensor:
        """The coordinates that nothing penalises."""
        return self.l2 == 0

    def term(self, point: Tensor) -> float:
        return 0.0

    def prox(self, point: Tensor, size: float) -> Tensor:
        """The minimiser of ``size * term(x) + |x - point|^2 / 2``."""
        return point

    def least_subgradient(self, point: Tensor, gradient: Tensor) -> Tensor:
        """The shortest subgradient of the objective, given the gradient of all but the term."""
        return gradient

    def face(self, point: Tensor, subgradient: Tensor) -> Tensor | None:
        """The coordinates that the term does not hold in place, or None for all."""
        return None if self.smooth else (subgradient != 0) | (point != 0) | self.free

    def value(self, point: Tensor) -> float:
        return float((self.l2 * point) @ point) / 2 + self.term(point)

    def change(self, point: Tensor, step: Tensor) -> float:
        """In the term."""
        return self.term(point + step) - self.term(point)

    def gap_bound(self, point: Tensor, gradient: Tensor) -> float | None:
        """A bound on the suboptimality under a convex loss, if every coordinate is decayed."""
        return self.measure(point, gradient)[2]

    def measure(self, point: Tensor, gradient: Tensor) -> tuple[float, float, float | None]:
        """:meth:`value`, the least subgradient's length and :meth:`gap_bound`, in one reading."""
        slope = self.least_subgradient(point, gradient)
        parts = [(self.l2 * point) @ point, slope.norm(), (slope / self.l2) @ slope, self._least_l2]
        decay, length, bound, least = torch.stack(parts).tolist()
        return decay / 2 + self.term(point), length, bound / 2 if least > 0 else None

    @cached_property
    def _least_l2(self) -> Tensor:
        return self.l2.min()


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """Adds ``sum(slopes * abs(x))``."""

    slopes: Tensor
    smooth = False

    @property
    def l1(self) -> Tensor:
        return self.slopes

    @property
    def free(self) -> Tensor:
        return (self.l2 == 0) & (self.l1 == 0)

    def term(self, point: Tensor) -> float:
        return float(self.l1 @ point.abs())

    def change(self, point: Tensor, step: Tensor) -> float:
        return float(self.l1 @ ((point + step).abs() - point.abs()))  # cancels less

    def prox(self, point: Tensor, size: float) -> Tensor:
        return point - point.clamp(-size * self.l1, size * self.l1)

    def least_subgradient(self, point: Tensor, gradient: Tensor) -> Tensor:
        return torch.where(point == 0, self.prox(gradient, 1.0), gradient + self.l1 * point.sign())
