"""Preconditioned conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def conjugate_gradients(
    multiply: Operator,
    right: Tensor,
    precondition: Operator,
    steps: int,
    reduction: float,
    enough: Callable[[float, float], bool] = lambda product, growth: False,
) -> tuple[Tensor, float]:
    """Approach the ``x`` with ``multiply(x) = right``. Also gives ``right @ x``, which only grows.

    Stops when the squared preconditioned residual has shrunk by ``reduction``, or the product and
    its latest growth are ``enough``.
    """
    solution, residual, energy = torch.zeros_like(right), right, 0.0
    direction = precondition(residual)
    sizes = [residual @ direction]
    for step in range(steps):
        # The step is taken on trust, so that the host waits for the device only once.
        product = multiply(direction)
        present, along = sizes[-1], direction @ product
        if step < steps - 1:
            residual = residual.addcmul(product, present / along, value=-1)
            preconditioned = precondition(residual)
            sizes.append(residual @ preconditioned)
        curvature, initial, size, left = torch.stack([along, sizes[0], present, sizes[-1]]).tolist()
        if not (curvature > 0 and size > 0):
            return (direction, size) if step == 0 else (solution, energy)
        length = size / curvature
        solution, energy = solution.add(direction, alpha=length), energy + length * size
        if enough(energy, length * size) or step == steps - 1 or left <= reduction * initial:
            break
        direction = preconditioned.add(direction, alpha=left / size)
    return solution, energy
