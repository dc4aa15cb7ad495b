"""Conversions to dense and CSR tensors."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(array: Any, name: str) -> Tensor:
    """A real tensor that keeps the array's dtype and, where it can, its memory."""
    if isinstance(array, Tensor):
        if array.is_complex():
            raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
        if array.device.type == "mps":
            raise ValueError(f"{name} is on mps, which has no float64; move it to the CPU")
        return array.detach()
    try:
        numbers = np.asarray(array)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if numbers.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a tensor or an array of real numbers, "
            f"got {type(array).__name__} of {numbers.dtype}"
        )
    # torch takes neither read-only memory nor negative strides.
    shareable = numbers.flags.writeable and min(numbers.strides, default=0) >= 0
    return torch.from_numpy(numbers if shareable else numbers.copy())


def as_indices(array: Any, name: str) -> Tensor:
    """An int64 tensor. Floats are refused, since truncating them would hide a mistake."""
    indices = as_tensor(array, name)
    if indices.is_floating_point():
        raise TypeError(f"{name} must hold integer state numbers, got {indices.dtype}")
    return indices.long()


def row_starts(lengths: Tensor) -> Tensor:
    """The CSR row pointer of rows with these lengths."""
    return torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])


def csr(starts: Tensor, columns: Tensor, weights: Tensor, width: int) -> Tensor:
    """A CSR matrix from rows whose columns are sorted and distinct."""
    # With 64-bit indices the CPU kernel converts them again on every product.
    index = torch.int32 if max(len(columns), width) < 2**31 else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            starts.to(index),
            columns.to(index),
            weights,
            (len(starts) - 1, width),
            device=weights.device,
            check_invariants=False,
        )


def csr_from_entries(
    rows: Tensor, columns: Tensor, weights: Tensor, shape: tuple[int, int]
) -> Tensor:
    """A float64 CSR matrix from entries in any order. Repeated entries add up."""
    height, width = shape
    cells, cell_of_entry = torch.unique(rows.long() * width + columns.long(), return_inverse=True)
    weights = weights.double()
    merged = weights.new_zeros(len(cells)).index_add_(0, cell_of_entry, weights)
    lengths = torch.bincount(cells // width, minlength=height)
    return csr(row_starts(lengths), cells % width, merged, width)


def select_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    """``matrix[rows]`` for a dense or CSR matrix; torch cannot index the latter."""
    if matrix.layout == torch.strided:
        return matrix[rows]
    old_starts = matrix.crow_indices()
    lengths = old_starts[rows + 1] - old_starts[rows]
    starts = row_starts(lengths).to(old_starts.dtype)
    entries = (old_starts[rows] - starts[:-1]).repeat_interleave(lengths)
    entries += torch.arange(len(entries), dtype=entries.dtype, device=entries.device)
    columns = matrix.col_indices().index_select(0, entries)
    return csr(starts, columns, matrix.values().index_select(0, entries), matrix.shape[1])
