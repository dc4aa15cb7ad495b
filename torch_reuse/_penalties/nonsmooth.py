"""Penalties with kinks, which hold some coordinates exactly at zero or at a bound."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._penalties.penalty import Penalty


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """Adds ``sum(slopes * abs(x))``."""

    slopes: Tensor
    separates = True

    @property
    def l1(self) -> Tensor | None:
        return self.slopes

    @property
    def growth(self) -> Tensor:
        return self.slopes

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        far = torch.full_like(self.slopes, math.inf)
        return -far, far

    def within(self, lower: Tensor, upper: Tensor) -> Bounded:
        """With these bounds as well as its own."""
        least, most = self.bounds
        return Bounded(self.l2, self.slopes, lower.maximum(least), upper.minimum(most))

    def term(self, point: Tensor) -> float:
        return float(self.slopes @ point.abs())

    def change(self, point: Tensor, step: Tensor) -> float:
        return float(self.slopes @ ((point + step).abs() - point.abs()))  # cancels less

    def prox(self, point: Tensor, size: float) -> Tensor:
        return point - point.clamp(-size * self.slopes, size * self.slopes)

    def least_subgradient(self, point: Tensor, gradient: Tensor) -> Tensor:
        # Arithmetic is several times faster than selecting by a mask.
        pull = self.slopes * point.sign()
        slope, slack = gradient + pull, self.slopes - pull.abs()
        return slope - slope.clamp(-slack, slack)

    def pieces(self, point: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        side, far = direction.where(point == 0, point), torch.full_like(point, math.inf)
        penalised = self.slopes > 0
        return (-far).masked_fill(penalised & (side >= 0), 0), far.masked_fill(
            penalised & (side <= 0), 0
        )


@dataclass(frozen=True)
class Bounded(ElasticNet):
    """Also keeps every coordinate from ``lower`` to ``upper``."""

    lower: Tensor
    upper: Tensor

    @property
    def l1(self) -> None:
        return None

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.lower, self.upper

    @property
    def free(self) -> Tensor:
        return super().free & self.lower.isinf() & self.upper.isinf()

    def term(self, point: Tensor) -> float:
        inside = torch.equal(point, point.clamp(self.lower, self.upper))
        return super().term(point) if inside else math.inf

    def prox(self, point: Tensor, size: float) -> Tensor:
        return super().prox(point, size).clamp(self.lower, self.upper)

    def least_subgradient(self, point: Tensor, gradient: Tensor) -> Tensor:
        slope = super().least_subgradient(point, gradient)
        return slope.masked_fill(
            torch.where(slope > 0, point <= self.lower, point >= self.upper), 0
        )

    def pieces(self, point: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = (
            end.clamp(self.lower, self.upper) for end in super().pieces(point, direction)
        )
        held = ((point <= self.lower) | (point >= self.upper)) & (direction == 0)
        return point.where(held, lower), point.where(held, upper)


@dataclass(frozen=True)
class GroupLasso(Penalty):
    """Adds each group's Euclidean norm times its strength. ``groups`` has each coordinate's."""

    groups: Tensor
    strengths: Tensor

    def _sums(self, values: Tensor) -> Tensor:
        # Unlike index_add_, this adds in a fixed order on CUDA.
        return torch.zeros_like(self.strengths).index_put_((self.groups,), values, accumulate=True)

    def _norms(self, point: Tensor) -> Tensor:
        return self._sums(point * point).sqrt()

    @cached_property
    def growth(self) -> Tensor:
        return (self.strengths / self._norms(torch.ones_like(self.l2)))[self.groups]

    def term(self, point: Tensor) -> float:
        return float(self.strengths @ self._norms(point))

    def change(self, point: Tensor, step: Tensor) -> float:
        both = self._norms(point) + self._norms(point + step)  # a difference of norms would cancel
        return float(self.strengths @ (self._sums(step * (2 * point + step)) / both).nan_to_num(0))

    def prox(self, point: Tensor, size: float) -> Tensor:
        shrinkage = (size * self.strengths / self._norms(point)).nan_to_num(0).clamp(max=1)
        return point * (1 - shrinkage)[self.groups]

    def _bend(self, point: Tensor) -> tuple[Tensor, Tensor]:
        norms = self._norms(point)
        return (self.strengths / norms).where(norms > 0, 0)[self.groups], norms

    def least_subgradient(self, point: Tensor, gradient: Tensor) -> Tensor:
        bend, norms = self._bend(point)
        return (gradient + bend * point).where(norms[self.groups] > 0, self.prox(gradient, 1.0))

    def face(self, point: Tensor, subgradient: Tensor) -> Tensor:
        return ((self._norms(point.abs() + subgradient.abs()) > 0) | (self.strengths == 0))[
            self.groups
        ]

    def hvp(self, point: Tensor, vector: Tensor) -> Tensor:
        bend, norms = self._bend(point)
        radial = (self._sums(point * vector) / norms**2).where(norms > 0, 0)
        return bend * (vector - point * radial[self.groups])

    def bend(self, point: Tensor) -> Tensor:
        return self._bend(point)[0] * (self._sums(torch.ones_like(point)) > 1)[self.groups]

    def stop(self, point: Tensor, step: Tensor) -> Tensor:
        passed = (self._sums(point * (point + step)) < 0) & (self.strengths > 0)
        return torch.where(passed[self.groups], -point, step)
