"""A column is one part of a batch, with one entry a row: a tensor, a matrix or stored features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.devices import transfer
from torch_reuse._data.matrices import CSR, Matrix
from torch_reuse._data.numeric import as_numeric

Column = Tensor | Matrix


@dataclass(frozen=True, eq=False)
class Features:
    """What a frozen backbone made of some rows' inputs. It stands in a batch in their place.

    ``hashes`` has the two checksums of each row as it was, so that the rows are still recognised.
    """

    values: Tensor
    hashes: Tensor | None = None

    @property
    def shape(self) -> torch.Size:
        return self.values.shape

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Tensor) -> Features:
        hashes = None if self.hashes is None else take_column(self.hashes, rows)
        return Features(take_column(self.values, rows), hashes)

    def to(self, device: torch.device) -> Features:
        return Features(transfer(self.values, device), self.hashes)

    @staticmethod
    def cat(parts: Sequence[Features]) -> Features:
        return Features(*map(cat_columns, zip(*((p.values, p.hashes) for p in parts), strict=True)))


def as_column(values: Any) -> Column:
    """View an array, a table, a tensor or a sparse matrix as rows, with no copy where possible."""
    if isinstance(values, Matrix):
        return values
    sparse = values.layout != torch.strided if isinstance(values, Tensor) else False
    return CSR.of(values) if sparse or hasattr(values, "tocsr") else as_numeric(values)


def take_column(column: Any, rows: slice | Tensor) -> Any:
    if isinstance(rows, Tensor) and isinstance(column, Tensor):
        return column.index_select(0, transfer(rows, column.device))
    return column[rows]


def take_row(column: Any, row: int) -> Tensor:
    if isinstance(column, Tensor):
        return column[row]
    block = column[row : row + 1]
    return block.dense(block.dtype)[0] if isinstance(block, Matrix) else block[0].clone()


def cat_columns(parts: Sequence[Any]) -> Any:
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    return torch.cat(list(parts)) if isinstance(parts[0], Tensor) else parts[0].cat(parts)


def move_column(column: Any, device: torch.device) -> Any:
    if isinstance(column, Matrix) and column.device == device:
        return column  # with the indexes that it has built
    return transfer(column, device) if isinstance(column, Tensor) else column.to(device)
