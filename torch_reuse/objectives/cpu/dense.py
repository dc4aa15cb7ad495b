"""One pass over dense rows: predictors, loss and gradient, while each block is in cache."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_reuse._jit import compiled, inlined, part
from torch_reuse.objectives.cpu import simd
from torch_reuse.objectives.cpu.elementary import exp
from torch_reuse.objectives.formulas import (
    LOGISTIC,
    POISSON,
    SOFTMAX,
    TAIL,
    logistic,
    poisson,
    terms,
)

# Rows of weights and sums are padded with zeros to a multiple of four vectors.
PADDING_BYTES = 4 * simd.VECTOR_BYTES
# Partial sums in the arithmetic's dtype are moved into float64 after this many rows.
_FLUSH_ROWS = 512


@inlined
def _load_four(array: Any, index: int, stride: int) -> Any:
    return (
        simd.load(array, index, array),
        simd.load(array, index + stride, array),
        simd.load(array, index + 2 * stride, array),
        simd.load(array, index + 3 * stride, array),
    )


@inlined
def _store_four(array: Any, index: int, stride: int, four: Any) -> None:
    simd.store(array, index, four[0])
    simd.store(array, index + stride, four[1])
    simd.store(array, index + 2 * stride, four[2])
    simd.store(array, index + 3 * stride, four[3])


@inlined
def _add_products(sums: Any, four: Any, factor: Any) -> Any:
    return (
        simd.multiply_add(four[0], factor, sums[0]),
        simd.multiply_add(four[1], factor, sums[1]),
        simd.multiply_add(four[2], factor, sums[2]),
        simd.multiply_add(four[3], factor, sums[3]),
    )


@compiled
def _aligned_zeros(rows: int, columns: int, like: Any) -> Any:
    flat = np.zeros(rows * columns + simd.VECTOR_BYTES, like.dtype)
    skip = (-np.intp(flat.ctypes.data) % simd.VECTOR_BYTES) // like.itemsize
    return flat[skip : skip + rows * columns].reshape(rows, columns)


@part
def _stage(x: Any, first: int, count: int, shift: Any, block: Any) -> None:
    """Copy ``x - shift`` into the aligned, padded block."""
    width, padded, lanes = x.shape[1], block.shape[1], simd.VECTOR_BYTES // block.itemsize
    for i in range(count):
        row = (first + i) * width
        if width < lanes:
            for j in range(width):
                block[i, j] = x[first + i, j] - shift[j]
            continue
        for start in range(0, width, lanes):
            j = min(start, width - lanes)  # the last vector overlaps the one before
            values = simd.subtract(simd.load(x, row + j, block), simd.load(shift, j, block))
            simd.store(block, i * padded + j, values)


@inlined
def _fetch(x: Any, cursor: int, end: int) -> int:
    """Start loading two more cache lines. Done between products, memory and arithmetic overlap."""
    line = simd.VECTOR_BYTES // x.itemsize
    if cursor < end:
        simd.prefetch(x, cursor)
        simd.prefetch(x, cursor + line)
    return cursor + 2 * line


@part
def _margins(block: Any, width: int, w: Any, z: Any, x: Any, cursor: int, end: int) -> None:
    """``z = w @ block.T``, in tiles of four rows by four outputs or one."""
    (rows, padded), lanes, none = block.shape, simd.VECTOR_BYTES // block.itemsize, simd.zero(w)
    tiled = len(w) // 4 * 4
    for i in range(0, rows, 4):
        for k in range(0, tiled, 4):
            a = b = c = d = (none, none, none, none)
            for j in range(0, width, lanes):
                cursor = _fetch(x, cursor, end)
                xs, ws = (
                    _load_four(block, i * padded + j, padded),
                    _load_four(w, k * padded + j, padded),
                )
                a, b = _add_products(a, xs, ws[0]), _add_products(b, xs, ws[1])
                c, d = _add_products(c, xs, ws[2]), _add_products(d, xs, ws[3])
            simd.store_sums(z, k * rows + i, a)
            simd.store_sums(z, (k + 1) * rows + i, b)
            simd.store_sums(z, (k + 2) * rows + i, c)
            simd.store_sums(z, (k + 3) * rows + i, d)
        for k in range(tiled, len(w)):
            a = (none, none, none, none)
            for j in range(0, width, lanes):
                cursor = _fetch(x, cursor, end)
                xs = _load_four(block, i * padded + j, padded)
                a = _add_products(a, xs, simd.load(w, k * padded + j, w))
            simd.store_sums(z, k * rows + i, a)


@part
def _correlate(block: Any, count: int, r: Any, sums: Any, x: Any, cursor: int, end: int) -> None:
    """``sums += r @ block``, in tiles of four vectors by four outputs or one."""
    (rows, padded), lanes = block.shape, simd.VECTOR_BYTES // block.itemsize
    tiled = len(r) // 4 * 4
    for j in range(0, padded, 4 * lanes):
        for k in range(0, tiled, 4):
            at = k * padded + j
            a, b = _load_four(sums, at, lanes), _load_four(sums, at + padded, lanes)
            c, d = (
                _load_four(sums, at + 2 * padded, lanes),
                _load_four(sums, at + 3 * padded, lanes),
            )
            for i in range(count):
                cursor = _fetch(x, cursor, end)
                xs = _load_four(block, i * padded + j, lanes)
                a = _add_products(a, xs, simd.spread(r, k * rows + i))
                b = _add_products(b, xs, simd.spread(r, (k + 1) * rows + i))
                c = _add_products(c, xs, simd.spread(r, (k + 2) * rows + i))
                d = _add_products(d, xs, simd.spread(r, (k + 3) * rows + i))
            _store_four(sums, at, lanes, a)
            _store_four(sums, at + padded, lanes, b)
            _store_four(sums, at + 2 * padded, lanes, c)
            _store_four(sums, at + 3 * padded, lanes, d)
        for k in range(tiled, len(r)):
            a = _load_four(sums, k * padded + j, lanes)
            for i in range(count):
                cursor = _fetch(x, cursor, end)
                xs = _load_four(block, i * padded + j, lanes)
                a = _add_products(a, xs, simd.spread(r, k * rows + i))
            _store_four(sums, k * padded + j, lanes, a)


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
    (x, y, weight, offset), (shift, w, bias, kind, shape) = data, model
    block, partial, narrow, wide = scratch
    simd.prefer_wide()
    (depth, outputs, padded), rows = vectors.shape, len(block)
    margins, narrow_r, narrow_h = narrow[0], narrow[1], narrow[2]
    z, targets, shares, offsets = wide[0], wide[1], wide[2], wide[3]
    loss, r, h = wide[4], wide[5], wide[6]
    for first in range(0, len(x), rows):
        count = min(rows, len(x) - first)
        start, end = (first + rows) * x.shape[1], (first + 2 * rows) * x.shape[1]
        middle = (start + end) // 2
        _stage(x, first, count, shift, block)
        _margins(block, x.shape[1], w, margins, x, start, middle)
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
            total = size = residual = curvature = 0.0
            for i in range(count):
                narrow_r[k, i], narrow_h[k, i] = shares[k, i] * r[k, i], shares[k, i] * h[k, i]
                total += shares[k, i] * loss[k, i]
                size += shares[k, i] * abs(loss[k, i])
                residual += narrow_r[k, i]
                curvature += narrow_h[k, i]
            scalars[0, k] += total
            scalars[1, k] += size
            scalars[2, k] += residual
            scalars[3, k] += curvature
        _correlate(block, count, narrow_r, partial[0], x, middle, end)
        if depth > 1:
            _correlate(block, count, narrow_h, partial[1], x, end, end)
            for i in range(count):
                for j in range(padded):
                    block[i, j] *= block[i, j]
            _correlate(block, count, narrow_h, partial[2], x, end, end)
        if (first + rows) % _FLUSH_ROWS == 0 or first + rows >= len(x):
            for level in range(depth):
                for k in range(outputs):
                    for j in range(padded):
                        vectors[level, k, j] += partial[level, k, j]
                        partial[level, k, j] = 0


@compiled
def fused_pass(
    x: Any,
    y: Any,
    weight: Any,
    offset: Any,
    shift: Any,
    weights: Any,
    bias: Any,
    kind: int,
    shape: float,
    scalars: Any,
    vectors: Any,
) -> None:
    """Add up the loss and its derivatives over the rows of ``x - shift``.

    Products are in ``weights``' dtype and the rest in float64. ``weight`` and ``offset`` may have
    no rows. For each output, ``scalars`` gets the sums of the loss, its size, the residual and the
    curvature. ``vectors`` gets the gradient and, if it has room, the curvature-weighted sums of the
    columns and of their squares.
    """
    (outputs, padded), depth = weights.shape, len(vectors)
    row_bytes = padded * weights.itemsize
    rows = 32 if row_bytes <= 1024 else 16 if outputs > 1 else 8 if row_bytes <= 4096 else 4
    block, w = _aligned_zeros(rows, padded, weights), _aligned_zeros(outputs, padded, weights)
    partial = _aligned_zeros(depth * outputs, padded, weights).reshape(depth, outputs, padded)
    narrow, wide = np.zeros((3, outputs, rows), w.dtype), np.zeros((7, outputs, rows))
    wide[2].fill(1.0)
    for k in range(outputs):
        for j in range(padded):
            w[k, j] = weights[k, j]
    model, scratch = (shift, w, bias, kind, shape), (block, partial, narrow, wide)
    _sweep((x, y, weight, offset), model, scratch, scalars, vectors)
