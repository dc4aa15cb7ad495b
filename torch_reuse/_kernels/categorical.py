"""Products with rows of a few numbers and a few codes, summed in float64.

A code is the index of the feature that is 1. Arrays indexed by codes have one spare entry at the
end, for the code that means "none". Codes are made unsigned, which spares numba a check of each.

Throughout, ``x`` is the numbers, the codes, and a shift to subtract from the numbers. Weights and
sums hold an entry for each numeric column, then one for each code.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_reuse._kernels.fused import loss_step
from torch_reuse._kernels.jit import compiled, part

# The rows' predictors and derivatives then stay in the first-level cache.
BLOCK_ROWS = 256


@part
def _margins(numbers: Any, codes: Any, shift: Any, w: Any, out: Any) -> None:
    effects = w[len(shift) :]
    for i in range(len(codes)):
        total = 0.0
        for j in range(len(shift)):
            total += (numbers[i, j] - shift[j]) * w[j]
        for j in range(codes.shape[1]):
            total += effects[np.uintp(codes[i, j])]
        out[i] = total


@part
def _correlate(numbers: Any, codes: Any, shift: Any, r: Any, sums: Any, squares: Any) -> None:
    """Unless ``squares`` is empty, it gets the sums of the numbers' squares."""
    effects = sums[len(shift) :]
    for i in range(len(codes)):
        factor = r[i]
        for j in range(len(shift)):
            sums[j] += (numbers[i, j] - shift[j]) * factor
        for j in range(len(squares)):
            squares[j] += (numbers[i, j] - shift[j]) ** 2 * factor
        for j in range(codes.shape[1]):
            effects[np.uintp(codes[i, j])] += factor


@compiled
def margins(x: Any, w: Any, out: Any, first: int) -> None:
    """``out[k, first:] = x @ w[k]``."""
    for k in range(len(w)):
        _margins(*x, w[k], out[k, first:])


@compiled
def correlate(x: Any, r: Any, first: int, sums: Any, squares: Any) -> None:
    """``sums[k] += r[k, first:] @ x``."""
    for k in range(len(r)):
        _correlate(*x, r[k, first:], sums[k], squares[k])


@compiled
def fused_pass(x: Any, w: Any, step: Any, sums: Any, squares: Any) -> None:
    """``sums[0]`` gets the gradient, and any ``sums[1]`` the columns under the curvature."""
    numbers, codes, shift = x
    block = np.zeros((3, len(w), BLOCK_ROWS))
    for first in range(0, len(codes), BLOCK_ROWS):
        rows = numbers[first : first + BLOCK_ROWS], codes[first : first + BLOCK_ROWS], shift
        for k in range(len(w)):
            _margins(*rows, w[k], block[2, k])
        loss_step(step, first, len(rows[1]), block)
        for level in range(len(sums)):
            for k in range(len(w)):
                _correlate(*rows, block[level, k], sums[level, k], squares[k, : level * len(shift)])


@compiled
def level_moments(x: Any, weights: Any, pairs: Any, cross: Any) -> None:
    """Add each row's weight to its pairs of codes, once a pair, and its numbers to its codes."""
    numbers, codes, shift = x
    for i in range(len(codes)):
        weight = weights[i]
        for j in range(codes.shape[1]):
            code = np.uintp(codes[i, j])
            for other in range(j + 1):
                pairs[code, np.uintp(codes[i, other])] += weight
            for other in range(len(shift)):
                cross[code, other] += weight * (numbers[i, other] - shift[other])
