"""Products with compressed sparse rows, summed in float64.

A matrix is its row starts, columns and values. A table has a row for each column of the matrix,
padded to whole vectors if there are several outputs. Indices are made unsigned, which spares
numba a check for negative ones at every entry.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._kernels import tiles
from torch_reuse._kernels.blocks import aligned_zeros
from torch_reuse._kernels.fused import Job, loss_step
from torch_reuse._kernels.jit import compiled, part
from torch_reuse._kernels.simd import VECTOR_BYTES, address_of
from torch_reuse._kernels.threads import add_up, run_tasks, split_rows

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]

_BLOCK_ROWS = 128
_TILE_BYTES = tiles.MOST_SPARSE * VECTOR_BYTES


@part
def _margins(x: Any, first: int, count: int, table: Any, z: Any, at: int, row: Any) -> None:
    """``z[:, at : at + count] = (x[first : first + count] @ table).T``."""
    (starts, columns, values), size = x, table.strides[0]
    if len(z) == 1:
        out, bounds = z[0, at:], starts[first:]
        for i in range(count):
            total = 0.0
            for entry in range(np.uintp(bounds[i]), np.uintp(bounds[i + 1])):
                total += values[entry] * table[np.uintp(columns[entry]), 0]
            out[i] = total
        return
    for i in range(count):
        entries = starts[first + i], starts[first + i + 1]
        for byte in range(0, size, _TILE_BYTES):
            source, n = (
                (address_of(table) + byte, size),
                min(size - byte, _TILE_BYTES) // VECTOR_BYTES,
            )
            tiles.gather((columns, values), entries, source, address_of(row) + byte, n, False)
        for k in range(len(z)):
            z[k, np.uintp(at + i)] = row[k]


@part
def _correlate(
    x: Any, first: int, count: int, r: Any, at: int, squared: bool, table: Any, row: Any
) -> None:
    """``table += (r[:, at : at + count] @ x[first : first + count]).T``, perhaps with x squared."""
    (starts, columns, values), size = x, table.strides[0]
    if len(r) == 1:
        factors, bounds = r[0, at:], starts[first:]
        for i in range(count):
            factor = factors[i]
            for entry in range(np.uintp(bounds[i]), np.uintp(bounds[i + 1])):
                value = np.float64(values[entry])
                table[np.uintp(columns[entry]), 0] += (value * value if squared else value) * factor
        return
    for i in range(count):
        for k in range(len(r)):
            row[k] = r[k, np.uintp(at + i)]
        entries = starts[first + i], starts[first + i + 1]
        for byte in range(0, size, _TILE_BYTES):
            target, n = (
                (address_of(table) + byte, size),
                min(size - byte, _TILE_BYTES) // VECTOR_BYTES,
            )
            tiles.scatter((columns, values), entries, target, address_of(row) + byte, n, squared)


@part
def _moments(x: Any, first: int, count: int, r: Any, h: Any, sums: Any) -> None:
    """One output's three products in one reading, since most of the time goes on starting rows."""
    bounds, columns, values = x[0][first:], x[1], x[2]
    for i in range(count):
        residual, curvature = r[i], h[i]
        for entry in range(np.uintp(bounds[i]), np.uintp(bounds[i + 1])):
            value, column = np.float64(values[entry]), np.uintp(columns[entry])
            sums[0, column, 0] += value * residual
            sums[1, column, 0] += value * curvature
            sums[2, column, 0] += value * (value * curvature)


@compiled
def _add_transposed(table: Any, out: Any) -> None:
    for first in range(0, len(table), _BLOCK_ROWS):
        for k in range(len(out)):
            for j in range(first, min(first + _BLOCK_ROWS, len(table))):
                out[k, j] += table[j, k]


@compiled
def _sweep(x: Any, table: Any, step: Any, block: Any, sums: Any, row: Any) -> None:
    for first in range(0, len(x[0]) - 1, _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, len(x[0]) - 1 - first)
        _margins(x, first, count, table, block[2], 0, row)
        loss_step(step, first, count, block)
        if len(sums) > 1 and block.shape[1] == 1:
            _moments(x, first, count, block[0, 0], block[1, 0], sums)
            continue
        for level in range(len(sums)):
            _correlate(x, first, count, block[min(level, 1)], 0, level == 2, sums[level], row)


@compiled
def _all_margins(x: Any, table: Any, z: Any, at: int, row: Any) -> None:
    _margins(x, 0, len(x[0]) - 1, table, z, at, row)


@compiled
def _correlate_all(x: Any, r: Any, at: int, squared: bool, table: Any, row: Any) -> None:
    _correlate(x, 0, len(x[0]) - 1, r, at, squared, table, row)


@compiled
def _round_trip(x: Any, w: Any, bias: float, h: Any, r: Any, sums: Any) -> None:
    """A row's second loop is as long as its first, so the processor foresees its end."""
    starts, columns, values = x
    for i in range(len(r)):
        total, first, last = bias, np.uintp(starts[i]), np.uintp(starts[i + 1])
        for entry in range(first, last):
            total += values[entry] * w[np.uintp(columns[entry])]
        factor = r[i] = h[i] * total
        for entry in range(first, last):
            sums[np.uintp(columns[entry])] += values[entry] * factor


def _zeros(leading: tuple[int, ...], outputs: int) -> np.ndarray:
    if outputs == 1:
        return np.zeros((*leading, 1))
    lanes = VECTOR_BYTES // 8
    return aligned_zeros((*leading, -(-outputs // lanes) * lanes), np.float64)


def _table(w: Tensor) -> np.ndarray:
    weights = w.double().contiguous().numpy()
    if len(weights) == 1:
        return weights.reshape(-1, 1)
    table = _zeros((weights.shape[1],), len(weights))
    table[:, : len(weights)] = weights.T
    return table


def _spans(x: Arrays, outputs: int) -> list[slice]:
    rows = len(x[0]) - 1
    return split_rows(rows, 2 * outputs * (1 + len(x[1]) // max(rows, 1)), per_thread=1)


def _rows(x: Arrays, span: slice) -> Arrays:
    return x[0][span.start : span.stop + 1], x[1], x[2]


def margins(x: Arrays, w: Tensor) -> Tensor:
    """``w @ x.T``."""
    table, spans, z = _table(w), _spans(x, len(w)), np.empty((len(w), len(x[0]) - 1))

    def task(index: int) -> None:
        _all_margins(_rows(x, spans[index]), table, z, spans[index].start, _zeros((), len(w)))

    run_tasks(task, len(spans))
    return torch.from_numpy(z)


def correlate(x: Arrays, r: Tensor, width: int, squared: bool) -> Tensor:
    """``r @ x``, or the same with x's entries squared."""
    factors, spans = r.double().contiguous().numpy(), _spans(x, len(r))
    tables = _zeros((len(spans), width), len(r))

    def task(index: int) -> None:
        span, row = spans[index], _zeros((), len(r))
        _correlate_all(_rows(x, span), factors, span.start, squared, tables[index], row)

    run_tasks(task, len(spans))
    return torch.from_numpy(add_up(tables)[:, : len(r)].T)


def round_trip(x: Arrays, w: Tensor, bias: float, h: Tensor) -> tuple[Tensor, Tensor]:
    """``r.T @ x`` and ``r = h * (x @ w.T + bias)``, for one output."""
    weights, factors = (part.double().numpy().ravel() for part in (w, h))
    spans = _spans(x, 1)
    r, sums = np.empty(len(factors)), np.zeros((len(spans), len(weights)))

    def task(index: int) -> None:
        span = spans[index]
        _round_trip(_rows(x, span), weights, bias, factors[span], r[span], sums[index])

    run_tasks(task, len(spans))
    return torch.from_numpy(add_up(sums)[None]), torch.from_numpy(r[:, None])


def fused_pass(x: Arrays, job: Job) -> tuple[np.ndarray, np.ndarray]:
    table, (outputs, width) = _table(job.weights), job.weights.shape

    def kernel(span: slice, step: Any, vectors: np.ndarray) -> None:
        block, sums = np.zeros((3, outputs, _BLOCK_ROWS)), _zeros((job.depth, width), outputs)
        _sweep(_rows(x, span), table, step, block, sums, _zeros((), outputs))
        for level in range(job.depth):
            _add_transposed(sums[level], vectors[level])

    return job.run(kernel, _spans(x, outputs), _BLOCK_ROWS)
