"""Single-row SVRG steps on a linear model, compiled for the CPU."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_reuse._kernels.jit import compiled
from torch_reuse._kernels.simd import call_formula


@compiled
def single_row_steps(
    x: Any,
    y: Any,
    weight: Any,
    z_anchor: Any,
    order: Any,
    anchor: Any,
    gradient: Any,
    pull: Any,
    l1: Any,
    formula: int,
    parameter: float,
    step: float,
    tail: int,
) -> Any:
    """SVRG steps on the rows in ``order``. Returns the mean move over the last ``tail`` of them.

    ``anchor``, ``gradient``, ``pull`` and ``l1`` have one row an output, and one more column than
    ``x`` if there is a bias. ``pull`` is the curvature of the decay and the proximal term together.
    """
    outputs, size = gradient.shape
    width = x.shape[1]
    move, mean = np.zeros_like(gradient), np.zeros_like(gradient)
    z, now, before = np.zeros(outputs), np.zeros((3, outputs)), np.zeros((3, outputs))
    shrinks = l1.any()
    for count, i in enumerate(order):
        averaged = count + 1 - (len(order) - tail)
        for k in range(outputs):
            total = z_anchor[i, k] + (move[k, width] if size > width else 0.0)
            for j in range(width):
                total += x[i, j] * move[k, j]
            z[k] = total
        call_formula(formula, outputs, 1, parameter, z, y[i], now)
        call_formula(formula, outputs, 1, parameter, z_anchor[i], y[i], before)
        for k in range(outputs):
            scaled = weight[i, k] * (now[1, k] - before[1, k])
            for j in range(size):
                feature = x[i, j] if j < width else 1.0
                move[k, j] -= step * (gradient[k, j] + scaled * feature + pull[k, j] * move[k, j])
            for j in range(size if shrinks else 0):
                point, limit = anchor[k, j] + move[k, j], step * l1[k, j]
                move[k, j] = (point - min(max(point, -limit), limit)) - anchor[k, j]
            # A running mean keeps a constant exactly, and so keeps the zeros that L1 makes.
            for j in range(size if averaged > 0 else 0):
                mean[k, j] += (move[k, j] - mean[k, j]) * (1 / averaged)
    return mean
