"""One pass over dense rows: predictors, loss and gradient, while each block is in cache."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_reuse._kernels import blocks, simd
from torch_reuse._kernels.jit import compiled, inlined, part

# Partial sums in the arithmetic's dtype are moved into float64 after this many rows.
_FLUSH_ROWS = 1024
# Smaller factors of float32 products become 0, since arithmetic on denormals is slow.
NEARLY_DENORMAL = 1e-35


@inlined
def _flushed(value: float, like: Any) -> float:
    return 0.0 if simd.item_bytes(like) == 4 and abs(value) < NEARLY_DENORMAL else value


@part
def _gather(source: Any, first: int, count: int, out: Any) -> None:
    """``out = source[first : first + count].T``. One column serves every output."""
    for k in range(len(out)):
        column = min(k, source.shape[1] - 1)
        for i in range(count):
            out[k, i] = source[first + i, column]


@part
def _sweep(data: Any, model: Any, scratch: Any, scalars: Any, vectors: Any) -> None:
    (x, y, weight, offset), (shift, shifts, w, bias, formula, parameter) = data, model
    room, partial, narrow, wide = scratch
    simd.prefer_wide()
    (depth, outputs, width), rows = vectors.shape, len(room)
    narrow_r, narrow_h, margins = narrow[0], narrow[1], narrow[2]
    z, targets, shares, offsets = wide[0], wide[1], wide[2], wide[3]
    loss, r, h = wide[4], wide[5], wide[6]
    size, stride, plain = w.itemsize, narrow.strides[1], min(depth, 2) * outputs
    for first in range(0, len(x), rows):
        count = min(rows, len(x) - first)
        start, end = blocks.upcoming(x, first, rows)
        middle = (start + end) // 2
        block = blocks.take_block(x, first, shift, shifts or blocks.worth_copying(outputs), room)
        blocks.margins(block, count, width, w, (simd.address_of(margins), stride), (start, middle))
        _gather(y, first, count, targets[: y.shape[1]])
        if len(weight):
            _gather(weight, first, count, shares)
        if len(offset):
            _gather(offset, first, count, offsets)
        for k in range(outputs):
            for i in range(rows):
                z[k, i] = margins[k, i] + (bias[k] + offsets[k, i])
        simd.call_formula(formula, outputs, rows, parameter, z, targets, loss)
        for k in range(outputs):
            total = magnitude = residual = curvature = 0.0
            for i in range(count):
                narrow_r[k, i] = _flushed(shares[k, i] * r[k, i], w)
                narrow_h[k, i] = _flushed(shares[k, i] * h[k, i], w)
                total += shares[k, i] * loss[k, i]
                magnitude += shares[k, i] * abs(loss[k, i])
                residual += narrow_r[k, i]
                curvature += narrow_h[k, i]
            scalars[0, k] += total
            scalars[1, k] += magnitude
            scalars[2, k] += residual
            scalars[3, k] += curvature
        # The curvatures lie right after the residuals, so one product serves both.
        factors = simd.address_of(narrow_r), stride, size
        blocks.correlate(block, count, width, factors, partial[:plain], False, (middle, end))
        if depth > 1:
            factors = simd.address_of(narrow_h), stride, size
            blocks.correlate(block, count, width, factors, partial[plain:], True, (end, end))
        if (first + rows) % _FLUSH_ROWS == 0 or first + rows >= len(x):
            for level in range(depth):
                for k in range(outputs):
                    for j in range(width):
                        vectors[level, k, j] += partial[level * outputs + k, j]
                        partial[level * outputs + k, j] = 0


@compiled
def fused_pass(data: Any, model: Any, work: Any, scalars: Any, vectors: Any) -> None:
    """Add up the loss and its derivatives over the rows of ``x - shift``.

    Products are in the weights' dtype and the rest in float64. For each output, ``scalars`` gets
    the sums of the loss, its size, the residual and the curvature. ``vectors`` gets the gradient
    and, if it has room, the curvature-weighted sums of the columns and of their squares.

    Args:
        data: x, the targets, the weights and the offsets. The last two may have no rows.
        model: the shift, whether to subtract it, the weights, the bias, and the address of the
            loss's compiled formula with its parameter.
        work: padded zeros: a row for each of ``vectors``' rows, then room for one block.
    """
    depth, outputs, _ = vectors.shape
    partial, room = work[: depth * outputs], work[depth * outputs :]
    narrow, wide = np.zeros((3, outputs, len(room)), work.dtype), np.zeros((7, outputs, len(room)))
    wide[2].fill(1.0)
    _sweep(data, model, (room, partial, narrow, wide), scalars, vectors)
