"""What the solver needs from a loss, as a function of the raw predictor."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_reuse._data.devices import wide_dtype
from torch_reuse._kernels.formulas import KernelForm
from torch_reuse._losses.softmax_hessian import SoftmaxForm

# The loss that stands for each type of criterion.
CLOSED_FORMS: dict[type, Any] = {}


# A class that no row has gets this share of a bias-only model, whose bias then stays near -32.
ABSENT_SHARE = 1e-14


class Derivatives(NamedTuple):
    """Weighted sums over rows, and per-element derivatives with the weights folded in."""

    total: Tensor
    magnitude: Tensor  # the sum of absolute losses, which sets the rounding error
    residual: Tensor
    curvature: Tensor | None  # the diagonal of each row's Hessian


class Loss(ABC):
    """Predictors ``z`` have shape (rows, outputs); row weights are None or have shape (rows,).

    ``class Mine(Loss, criterion=SomeLoss)`` is used for that criterion, through a class method
    ``of(criterion, output)``, which returns None for options that it cannot honour.

    Attributes:
        averages: whether the objective divides the total by the summed :meth:`mass`.
        convex: whether it is known to be convex.
        quadratic: whether its curvature is constant.
        smoothness: a bound on the curvature, if one is known.
        classifies: whether the loss tends to 0 along a ray that separates the classes.
        separates: whether it is a convex sum of a term for each output, as :meth:`select` and
            :meth:`elements` need. Its weights may then have shape (rows, outputs).
        pools: whether :meth:`pooled` gives one row.
        shift_invariant: whether adding one number to all outputs changes nothing.
        ignore_index: the label of rows that do not count, if there is one.
        domain: the legal targets, in words.
        dtype: the precision it is evaluated in, if that is not the caller's choice.
    """

    averages = True
    convex = False
    quadratic = False
    smoothness: float | None = None
    classifies = False
    shift_invariant = False
    separates = pools = False
    ignore_index: int | None = None
    domain = "finite"
    dtype: torch.dtype | None = None

    def __init_subclass__(cls, criterion: type | None = None) -> None:
        if criterion is not None:
            CLOSED_FORMS[criterion] = cls

    @property
    def couples(self) -> bool:
        """Whether one output's residual depends on the others."""
        return self.shift_invariant

    def without_shift(self, values: Tensor, dim: int = -1) -> Tensor:
        """Values with one entry an output along ``dim``, less the part that the loss ignores."""
        return values - values.mean(dim, keepdim=True) if self.shift_invariant else values

    def independent_sets(self, outputs: int) -> int:
        """Into how many sets of equal size the outputs fall that do not affect each other."""
        return 1 if self.couples else outputs

    @abstractmethod
    def encode(self, targets: Tensor) -> Tensor:
        """Targets in the shape the other methods expect. Raises if they cannot match."""

    def invalid(self, targets: Tensor) -> Tensor:
        """Which elements of the user's targets lie outside the domain."""
        return ~torch.isfinite(targets)

    def accepts(self, targets: Tensor) -> bool:
        return not self.invalid(targets).any()

    def row_mass(self, y: Tensor) -> Tensor | float:
        """What each row adds to the denominator of the mean."""
        return 1.0

    def mass(self, y: Tensor, weight: Tensor | None) -> Tensor | float:
        each = self.row_mass(y)
        if weight is not None:
            return (each * (weight if weight.ndim == 1 else weight.mean(1))).sum()
        return each.sum() if isinstance(each, Tensor) else each * len(y)

    @abstractmethod
    def derivatives(
        self, z: Tensor, y: Tensor, weight: Tensor | None, curvature: bool = False
    ) -> Derivatives: ...

    def select(self, outputs: Tensor) -> Loss:
        """The terms of these outputs alone. A mean still divides by all the outputs."""
        raise NotImplementedError

    def elements(
        self, z: Tensor, y: Tensor, weight: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each element's weighted loss, residual and curvature, in the dtype of ``z``."""
        raise NotImplementedError

    def pooled(self, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """As few rows as have the same loss as these at any one predictor."""
        return y, weight

    def is_extreme(self, y: Tensor) -> Tensor:
        """Which targets have their least loss at an infinite predictor."""
        return torch.zeros_like(y, dtype=torch.bool)

    def best_constant(self, y: Tensor, weight: Tensor | None) -> Tensor | None:
        """About the predictors, alike in all rows, of least loss. They are finite."""
        return None

    def total(self, z: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        return self.derivatives(z, y, weight).total

    def hessian(
        self, z: Tensor, y: Tensor, weight: Tensor | None, diagonal: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Multiplication of a change in ``z`` by the rows' Hessians."""
        form = self.softmax_form(z, y, weight)
        return form.hessian().multiplier() if form else lambda change: diagonal * change

    def at_constant(self, z: Tensor, y: Tensor, weight: Tensor | None) -> Tensor | None:
        """``Objective.constant_terms`` for one ``z`` in all rows, if there is a shortcut."""
        return None

    def constant_curvature(self, z: Tensor, diagonal: Tensor) -> Tensor:
        """What to divide by for a Newton step in a constant that is added to each output."""
        # Under a softmax, p in place of p(1 - p) makes that step exact.
        return diagonal / (1 - z.softmax(1)).clamp(min=1e-12) if self.shift_invariant else diagonal

    def softmax_form(self, z: Tensor, y: Tensor, weight: Tensor | None) -> SoftmaxForm | None:
        """None unless the loss is a softmax's."""
        return None

    def infimum(self, y: Tensor, weight: Tensor | None) -> Tensor:
        """The total if every row had its best predictor, or a lower bound on that."""
        return wide_sum(torch.full((), -math.inf, device=y.device))

    def kernel_form(
        self, y: Tensor, weight: Tensor | None, differences: bool = False
    ) -> KernelForm | None:
        """None if kernels cannot compute it. ``differences`` if only those of residuals count."""
        return None


def per_output(criterion: Any, name: str, output: Tensor) -> Tensor | None:
    """One of the criterion's weights, as one number an output."""
    values = getattr(criterion, name)
    if values is None:
        return None
    try:
        values = values.detach().expand(1, *output.shape[1:]).reshape(-1)
    except RuntimeError:
        raise ValueError(
            f"the criterion's {name} has shape {tuple(values.shape)}, but needs one number for "
            f"each of the {output[0].numel()} outputs. For row weights, yield batches of "
            "(inputs, targets, weight)"
        ) from None
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"the criterion's {name} must be finite and at least 0")
    return values.to(output.device, wide_dtype(output.device))


def wide_sum(values: Tensor) -> Tensor:
    return values.sum(dtype=wide_dtype(values.device))
