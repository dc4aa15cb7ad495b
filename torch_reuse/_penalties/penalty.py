"""Penalties: weight decay for every coordinate, and perhaps a convex term that is not smooth."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Penalty:
    """``sum(l2 * x**2) / 2``. A subclass adds a term, and overrides all that depends on it."""

    l2: Tensor

    @property
    def smooth(self) -> bool:
        """Whether there is no term. One with a term gets the solvers that allow for kinks."""
        return type(self).term is Penalty.term

    @property
    def separates(self) -> bool:
        """Whether it is a sum over coordinates, and each of its fields has one entry for each."""
        return self.smooth

    def select(self, places: Tensor) -> Penalty:
        """On some of the coordinates, if it :attr:`separates`."""
        return type(self)(*(getattr(self, one.name)[places] for one in fields(self)))

    @property
    def l1(self) -> Tensor | None:
        """The term's slopes, if it is a weighted L1 norm."""
        return None

    @property
    def growth(self) -> Tensor:
        """Slopes of an L1 norm that the term is at least."""
        return torch.zeros_like(self.l2)

    @property
    def free(self) -> Tensor:
        """The coordinates that nothing penalises."""
        return (self.l2 == 0) & (self.growth == 0)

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
        if self.smooth:
            return None
        pieces = self.pieces(point, -subgradient)
        return (subgradient != 0) | (point != 0) if pieces is None else pieces[0] < pieces[1]

    def pieces(self, point: Tensor, direction: Tensor) -> tuple[Tensor, Tensor] | None:
        """If the term is piecewise linear, the ends of the piece that each coordinate moves along.

        A coordinate on a kink has no piece unless it moves: both ends are then the kink.
        """
        return None

    def hvp(self, point: Tensor, vector: Tensor) -> Tensor:
        """The term's own curvature on the point's face."""
        return torch.zeros_like(vector)

    def bend(self, point: Tensor) -> Tensor | None:
        """A diagonal that differs from that curvature in only a few directions, if there is any."""
        return None

    def stop(self, point: Tensor, step: Tensor) -> Tensor:
        """The step, with the parts that pass a kink ended there."""
        return self.project(point + step) - point

    def project(self, point: Tensor) -> Tensor:
        """The nearest point at which the term is finite."""
        return self.prox(point, 0.0)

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
