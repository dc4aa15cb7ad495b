"""One pass over dense rows: predictors, loss and gradient, while each block is in cache."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_reuse._kernels import blocks, simd
from torch_reuse._kernels.elementary import exp
from torch_reuse._kernels.formulas import (
    LOGISTIC,
    POISSON,
    SOFTMAX,
    TAIL,
    logistic,
    poisson,
    terms,
)
from torch_reuse._kernels.jit import compiled, part

# Partial sums in the arithmetic's dtype are moved into float64 after this many rows.
_FLUSH_ROWS = 1024


@part
def _pointwise(kind: int, shape: float, z: Any, y: Any, loss: Any, r: Any, h: Any) -> None:
    simd.prefer_wide()
    if kind == LOGISTIC:  # loops of their own vectorise
        for i in range(len(z)):
            loss[i], r[i], h[i] = logistic(z[i], y[i])
    elif kind == POISSON:
        for i in range(len(z)):
            loss[i], r[i], h[i] = poisson(z[i], y[i])
    else:
        for i in range(len(z)):
            loss[i], r[i], h[i] = terms(kind, z[i], y[i], shape)


@compiled
def pointwise_terms(kind: int, shape: float, z: Any, y: Any, out: Any) -> None:
    """The losses, residuals and curvatures of flat float64 arrays, in the rows of ``out``."""
    _pointwise(kind, shape, z, y, out[0], out[1], out[2])


@part
def _softmax(z: Any, labels: Any, loss: Any, r: Any, h: Any) -> None:
    simd.prefer_wide()
    classes, rows = z.shape
    top, total = h[0], loss[0]
    for i in range(rows):
        top[i], total[i] = z[0, i], 0.0
    for k in range(1, classes):
        for i in range(rows):
            top[i] = z[k, i] if z[k, i] > top[i] else top[i]
    for k in range(classes):
        for i in range(rows):
            below = z[k, i] - top[i]
            r[k, i] = exp(TAIL if below < TAIL else below)
            total[i] += r[k, i]
    for i in range(rows):
        loss[1, i] = math.log(total[i]) + (top[i] - z[np.intp(labels[i]), i])
        total[i] = 1 / total[i]
    for k in range(classes):
        for i in range(rows):
            p = r[k, i] * total[i]
            r[k, i], h[k, i] = p - (labels[i] == k), p * (1 - p)
    for i in range(rows):
        total[i] = 0.0


@part
def _gather(source: Any, first: int, count: int, out: Any) -> None:
    """``out = source[first : first + count].T``. One column serves every output."""
    for k in range(len(out)):
        column = min(k, source.shape[1] - 1)
        for i in range(count):
            out[k, i] = source[first + i, column]


@part
def _sweep(data: Any, model: Any, scratch: Any, scalars: Any, vectors: Any) -> None:
    (x, y, weight, offset), (shift, shifts, w, bias, kind, shape) = data, model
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
        _gather(y, first, count, targets[:1] if kind == SOFTMAX else targets)
        if len(weight):
            _gather(weight, first, count, shares)
        if len(offset):
            _gather(offset, first, count, offsets)
        for k in range(outputs):
            for i in range(rows):
                z[k, i] = margins[k, i] + (bias[k] + offsets[k, i])
        if kind == SOFTMAX:
            _softmax(z, targets[0], loss, r, h)
        for k in range(outputs):
            if kind != SOFTMAX:
                _pointwise(kind, shape, z[k], targets[k], loss[k], r[k], h[k])
            total = magnitude = residual = curvature = 0.0
            for i in range(count):
                narrow_r[k, i], narrow_h[k, i] = shares[k, i] * r[k, i], shares[k, i] * h[k, i]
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
        model: the shift, whether to subtract it, the weights, the bias, and the loss's kind and
            shape.
        work: padded zeros: a row for each of ``vectors``' rows, then room for one block.
    """
    depth, outputs, _ = vectors.shape
    partial, room = work[: depth * outputs], work[depth * outputs :]
    narrow, wide = np.zeros((3, outputs, len(room)), work.dtype), np.zeros((7, outputs, len(room)))
    wide[2].fill(1.0)
    _sweep(data, model, (room, partial, narrow, wide), scalars, vectors)
