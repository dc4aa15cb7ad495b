"""Solves with packed Cholesky factors, which torch has no form for.

A factor is the upper triangle ``U`` of the matrix ``U.T @ U``, one row after another.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._kernels import simd
from torch_reuse._kernels.jit import compiled, inlined
from torch_reuse._kernels.threads import run_tasks


@inlined
def _row(width: int, j: int) -> slice:
    start = j * width - j * (j - 1) // 2
    return slice(start, start + width - j)


@compiled
def _substitute(uppers: Any, vectors: Any) -> None:
    simd.prefer_wide()
    width = vectors.shape[1]
    for k in range(len(uppers)):
        upper, b = uppers[k], vectors[k]
        for j in range(width):
            whole = upper[_row(width, j)]
            value = b[j] = b[j] / whole[0]
            row, rest = whole[1:], b[j + 1 :]
            for i in range(len(row)):
                rest[i] -= value * row[i]
        for j in range(width - 1, -1, -1):
            whole = upper[_row(width, j)]
            value, row, rest = b[j], whole[1:], b[j + 1 :]
            for i in range(len(row)):
                value -= row[i] * rest[i]
            b[j] = value / whole[0]


def solve(factors: Tensor, rows: Tensor) -> Tensor:
    """Each row times the inverse of its own matrix."""
    uppers = factors.numpy()
    out = np.array(rows.numpy(), uppers.dtype, order="C")
    count = min(len(out), torch.get_num_threads())
    spans = [slice(len(out) * i // count, len(out) * (i + 1) // count) for i in range(count)]
    run_tasks(lambda i: _substitute(uppers[spans[i]], out[spans[i]]), count)
    return torch.from_numpy(out)
