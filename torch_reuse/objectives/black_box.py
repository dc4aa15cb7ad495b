"""Any criterion that sums or averages over rows, differentiated by autograd."""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse.data.devices import wide_dtype
from torch_reuse.objectives.loss import Derivatives, Loss
from torch_reuse.objectives.pointwise import ANY, NON_NEGATIVE, PROBABILITY

_PROBE_ROWS = 4
_MOST_CURVATURE_PROBES = 64
_DOMAINS = {nn.PoissonNLLLoss: NON_NEGATIVE, nn.BCELoss: PROBABILITY}


class BlackBox(Loss):
    """Learns from a few made-up rows how the criterion wants its arguments and how it reduces."""

    def __init__(self, criterion: Any, output: Tensor, targets: Tensor) -> None:
        self._function = criterion
        self._tail = output.shape[1:]
        self.domain, self._legal = _DOMAINS.get(type(criterion), ANY)
        # These two divide by their targets' weights, so batch means do not average.
        self._by_label = type(criterion) in (nn.NLLLoss, nn.CrossEntropyLoss) and (
            not targets.is_floating_point()
        )
        if self._by_label:
            self._function = copy.copy(criterion)
            self._function.reduction = "sum"
            self.domain = f"class labels from 0 to {output.shape[1] - 1}"
        self._calibrate(output, targets)
        self.averages = criterion.reduction == "mean" if self._by_label else self._takes_mean

    def _calibrate(self, output: Tensor, targets: Tensor) -> None:
        matches = targets[0].numel() == output[0].numel() and not self._by_label
        steps = torch.arange(_PROBE_ROWS * output[0].numel(), device=output.device)
        z = (0.15 + 0.7 * (steps * 0.618 % 1)).reshape(_PROBE_ROWS, -1)
        y = targets.to(output.device)[:1].expand(_PROBE_ROWS, *targets.shape[1:])
        if matches:  # equal targets would hide a broadcast
            y = (steps % 2 / 2 + 0.25 if y.is_floating_point() else steps % 2).reshape(y.shape)
        elif self._by_label:
            y = torch.zeros_like(y)
        failure: Exception | None = None
        dtypes = dict.fromkeys([wide_dtype(output.device), output.dtype])
        for self.dtype, self._reshapes in itertools.product(dtypes, {matches: 0, False: 0}):
            try:
                if self._reduces_by_row(z, self.encode(y)):
                    return
            except (RuntimeError, ValueError, IndexError) as error:
                failure = error
        raise ValueError(
            "the criterion must return one number, the mean or the sum of a loss for each row, "
            f"and have no trainable parameters. It did not for outputs {tuple(output.shape)} and "
            f"targets {tuple(targets.shape)}. Check these shapes for a broadcast, and put "
            "penalties in weight_decay or l1"
        ) from failure

    def _reduces_by_row(self, z: Tensor, y: Tensor) -> bool:
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.simplefilter("ignore")
            whole = self._call(z, y)
            parts = [self._call(z[i : i + 1], y[i : i + 1]) for i in range(len(z))]
        if not isinstance(whole, Tensor) or whole.numel() != 1 or whole.requires_grad:
            return False
        summed, slack = float(sum(parts)), 1e-4 * sum(abs(float(part)) for part in parts)
        self._takes_mean = abs(float(whole) * len(z) - summed) <= slack
        return self._takes_mean or abs(float(whole) - summed) <= slack

    def _call(self, z: Tensor, y: Tensor) -> Tensor:
        z = z.to(self.dtype).reshape(len(z), *self._tail)
        if self._reshapes:
            y = y.reshape(z.shape)
        return self._function(z, y.to(self.dtype) if self._reshapes or y.is_floating_point() else y)

    def encode(self, targets: Tensor) -> Tensor:
        return targets

    def invalid(self, targets: Tensor) -> Tensor:
        if self._by_label:
            outside = (targets < 0) | (targets >= self._tail[0])
            return outside & (targets != self._function.ignore_index)
        return ~(torch.isfinite(targets) & self._legal(targets))

    def row_mass(self, y: Tensor) -> Tensor | float:
        if not self._by_label:
            return 1.0
        counted, weight = y != self._function.ignore_index, self._function.weight
        shares = counted if weight is None else counted * weight[y * counted]
        return shares.reshape(len(y), -1).sum(1, dtype=wide_dtype(y.device))

    def total(self, z: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if weight is None:
            value = self._call(z, y).reshape(()).to(wide_dtype(z.device))
            return value * len(z) if self._takes_mean else value
        try:
            each = torch.vmap(self._call)(z[:, None], y[:, None])
        except RuntimeError:  # the criterion branches on its data
            each = torch.stack(
                [self._call(a, b) for a, b in zip(z[:, None], y[:, None], strict=True)]
            )
        return (each.reshape(-1) * weight).sum()

    def _linearised(
        self, z: Tensor, y: Tensor, weight: Tensor | None, twice: bool
    ) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            total = self.total(z, y, weight)
            (residual,) = torch.autograd.grad(total, z, create_graph=twice)

        def multiply(change: Tensor) -> Tensor:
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
            stride = min(z.shape[1], _MOST_CURVATURE_PROBES)
            for first in range(stride):
                probe = torch.zeros_like(z)
                probe[:, first::stride] = 1
                diagonal += (probe * multiply(probe)).abs()
        return Derivatives(total, total.abs(), residual, diagonal)

    def hessian(
        self, z: Tensor, y: Tensor, weight: Tensor | None, diagonal: Tensor
    ) -> Callable[[Tensor], Tensor]:
        if z.shape[1] == 1:
            return super().hessian(z, y, weight, diagonal)
        return self._linearised(z, y, weight, True)[2]
