"""Order-independent checksums, which show whether two passes saw the same rows.

They ignore shape, layout, dtype and trailing zeros, so that ``x.float().view(...)`` in a user's
loop still matches. They are the same on every device, and part of the checkpoint format.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, Column, columns, input_columns
from torch_reuse._data.sparse import SparseRows
from torch_reuse._kernels.jit import compiled

# Checksums travel between ranks as float64, where sums of numbers this small stay exact.
_MODULUS = 1 << 40
_WORTH_COMPILING = 1 << 14


@lru_cache(maxsize=64)
def _multipliers(width: int, device: torch.device) -> Tensor:
    mixed = np.arange(1, width + 1, dtype=np.uint64)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed *= np.uint64(factor)
        mixed ^= mixed >> np.uint64(31)
    return torch.from_numpy(mixed.astype(np.int32) | 1).to(device)


def _bits(values: Tensor) -> Tensor:
    return values.to(torch.float32).contiguous().view(torch.int32)


def _scramble(values: Tensor) -> Tensor:
    bits = _bits(values)
    return (bits >> 15).bitwise_xor_(bits)


@compiled
def _scrambled_products(bits: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    sums = np.empty(len(bits), np.int32)
    for i in range(len(bits)):
        total = np.int64(0)  # its low 32 bits are what counts
        for j in range(bits.shape[1]):
            total += np.int32(((bits[i, j] >> 15) ^ bits[i, j]) * multipliers[j])
        sums[i] = total
    return sums


def _block_hashes(block: Tensor, multipliers: Tensor) -> Tensor:
    if block.device.type == "cpu" and block.numel() >= _WORTH_COMPILING:
        return torch.from_numpy(_scrambled_products(_bits(block).numpy(), multipliers.numpy()))
    return _scramble(block).mul_(multipliers).sum(1, dtype=torch.int32)


def _column_hashes(column: Column) -> Tensor:
    if isinstance(column, SparseRows):
        multipliers = _multipliers(column.width, column.device)[column.columns]
        return column.row_sums(_scramble(column.values) * multipliers)
    rows = column.reshape(len(column), -1)
    multipliers = _multipliers(rows.shape[1], rows.device)
    blocks = rows.split(max(1, (1 << 20) // max(rows.shape[1], 1)))
    return torch.cat([_block_hashes(block, multipliers) for block in blocks])


def _mix(hashes: Tensor, parts: Iterable[Column]) -> Tensor:
    for column in parts:
        hashes = (hashes + _column_hashes(column).to(hashes.device)) * 0x2C1B3C6D
        hashes = hashes ^ (hashes >> 13)
    return hashes


def input_hashes(inputs: tuple[Column, ...]) -> Tensor:
    """One int32 a row."""
    return _mix(torch.ones((), dtype=torch.int32, device=inputs[0].device), inputs)


def row_hashes(batch: Batch) -> tuple[Tensor, Tensor]:
    """Hashes of each row's inputs, and of the whole row."""
    inputs = input_columns(batch)
    of_inputs = input_hashes(inputs)
    return of_inputs, _mix(of_inputs, columns(batch)[len(inputs) :])


def tensor_hash(tensor: Tensor) -> Tensor:
    """One number that depends on every value and on its place."""
    rows = tensor.detach().reshape(len(tensor) if tensor.ndim > 1 else 1, -1)
    return _column_hashes(rows).mul_(_multipliers(len(rows), rows.device)).sum().int()


class Fingerprint:
    """Running sums of :func:`row_hashes`, kept on their device until they are asked for."""

    def __init__(self, of_inputs: int = 0, of_rows: int = 0) -> None:
        self._sums: list[Tensor | int] = [of_inputs, of_rows]

    def add(self, *hashes: Tensor) -> None:
        for index, part in enumerate(hashes):
            self._sums[index] = part.sum(dtype=torch.int64) + self._sums[index]

    def sums(self) -> tuple[int, int]:
        return wrapped(self._sums)


def wrapped(sums: Iterable[Tensor | int]) -> tuple[int, int]:
    of_inputs, of_rows = (int(total) % _MODULUS for total in sums)
    return of_inputs, of_rows
