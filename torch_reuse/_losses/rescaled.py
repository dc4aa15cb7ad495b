"""A closed-form loss behind a temperature, a fixed shift or a factor."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from torch_reuse._losses.loss import Derivatives, Loss
from torch_reuse._losses.softmax_hessian import SoftmaxForm


class Rescaled(Loss):
    """``factor * inner(scale * z + shift)``, for a positive scale and factor.

    Attributes:
        by_rows: whether a mean divides by the rows, and not by the inner loss's mass.
        whole: a loss that differs from this one by a term of the targets alone, such as their
            entropy. If given, that term is included.
    """

    def __init__(
        self,
        inner: Loss,
        scale: float,
        shift: Tensor,
        factor: float,
        by_rows: bool = False,
        whole: Loss | None = None,
    ) -> None:
        self.inner, self.scale, self.shift, self.factor = inner, scale, shift, factor
        self.by_rows, self.whole, self._bend = by_rows, whole, factor * scale**2
        self.convex, self.quadratic, self.domain = inner.convex, inner.quadratic, inner.domain
        self.classifies = inner.classifies and whole is None
        self.shift_invariant = inner.shift_invariant
        self.separates, self.pools = inner.separates and whole is None, inner.pools
        self.ignore_index = None if by_rows else inner.ignore_index
        self.smoothness = inner.smoothness and inner.smoothness * self._bend

    def encode(self, targets: Tensor) -> Tensor:
        return self.inner.encode(targets)

    def invalid(self, targets: Tensor) -> Tensor:
        return self.inner.invalid(targets)

    def row_mass(self, y: Tensor) -> Tensor | float:
        return 1.0 if self.by_rows else self.inner.row_mass(y)

    def _argument(self, z: Tensor) -> Tensor:
        return torch.add(self.shift.to(z.dtype), z, alpha=self.scale)

    def _of_targets(self, y: Tensor, weight: Tensor | None) -> Tensor | float:
        if self.whole is None:
            return 0.0
        z = (-self.shift / self.scale).expand(len(y), -1)
        inner = self.inner.total(torch.zeros_like(z), y, weight)
        return self.whole.total(z, y, weight) - self.factor * inner

    def derivatives(
        self, z: Tensor, y: Tensor, weight: Tensor | None, curvature: bool = False
    ) -> Derivatives:
        total, size, residual, second = self.inner.derivatives(
            self._argument(z), y, weight, curvature
        )
        return Derivatives(
            self.factor * total + self._of_targets(y, weight),
            self.factor * size,
            self.factor * self.scale * residual,
            None if second is None else self._bend * second,
        )

    def select(self, outputs: Tensor) -> Rescaled:
        selected = copy.copy(self)
        selected.inner, selected.shift = self.inner.select(outputs), self.shift[outputs]
        return selected

    def elements(
        self, z: Tensor, y: Tensor, weight: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        loss, residual, curvature = self.inner.elements(self._argument(z), y, weight)
        return self.factor * loss, self.factor * self.scale * residual, self._bend * curvature

    def pooled(self, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return self.inner.pooled(y, weight)

    def is_extreme(self, y: Tensor) -> Tensor:
        return self.inner.is_extreme(y)

    def best_constant(self, y: Tensor, weight: Tensor | None) -> Tensor | None:
        found = self.inner.best_constant(y, weight)
        return None if found is None else (found - self.shift) / self.scale

    def softmax_form(self, z: Tensor, y: Tensor, weight: Tensor | None) -> SoftmaxForm | None:
        form = self.inner.softmax_form(self._argument(z), y, weight)
        return form and SoftmaxForm(form.logits, self.factor * form.mass, self.scale * form.scale)

    def infimum(self, y: Tensor, weight: Tensor | None) -> Tensor:
        return self.factor * self.inner.infimum(y, weight) + self._of_targets(y, weight)
