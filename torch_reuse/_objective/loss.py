"""What the solver needs from a loss, as a function of the raw predictor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_reuse._data.devices import wide_dtype


class Derivatives(NamedTuple):
    """Weighted sums over rows, and per-element derivatives with the weights folded in."""

    total: Tensor
    magnitude: Tensor  # the sum of absolute losses, which sets the rounding error
    residual: Tensor
    curvature: Tensor | None  # the diagonal of each row's Hessian


class Loss(ABC):
    """Predictors ``z`` have shape (rows, outputs); row weights are None or have shape (rows,).

    Attributes:
        averages: whether the objective divides the total by the summed :meth:`mass`.
        convex: whether it is known to be convex.
        smoothness: a bound on the curvature, if one is known.
        classifies: whether the loss tends to 0 along a ray that separates the classes.
        shift_invariant: whether adding one number to all outputs changes nothing.
        domain: the legal targets, in words.
        dtype: the precision it is evaluated in, if that is not the caller's choice.
    """

    averages = True
    convex = False
    smoothness: float | None = None
    classifies = False
    shift_invariant = False
    domain = "finite"
    dtype: torch.dtype | None = None

    @abstractmethod
    def encode(self, targets: Tensor) -> Tensor:
        """Targets in the shape the other methods expect. Raises if they cannot match."""

    def invalid(self, targets: Tensor) -> Tensor:
        """Which elements of the user's targets lie outside the domain."""
        return ~torch.isfinite(targets)

    def row_mass(self, y: Tensor) -> Tensor | float:
        """What each row adds to the denominator of the mean."""
        return 1.0

    def mass(self, y: Tensor, weight: Tensor | None) -> Tensor | float:
        each = self.row_mass(y)
        if weight is not None:
            return (weight * each).sum()
        return each.sum() if isinstance(each, Tensor) else each * len(y)

    @abstractmethod
    def derivatives(
        self, z: Tensor, y: Tensor, weight: Tensor | None, curvature: bool = False
    ) -> Derivatives: ...

    def total(self, z: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        return self.derivatives(z, y, weight).total

    def hessian(
        self, z: Tensor, y: Tensor, weight: Tensor | None, diagonal: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Multiplication of a change in ``z`` by the rows' Hessians."""
        return lambda change: diagonal * change


def wide_sum(values: Tensor) -> Tensor:
    return values.sum(dtype=wide_dtype(values.device))
