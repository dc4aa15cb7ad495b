"""Any criterion that sums or averages over rows, differentiated by autograd."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._data.devices import wide_dtype
from torch_reuse._losses.loss import Derivatives, Loss
from torch_reuse._losses.pointwise import ANY, NON_NEGATIVE, PROBABILITY
from torch_reuse._switches import no_warnings

_PROBE_ROWS = 4
_MOST_CHECKED_ROWS = 4096
_MOST_CURVATURE_PROBES = 64
_DIFFERENCE = 1e-3
# Sizes of predictors at which a symmetry must hold, and how well.
_SCALES, _SYMMETRIC = (0.5, 5, 50, 500), 1e-10
Link = Callable[[Tensor], Tensor]

_DOMAINS = {nn.PoissonNLLLoss: NON_NEGATIVE, nn.BCELoss: PROBABILITY}


class AutogradLoss(Loss):
    """Learns from a few made-up rows how the criterion wants its arguments and how it reduces.

    ``output`` is a few rows of the predictor. ``tail`` makes the criterion's input of it.
    """

    def __init__(
        self, criterion: Any, output: Tensor, targets: Tensor, tail: Link | None = None
    ) -> None:
        self._function, self._tail, self.outputs = criterion, tail, output[0].numel()
        output = output if tail is None else tail(output)
        self._shape = output.shape[1:]
        self.domain, self._legal = _DOMAINS.get(type(criterion), ANY)
        # These two divide by their targets' weights, so batch means do not average.
        self._by_label = type(criterion) in (nn.NLLLoss, nn.CrossEntropyLoss) and (
            not targets.is_floating_point()
        )
        if self._by_label:
            self._function = copy.copy(criterion)
            self._function.reduction = "sum"
            self.domain = f"class labels from 0 to {output.shape[1] - 1}"
            self.ignore_index = criterion.ignore_index
        self._calibrate(output, targets)
        self.averages = criterion.reduction == "mean" if self._by_label else self.takes_mean
        self._separable = self.outputs == 1

    @property
    def couples(self) -> bool:
        return not self._separable

    def find_symmetries(self, targets: Tensor) -> None:
        """Learn what lets the solver treat it like a softmax, or like a pointwise loss."""
        if self.outputs == 1 or torch.finfo(self.dtype).eps > _SYMMETRIC:  # type: ignore[arg-type]
            return
        y = torch.cat([self._probe[1].to(targets), targets])
        z = self._made_up(len(y), y.device).to(self.dtype) - 0.5
        first = torch.zeros_like(z).index_fill_(1, y.new_zeros(1, dtype=torch.int64), 1)
        shifts, couplings = [], []
        with suppress(RuntimeError, ValueError, IndexError):  # bad targets are reported later
            for scale in _SCALES:
                _, residual, multiply = self._linearised(scale * z, y, None, True)
                column = multiply(first).nan_to_num(0, 0, 0)
                residual = residual.nan_to_num(0, 0, 0)
                shifts.append((residual.sum(1).abs().max(), residual.abs().max()))
                couplings.append((column[:, 1:].abs().max(), column.abs().max()))
            self.shift_invariant, self._separable = _vanish(shifts), _vanish(couplings)

    def _made_up(self, rows: int, device: torch.device) -> Tensor:
        """Unequal outputs between 0 and 1, where nearly every criterion is defined."""
        steps = torch.arange(rows * self.outputs, device=device)
        return (0.15 + 0.7 * (steps % 1009 * 0.618 % 1)).reshape(rows, -1)

    def _calibrate(self, output: Tensor, targets: Tensor) -> None:
        matches = targets[0].numel() == output[0].numel() and not self._by_label
        z = self._made_up(_PROBE_ROWS, output.device)
        y = targets.to(output.device)[:1].expand(_PROBE_ROWS, *targets.shape[1:])
        if matches:  # equal targets would hide a broadcast
            steps = torch.arange(y.numel(), device=z.device)
            y = (steps % 2 / 2 + 0.25 if y.is_floating_point() else steps % 2).reshape(y.shape)
        elif not y.is_floating_point():  # the first label may be an ignored one
            y = y.clamp(min=0) * (not self._by_label)
        failure: Exception | None = None
        dtypes = dict.fromkeys([wide_dtype(output.device), output.dtype])
        for self.dtype, self._reshapes in itertools.product(dtypes, {matches: 0, False: 0}):
            try:
                if self._learn_reduction(z, y):
                    self._twice_differentiable = self._has_second_derivative()
                    return
            except (RuntimeError, ValueError, IndexError) as error:
                failure = error
        raise ValueError(
            "the criterion must return one number, the mean or the sum of a loss for each row, "
            f"and have no trainable parameters. It did not for outputs {tuple(output.shape)} and "
            f"targets {tuple(targets.shape)}. Check these shapes for a broadcast, and put "
            "penalties in weight_decay or l1"
        ) from failure

    def _learn_reduction(self, z: Tensor, y: Tensor) -> bool:
        # Where the loss is zero, a sum looks like a mean.
        for scale in (1, 30, -30, 1e6):
            with no_warnings, torch.enable_grad():
                whole = self.call(scale * z, y)
                parts = [self.call(scale * z[i : i + 1], y[i : i + 1]) for i in range(len(z))]
            if not isinstance(whole, Tensor) or whole.numel() != 1 or whole.requires_grad:
                return False
            if any(parts):
                break
        summed, slack = float(sum(parts)), 1e-4 * sum(abs(float(part)) for part in parts)
        self.takes_mean, self._probe = abs(float(whole) * len(z) - summed) <= slack, (scale * z, y)
        return self.takes_mean or abs(float(whole) - summed) <= slack

    def _has_second_derivative(self) -> bool:
        z, y = self._probe
        with torch.enable_grad():
            z = z.clone().requires_grad_()
            (residual,) = torch.autograd.grad(self.call(z, y), z, create_graph=True)
            try:
                if residual.requires_grad:
                    torch.autograd.grad(residual.sum(), z, allow_unused=True)
            except RuntimeError:
                return False
        return True

    def _check_adds_up(self, y: Tensor) -> None:
        """Real targets may show what made-up ones do not, such as a division by class weights."""
        z = self._made_up(len(y), y.device)
        rows = torch.arange(len(y), device=y.device) % _PROBE_ROWS
        other_z, other_y = (part[rows] for part in self._probe)
        parts = [float(self.total(*pair, None)) for pair in ((z, y), (other_z, other_y))]
        whole = float(self.total(torch.cat([z, other_z]), torch.cat([y, other_y.to(y)]), None))
        comparable = math.isfinite(whole) and math.isfinite(parts[1])
        if comparable and not abs(whole - sum(parts)) <= 1e-4 * (
            sum(map(abs, parts)) + 1e-3 * len(y)
        ):
            raise ValueError(
                "the criterion must be the mean or the sum of a loss for each row, but its value "
                "depends on which rows share a batch. Make it a sum, or for class weights and "
                "ignored labels use nn.CrossEntropyLoss"
            )

    def call(self, z: Tensor, y: Tensor) -> Tensor:
        z = z.to(self.dtype)
        z = (z if self._tail is None else self._tail(z)).reshape(len(z), *self._shape)
        if self._reshapes:
            y = y.reshape(z.shape)
        return self._function(z, y.to(self.dtype) if self._reshapes or y.is_floating_point() else y)

    def encode(self, targets: Tensor) -> Tensor:
        return targets

    def invalid(self, targets: Tensor) -> Tensor:
        if self._by_label:
            outside = (targets < 0) | (targets >= self._shape[0])
            return outside & (targets != self._function.ignore_index)
        outside = ~(torch.isfinite(targets) & self._legal(targets))
        if not outside.any():
            self._check_adds_up(targets[:_MOST_CHECKED_ROWS].to(self._probe[0].device))
        return outside

    def row_mass(self, y: Tensor) -> Tensor | float:
        if not self._by_label:
            return 1.0
        counted, weight = y != self._function.ignore_index, self._function.weight
        shares = counted if weight is None else counted * weight[y * counted]
        return shares.reshape(len(y), -1).sum(1, dtype=wide_dtype(y.device))

    def total(self, z: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if weight is None:
            value = self.call(z, y).reshape(()).to(wide_dtype(z.device))
            return value * len(z) if self.takes_mean else value
        try:
            each = torch.vmap(self.call)(z[:, None], y[:, None])
        except RuntimeError:  # the criterion branches on its data
            each = torch.stack(
                [self.call(a, b) for a, b in zip(z[:, None], y[:, None], strict=True)]
            )
        return (each.reshape(-1) * weight).sum()

    def _linearised(
        self, z: Tensor, y: Tensor, weight: Tensor | None, twice: bool
    ) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            total = self.total(z, y, weight)
            (residual,) = torch.autograd.grad(
                total, z, create_graph=twice and self._twice_differentiable
            )

        def multiply(change: Tensor) -> Tensor:
            if not self._twice_differentiable:  # a finite difference is good enough for a metric
                tiny = torch.finfo(change.dtype).tiny
                length = _DIFFERENCE / change.abs().amax(1, keepdim=True).clamp(min=tiny**0.5)
                moved = self._linearised(z + length * change, y, weight, False)[1]
                return ((moved - residual) / length).to(z.dtype)
            if not residual.requires_grad:
                return torch.zeros_like(change)
            change = change.to(z.dtype)
            return torch.autograd.grad(residual, z, change, True, materialize_grads=True)[0]

        return total.detach(), residual.detach(), multiply

    def derivatives(
        self, z: Tensor, y: Tensor, weight: Tensor | None, curvature: bool = False
    ) -> Derivatives:
        total, residual, multiply = self._linearised(z, y, weight, curvature)
        diagonal = torch.zeros_like(z) if curvature else None
        if diagonal is not None:
            stride = 1 if self._separable else min(z.shape[1], _MOST_CURVATURE_PROBES)
            for first in range(stride):
                probe = torch.zeros_like(z)
                probe[:, first::stride] = 1
                diagonal += (probe * multiply(probe)).abs()
        return Derivatives(total, total.abs(), residual, diagonal)

    def hessian(
        self, z: Tensor, y: Tensor, weight: Tensor | None, diagonal: Tensor
    ) -> Callable[[Tensor], Tensor]:
        if self._separable:
            return super().hessian(z, y, weight, diagonal)
        return self._linearised(z, y, weight, True)[2]


def _vanish(parts: list[tuple[Tensor, Tensor]]) -> bool:
    """Whether each part is nothing but the rounding of its whole."""
    return parts[0][1].item() > 0 and all(part <= _SYMMETRIC * whole for part, whole in parts)
