"""Gram matrices of dense CPU rows, which torch computes twice over, and solves with them."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._kernels import products
from torch_reuse._kernels.blocks import padded_zeros
from torch_reuse._kernels.jit import compiled
from torch_reuse._kernels.simd import VECTOR_BYTES, address_of, copy_vector, item_bytes
from torch_reuse._kernels.threads import run_tasks, split_rows
from torch_reuse._kernels.tiles import MOST_OUTER, STRIP_BYTES, outer

# Two panels, each one strip wide, fit the first-level cache.
_PANEL_ROWS = 12288 // STRIP_BYTES
_MEMORY_BYTES = 128 << 20
_FEWEST_FACTOR_VALUES = 1 << 18


def suits(x: Tensor, dtype: torch.dtype) -> bool:
    """Each thread needs a matrix of its own."""
    memory = torch.get_num_threads() * x.shape[1] ** 2 * x.itemsize
    return products.suits(x) and x.dtype == dtype and memory <= _MEMORY_BYTES


def suits_solve(factors: Tensor) -> bool:
    return factors.numel() >= _FEWEST_FACTOR_VALUES and factors.mT.is_contiguous()


@compiled
def _lower_gram(x: Any, rows: Any, roots: Any, centre: Any, out: Any, panels: Any) -> None:
    width, size, base, apart = x.shape[1], item_bytes(x), address_of(panels), panels.strides[0]
    lanes, span = VECTOR_BYTES // size, STRIP_BYTES // size
    for first in range(0, len(rows), _PANEL_ROWS):
        count = min(_PANEL_ROWS, len(rows) - first)
        for i in range(count):
            row, root = rows[first + i], roots[first + i]
            source = address_of(x) + row * width * size
            for j in range(0, width // lanes * lanes, lanes):
                target = base + j // span * apart + (i * span + j % span) * size
                copy_vector(source + j * size, x, address_of(centre) + j * size, root, target)
            for j in range(width // lanes * lanes, width):
                panels[j // span, i * span + j % span] = (x[row, j] - centre[j]) * root
        for down in range(len(panels)):
            height = min(span, width - down * span)
            for across in range(down + 1):
                strip = base + across * apart, STRIP_BYTES
                for k in range(0, height, MOST_OUTER):
                    factors = base + down * apart + k * size, size, STRIP_BYTES
                    at = address_of(out) + (down * span + k) * out.strides[0] + across * STRIP_BYTES
                    outputs = min(MOST_OUTER, height - k)
                    outer(x, strip, factors, (at, out.strides[0]), outputs, count, (at, 0))


@compiled
def _add_and_mirror(lower: Any, out: Any) -> None:
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = lower[0, i, j]
        for part in range(1, len(lower)):
            for j in range(i + 1):
                out[i, j] += lower[part, i, j]
    for start in range(0, len(out), 8):
        for j in range(min(start + 8, len(out))):
            for i in range(max(start, j), min(start + 8, len(out))):
                out[j, i] = out[i, j]


@compiled
def _substitute(upper: Any, b: Any) -> None:
    for j in range(len(b)):
        value = b[j] = b[j] / upper[j, j]
        row, rest = upper[j, j + 1 :], b[j + 1 :]
        for i in range(len(row)):
            rest[i] -= value * row[i]
    for j in range(len(b) - 1, -1, -1):
        value, row, rest = b[j], upper[j, j + 1 :], b[j + 1 :]
        for i in range(len(row)):
            value -= row[i] * rest[i]
        b[j] = value / upper[j, j]


def gram(x: Tensor, roots: Tensor, centre: Tensor, rows: Tensor | None) -> Tensor:
    """``a.T @ a`` for ``a = (x[rows] - centre) * roots[:, None]``."""
    values, width, span = x.numpy(), x.shape[1], STRIP_BYTES // x.itemsize
    chosen = np.arange(len(x)) if rows is None else rows.contiguous().numpy()
    factors, middle = roots.contiguous().numpy(), centre.expand(width).contiguous().numpy()
    parts = split_rows(len(chosen), width**2, per_thread=1)
    lower = padded_zeros((len(parts), width), width, values.dtype)

    def task(index: int) -> None:
        panels = padded_zeros((-(-width // span),), _PANEL_ROWS * span, values.dtype)
        part = parts[index]
        _lower_gram(values, chosen[part], factors[part], middle, lower[index], panels)

    run_tasks(task, len(parts))
    out = x.new_empty((width, width))
    _add_and_mirror(lower, out.numpy())
    return out


def solve(factors: Tensor, rows: Tensor) -> Tensor:
    """``cholesky_solve`` of each row with its own lower factor, which is stored by columns."""
    uppers = factors.mT.numpy()
    solved = np.array(rows.numpy(), uppers.dtype, order="C")
    run_tasks(lambda index: _substitute(uppers[index], solved[index]), len(solved))
    return torch.from_numpy(solved)
