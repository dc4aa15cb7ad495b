"""Compiled CPU kernels. Each has a plain torch counterpart that other devices take."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from torch_reuse.objectives.formulas import terms

# Single-precision partial sums are moved into float64 after this many rows.
_FLUSH_ROWS = 256

# Columns of the scalar sums that ``fused_pass`` keeps.
LOSS, MAGNITUDE, RESIDUAL, CURVATURE = range(4)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, keeping NaN and infinity intact."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


@compiled
def fused_pass(
    x: Any,
    y: Any,
    weight: Any,
    offset: Any,
    shift: Any,
    w: Any,
    bias: float,
    kind: int,
    shape: float,
    moments: bool,
    scalars: Any,
    vectors: Any,
) -> None:
    """Add one output's loss and gradient over ``x - shift``, reading each row from memory once.

    ``weight`` and ``offset`` may be empty. ``vectors`` gets the gradient and, with ``moments``,
    the curvature-weighted column sums and sums of squares. Arithmetic is in ``w``'s dtype.
    """
    rows, width = x.shape
    partial = np.zeros((3, width), w.dtype)
    gradient, first, second = partial[0], partial[1], partial[2]
    z, r, h = np.zeros(4), np.zeros(4, w.dtype), np.zeros(4, w.dtype)
    zero = w.dtype.type(0)
    loss_sum = magnitude = residual_sum = curvature_sum = 0.0
    for i in range(0, rows, 4):
        # Four rows at a time share the loads of w. Past the end, the last row repeats unweighted.
        last = rows - 1
        x0, x1, x2, x3 = x[i], x[min(i + 1, last)], x[min(i + 2, last)], x[min(i + 3, last)]
        z0 = z1 = z2 = z3 = zero
        for j in range(width):
            z0 += (x0[j] - shift[j]) * w[j]
            z1 += (x1[j] - shift[j]) * w[j]
            z2 += (x2[j] - shift[j]) * w[j]
            z3 += (x3[j] - shift[j]) * w[j]
        z[0], z[1], z[2], z[3] = z0, z1, z2, z3
        for k in range(4):
            r[k] = h[k] = 0
            if i + k < rows:
                predictor = z[k] + bias + (offset[i + k] if len(offset) else 0.0)
                loss, residual, curvature = terms(kind, predictor, y[i + k], shape)
                share = weight[i + k] if len(weight) else 1.0
                r[k], h[k] = share * residual, share * curvature
                loss_sum += share * loss
                magnitude += share * abs(loss)
                residual_sum += r[k]
                curvature_sum += h[k]
        r0, r1, r2, r3 = r[0], r[1], r[2], r[3]
        for j in range(width):
            c = shift[j]
            gradient[j] += (r0 * (x0[j] - c) + r1 * (x1[j] - c)) + (
                r2 * (x2[j] - c) + r3 * (x3[j] - c)
            )
        if moments:
            h0, h1, h2, h3 = h[0], h[1], h[2], h[3]
            for j in range(width):
                a0, a1, a2, a3 = (
                    x0[j] - shift[j],
                    x1[j] - shift[j],
                    x2[j] - shift[j],
                    x3[j] - shift[j],
                )
                first[j] += h0 * a0 + h1 * a1 + h2 * a2 + h3 * a3
                second[j] += h0 * a0 * a0 + h1 * a1 * a1 + h2 * a2 * a2 + h3 * a3 * a3
        if (i + 4) % _FLUSH_ROWS == 0 or i + 4 >= rows:
            for k in range(3):
                for j in range(width):
                    vectors[k, j] += partial[k, j]
                    partial[k, j] = 0
    scalars[LOSS] += loss_sum
    scalars[MAGNITUDE] += magnitude
    scalars[RESIDUAL] += residual_sum
    scalars[CURVATURE] += curvature_sum


@compiled
def sparse_margins(starts: Any, columns: Any, values: Any, w: Any, out: Any) -> None:
    """``out = X @ w`` for ``w`` of shape (width, outputs)."""
    for i in range(len(starts) - 1):
        for k in range(w.shape[1]):
            total = 0.0
            for entry in range(starts[i], starts[i + 1]):
                total += values[entry] * w[columns[entry], k]
            out[i, k] = total


@compiled
def sparse_correlate(
    starts: Any, columns: Any, values: Any, r: Any, squared: bool, out: Any
) -> None:
    """``out += X.T @ r``, with X's entries squared if asked."""
    for i in range(len(starts) - 1):
        for k in range(r.shape[1]):
            residual = r[i, k]
            for entry in range(starts[i], starts[i + 1]):
                value = np.float64(values[entry])
                out[columns[entry], k] += (value * value if squared else value) * residual
