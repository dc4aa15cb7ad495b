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

from torch_reuse._kernels import simd
from torch_reuse._kernels.blocks import aligned_zeros
from torch_reuse._kernels.fused import Job, loss_step
from torch_reuse._kernels.jit import compiled, part
from torch_reuse._kernels.simd import VECTOR_BYTES, address_of
from torch_reuse._kernels.threads import run_tasks, split_rows

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]

_BLOCK_ROWS = 128
# How many entries ahead a table's rows are prefetched.
_AHEAD = 12


@part
def _margins(x: Any, first: int, count: int, table: Any, z: Any, at: int, row: Any) -> None:
    """``z[:, at : at + count] = (x[first : first + count] @ table).T``."""
    (starts, columns, values), size, flat = x, table.strides[0], table[:, 0]
    for i in range(count):
        begin, end = np.uintp(starts[first + i]), np.uintp(starts[first + i + 1])
        if len(z) == 1:
            total = 0.0
            for entry in range(begin, end):
                total += values[entry] * flat[np.uintp(columns[entry])]
            z[0, at + i] = total
            continue
        for entry in range(begin, end):
            source = address_of(table) + columns[entry] * size
            later = (
                address_of(table) + columns[min(np.intp(entry) + _AHEAD, len(columns) - 1)] * size
            )
            for byte in range(0, size, VECTOR_BYTES):
                simd.add_multiple(
                    address_of(row) + byte, source + byte, values[entry], later + byte
                )
        for k in range(len(z)):
            z[k, at + i], row[0, k] = row[0, k], 0.0


@part
def _correlate(x: Any, first: int, count: int, r: Any, squared: bool, table: Any, row: Any) -> None:
    """``table += (r[:, :count] @ x[first : first + count]).T``, or the same with x's squares."""
    (starts, columns, values), size, flat = x, table.strides[0], table[:, 0]
    for i in range(count):
        begin, end = np.uintp(starts[first + i]), np.uintp(starts[first + i + 1])
        if len(r) == 1:
            residual = r[0, i]
            for entry in range(begin, end):
                value = np.float64(values[entry])
                flat[np.uintp(columns[entry])] += (value * value if squared else value) * residual
            continue
        for k in range(len(r)):
            row[1, k] = r[k, i]
        for entry in range(begin, end):
            value, target = np.float64(values[entry]), address_of(table) + columns[entry] * size
            later = (
                address_of(table) + columns[min(np.intp(entry) + _AHEAD, len(columns) - 1)] * size
            )
            factor, source = value * value if squared else value, address_of(row[1])
            for byte in range(0, size, VECTOR_BYTES):
                simd.add_multiple(target + byte, source + byte, factor, later + byte)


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
        for level in range(len(sums)):
            _correlate(x, first, count, block[min(level, 1)], level == 2, sums[level], row)


@compiled
def _all_margins(x: Any, table: Any, z: Any, at: int, row: Any) -> None:
    _margins(x, 0, len(x[0]) - 1, table, z, at, row)


@compiled
def _correlate_all(x: Any, r: Any, at: int, squared: bool, table: Any, row: Any) -> None:
    _correlate(x, 0, len(x[0]) - 1, r[:, at:], squared, table, row)


def _zeros(leading: tuple[int, ...], outputs: int) -> np.ndarray:
    lanes = 1 if outputs == 1 else VECTOR_BYTES // 8
    return aligned_zeros((*leading, -(-outputs // lanes) * lanes), np.float64)


def _table(w: Tensor) -> np.ndarray:
    table = _zeros((w.shape[1],), len(w))
    torch.from_numpy(table)[:, : len(w)] = w.T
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
        _all_margins(_rows(x, spans[index]), table, z, spans[index].start, _zeros((2,), len(w)))

    run_tasks(task, len(spans))
    return torch.from_numpy(z)


def correlate(x: Arrays, r: Tensor, width: int, squared: bool) -> Tensor:
    """``r @ x``, or the same with x's entries squared."""
    factors, spans = r.double().contiguous().numpy(), _spans(x, len(r))
    tables = _zeros((len(spans), width), len(r))

    def task(index: int) -> None:
        span, row = spans[index], _zeros((2,), len(r))
        _correlate_all(_rows(x, span), factors, span.start, squared, tables[index], row)

    run_tasks(task, len(spans))
    sums = torch.from_numpy(tables)[..., : len(r)]
    return (sums[0] if len(spans) == 1 else sums.sum(0)).T


def fused_pass(x: Arrays, job: Job) -> tuple[np.ndarray, np.ndarray]:
    table, (outputs, width) = _table(job.weights), job.weights.shape

    def kernel(span: slice, step: Any, vectors: np.ndarray) -> None:
        block, sums = np.zeros((3, outputs, _BLOCK_ROWS)), _zeros((job.depth, width), outputs)
        _sweep(_rows(x, span), table, step, block, sums, _zeros((2,), outputs))
        for level in range(job.depth):
            _add_transposed(sums[level], vectors[level])

    return job.run(kernel, _spans(x, outputs), _BLOCK_ROWS)
