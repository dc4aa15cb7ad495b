"""Sparse rows stored by columns, and coordinate descent on the Gram matrix that they imply.

A matrix is its column starts, rows and values.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_reuse._kernels.jit import compiled


@compiled
def transpose(x: Any, ends: Any, rows: Any, values: Any) -> None:
    """From compressed rows. ``ends`` comes in with where each column starts."""
    starts, columns, entries = x
    for i in range(len(starts) - 1):
        for entry in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            column = np.uintp(columns[entry])
            place = np.uintp(ends[column])
            rows[place], values[place] = i, entries[entry]
            ends[column] += 1


@compiled
def moments(x: Any, first: int, last: int, r: Any, h: Any, weighted: Any, sums: Any) -> None:
    """Some columns' sums of ``r * x``, ``h * x`` and ``h * x**2``. ``weighted`` gets ``h * x``."""
    starts, rows, values = x
    for j in range(first, last):
        slope = mean = square = 0.0
        for entry in range(np.uintp(starts[j]), np.uintp(starts[j + 1])):
            value, i = np.float64(values[entry]), np.uintp(rows[entry])
            product = weighted[entry] = value * h[i]
            slope, mean, square = slope + value * r[i], mean + product, square + value * product
        sums[0, j], sums[1, j], sums[2, j] = slope, mean, square


@compiled
def sweep(
    x: Any, weighted: Any, working: Any, model: Any, kinks: Any, moved: Any, compliance: float
) -> float:
    """Minimise along each working column in turn, while the bias follows. Gives the fall.

    Args:
        model: each column's slope at the start, sum of ``weighted``, pivot and weight decay.
        kinks: its L1 strength and its bounds.
        moved: the weights, the change in the rows' predictors, the slope that the bias would have
            if it stayed, and how far each column's slope was from level.
        compliance: the inverse of the bias's curvature.
    """
    (starts, rows, values), (w, moves, of_bias, tilts), fall = x, moved, 0.0
    level = of_bias[0]
    for place in range(len(working)):
        j = working[place]
        first, last, slope = np.uintp(starts[j]), np.uintp(starts[j + 1]), 0.0
        for entry in range(first, last):
            slope += weighted[entry] * moves[np.uintp(rows[entry])]
        old, mean, pivot = w[j], model[1, j], model[2, j]
        slope += model[0, j] + model[3, j] * old - mean * level * compliance
        target, limit = old - slope / pivot, kinks[0, j] / pivot
        new = 0.0 if abs(target) <= limit else target - np.copysign(limit, target)
        new = min(max(new, kinks[1, j]), kinks[2, j])
        step = new - old
        tilts[j] = step * pivot
        if step != 0:
            w[j], level = new, level + mean * step
            fall -= step * (slope + step * pivot / 2) + kinks[0, j] * (abs(new) - abs(old))
            for entry in range(first, last):
                moves[np.uintp(rows[entry])] += step * values[entry]
    of_bias[0] = level
    return fall
