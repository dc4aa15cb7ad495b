"""The L1 sub-problem: a quadratic model plus the penalty, minimised face by face."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse.objectives.penalty import Penalty
from torch_reuse.solver.krylov import Operator, conjugate_gradients
from torch_reuse.solver.metric import Metric

_ROUNDS = 40
_NEGLIGIBLE_GAIN = 1e-3


def free_coordinates(point: Tensor, subgradient: Tensor, l1: Tensor) -> Tensor:
    return (point != 0) | (subgradient != 0) | (l1 == 0)


def lasso_step(
    start: Tensor, gradient: Tensor, multiply: Operator, metric: Metric, penalty: Penalty
) -> tuple[Tensor, float]:
    """The step that minimises ``gradient @ s + s @ multiply(s) / 2 + l1``, and the fall in that.

    ``start + step`` is exactly zero wherever the penalty holds a coordinate there.
    """
    l1 = penalty.l1
    assert l1 is not None
    point, gained = start, 0.0
    held = torch.zeros_like(l1, dtype=torch.bool)
    for _ in range(_ROUNDS):
        slope = penalty.least_subgradient(point, gradient)
        free = free_coordinates(point, slope, l1) & ~held
        signs = torch.where(point == 0, -slope.sign(), point.sign()) * (l1 > 0)
        newton, promise = conjugate_gradients(
            lambda v, free=free: multiply(v) * free,  # type: ignore[misc]
            -slope * free,
            metric.restricted(free).solve,
            steps=30,
            reduction=1e-4,
        )
        if promise <= _NEGLIGIBLE_GAIN * gained:
            if not held.any():
                break
            held = torch.zeros_like(held)
            continue
        step, pushed, gain = _projected_search(point, newton, signs, gradient, multiply, penalty)
        point, gradient, gained = point + step, gradient + pushed, gained + gain
        # Coordinates stopped at zero stay there until the rest have settled.
        stopped = (point == 0) & (newton * signs < 0)
        if not stopped.any() and gain <= 0:
            break
        held = held | stopped if stopped.any() else torch.zeros_like(held)
    return point - start, gained


def _projected_search(
    point: Tensor,
    newton: Tensor,
    signs: Tensor,
    gradient: Tensor,
    multiply: Operator,
    penalty: Penalty,
) -> tuple[Tensor, Tensor, float]:
    crossing = (newton * signs < 0) & (point != 0)
    first_kink = float(torch.where(crossing, -point / newton, 1).min().clamp(max=1))
    lengths = [4.0**-k for k in range(6) if 4.0**-k > first_kink]
    for length in [
        *lengths,
        first_kink * (1 + 1e-12),
        *(first_kink * 4.0**-k for k in range(1, 4)),
    ]:
        step = torch.where((point + length * newton) * signs < 0, -point, length * newton)
        pushed = multiply(step)
        gain = -float(step @ (gradient + pushed / 2)) - penalty.l1_change(point, step)
        if gain > 0:
            return step, pushed, gain
    return torch.zeros_like(point), torch.zeros_like(point), 0.0
