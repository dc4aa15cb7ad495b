"""``CrossEntropyLoss`` with all its options, in closed form."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse import _kernels
from torch_reuse._data.devices import wide_dtype
from torch_reuse._kernels import formulas, softmax
from torch_reuse._kernels.formulas import KernelForm
from torch_reuse._losses.loss import ABSENT_SHARE, Derivatives, Loss, per_output, wide_sum
from torch_reuse._losses.softmax_hessian import SoftmaxForm, exponentials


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
        self._smoothing, self.ignore_index = smoothing, ignore_index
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
        outside = ((y < 0) | (y >= self.classes)) & (y != self.ignore_index)
        return outside | (y != targets.reshape(-1))

    def row_mass(self, y: Tensor) -> Tensor | float:
        if y.ndim == 2:
            return 1.0
        counted = y != self.ignore_index
        return counted if self._weight is None else counted * self._weight[y * counted]

    def _is_hard(self, y: Tensor) -> bool:
        """Whether each row's whole mass lies on one class."""
        return y.ndim == 1 and not self._smoothing

    def _mass(self, y: Tensor, weight: Tensor | None) -> Tensor:
        """Each row's ``sum(t)``, as a column."""
        if not self._is_hard(y):
            return self._wide_targets(y, weight).sum(1, keepdim=True)
        mass = torch.as_tensor(self.row_mass(y), device=y.device)
        return (mass if weight is None else mass * weight)[:, None]

    def _wide_targets(self, y: Tensor, weight: Tensor | None) -> Tensor:
        like = y.new_empty((len(y), self.classes), dtype=wide_dtype(y.device))
        return self.soft_targets(y, weight, like)

    def kernel_form(
        self, y: Tensor, weight: Tensor | None, differences: bool = False
    ) -> KernelForm | None:
        if not (differences or self._is_hard(y)):
            return None
        mass = self._mass(y, weight)
        if differences:
            return KernelForm(formulas.probabilities().address, 0.0, torch.zeros_like(mass), mass)
        return KernelForm(None, 0.0, y[:, None].clamp(0, self.classes - 1), mass)

    def softmax_form(self, z: Tensor, y: Tensor, weight: Tensor | None) -> SoftmaxForm:
        return SoftmaxForm(z, self._mass(y, weight))

    def infimum(self, y: Tensor, weight: Tensor | None) -> Tensor:
        if self._is_hard(y):
            return wide_sum(y[:0])
        t = self._wide_targets(y, weight)
        return torch.special.entr(t).sum() - torch.special.entr(t.sum(1)).sum()

    def soft_targets(self, y: Tensor, weight: Tensor | None, like: Tensor) -> Tensor:
        if y.ndim == 2:
            share = like.new_ones(()) if weight is None else weight.to(like.dtype)[:, None]
            t = y.to(like.dtype) * share
        else:
            counted = torch.as_tensor(y != self.ignore_index)
            share = (counted if weight is None else counted * weight).to(like.dtype)[:, None]
            t = torch.zeros_like(like).scatter_(1, (y * counted)[:, None], share)
        if self._smoothing:
            t = (1 - self._smoothing) * t + self._smoothing / self.classes * share
        return t if self._weight is None else t * self._weight.to(like.dtype)

    def derivatives(
        self, z: Tensor, y: Tensor, weight: Tensor | None, curvature: bool = False
    ) -> Derivatives:
        hard = self.kernel_form(y, weight)
        if hard and z.dtype.itemsize >= 4 and _kernels.worthwhile(z.device):
            total, stack = softmax.evaluate(z, hard.targets, hard.weights, curvature)
            return Derivatives(total, total, stack[0], stack[1] if curvature else None)
        below = z - z.amax(1, keepdim=True)
        terms = exponentials(below)
        # The largest term is 1. Summing the rest apart keeps 1 - p accurate where p is nearly 1.
        rest = terms.frac().sum(1, keepdim=True) + (terms.floor().sum(1, keepdim=True) - 1)
        whole, log_sum = 1 + rest, rest.log1p()
        others, p = torch.rsub(terms, 1).add_(rest).div_(whole), terms.div_(whole)
        if hard:
            mass, labels = hard.weights.to(z.dtype), hard.targets
            total = wide_sum(mass * (log_sum - below.gather(1, labels)))
            expected = p.mul_(mass)
            residual = expected.scatter(1, labels, -mass * others.gather(1, labels))
        else:
            t = self.soft_targets(y, weight, z)
            mass, total = t.sum(1, keepdim=True), wide_sum((t * (log_sum - below)).sum(1))
            residual, expected = (mass - t).mul_(p).addcmul_(t, others, value=-1), p * mass
        return Derivatives(total, total, residual, others.mul_(expected) if curvature else None)

    def total(self, z: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if not (hard := self.kernel_form(y, weight)):
            return super().total(z, y, weight)
        # Not targets.T: with an index of those strides, torch 2.4 gathers the wrong entries.
        losses = -z.T.log_softmax(0).gather(0, hard.targets[:, 0][None])[0]
        return wide_sum((losses * hard.weights[:, 0]).where(hard.weights[:, 0] > 0, 0))

    def best_constant(self, y: Tensor, weight: Tensor | None) -> Tensor:
        origin = torch.zeros(self.classes, dtype=wide_dtype(y.device), device=y.device)
        if (sums := self.at_constant(origin, y, weight)) is None:
            observed = self._wide_targets(y, weight).sum(0)
        else:
            observed = sums[1 + self.classes :] - sums[1 : 1 + self.classes]
        return self.without_shift((observed / observed.sum()).clamp(min=ABSENT_SHARE).log())

    def at_constant(self, z: Tensor, y: Tensor, weight: Tensor | None) -> Tensor | None:
        if (hard := self.kernel_form(y, weight)) is None:
            return None
        # Unlike index_add_, this adds in a fixed order on CUDA.
        labels, masses = hard.targets[:, 0], hard.weights[:, 0].to(z.dtype)
        observed = torch.zeros_like(z).index_put_((labels,), masses, accumulate=True)
        log_p = z.log_softmax(0)
        expected = log_p.exp().mul_(observed.sum())
        return torch.cat([-(observed @ log_p)[None], expected - observed, expected])
