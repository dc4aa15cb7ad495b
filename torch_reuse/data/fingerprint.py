"""Order-independent checksums, which show whether two passes saw the same rows.

They ignore shape, layout and dtype, so that ``x.float().view(...)`` in a user's loop still matches.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import torch
from torch import Tensor

from torch_reuse.data.batch import Batch, Column, columns, input_columns
from torch_reuse.data.sparse import SparseRows

# Checksums travel between ranks as float64, where sums of numbers this small stay exact.
_MODULUS = 1 << 40


@lru_cache(maxsize=16)
def _multipliers(width: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(width)
    drawn = torch.randint(1 << 31, (width,), generator=generator, dtype=torch.int32, device="cpu")
    return (drawn | 1).to(device)


def _scramble(values: Tensor) -> Tensor:
    bits = values.to(torch.float32).contiguous().view(torch.int32)
    return (bits >> 15).bitwise_xor_(bits)


def _column_hashes(column: Column) -> Tensor:
    if isinstance(column, SparseRows):
        multipliers = _multipliers(column.width, column.device)[column.columns]
        return column.row_sums(_scramble(column.values) * multipliers)
    rows = column.reshape(len(column), -1)
    multipliers = _multipliers(rows.shape[1], rows.device)
    blocks = rows.split(max(1, (1 << 20) // max(rows.shape[1], 1)))
    return torch.cat([_scramble(b).mul_(multipliers).sum(1, dtype=torch.int32) for b in blocks])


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
