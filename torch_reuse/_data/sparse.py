"""Sparse rows that can be sliced and gathered, which torch's CSR tensors cannot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.devices import transfer


@dataclass(frozen=True)
class SparseRows:
    """Compressed sparse rows. ``starts`` begins at 0 and has one more entry than there are rows."""

    starts: Tensor
    columns: Tensor
    values: Tensor
    width: int

    @staticmethod
    def of(matrix: Any) -> SparseRows:
        """View a torch sparse tensor or a SciPy sparse matrix."""
        if len(matrix.shape) != 2:
            raise ValueError(f"sparse features must be a matrix, got shape {tuple(matrix.shape)}")
        if isinstance(matrix, Tensor):
            matrix = matrix.detach()
            if matrix.layout == torch.sparse_csr:
                parts = matrix.crow_indices(), matrix.col_indices(), matrix.values()
            else:
                entries = matrix.to_sparse_coo().coalesce()
                rows, columns = entries.indices()
                counts = torch.bincount(rows, minlength=matrix.shape[0])
                parts = _starts(counts), columns, entries.values()
            return SparseRows(*parts, matrix.shape[1])
        matrix = matrix.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        starts, columns, values = (
            torch.from_numpy(np.require(part, requirements=["C", "W"]))
            for part in (matrix.indptr, matrix.indices, matrix.data)
        )
        return SparseRows(starts, columns, values, matrix.shape[1])

    @staticmethod
    def cat(parts: Sequence[SparseRows]) -> SparseRows:
        return SparseRows(
            _starts(torch.cat([part.starts.diff() for part in parts])),
            torch.cat([part.columns for part in parts]),
            torch.cat([part.values for part in parts]),
            parts[0].width,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.columns.nbytes + self.values.nbytes

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: slice | Tensor) -> SparseRows:
        entries: slice | Tensor
        if isinstance(rows, slice):
            first, last, _ = rows.indices(len(self))
            starts = self.starts[first : last + 1]
            entries = slice(int(starts[0]), int(starts[-1]))
            starts = starts - starts[0]
        else:
            rows = rows.to(self.device)
            counts = (self.starts[rows + 1] - self.starts[rows]).long()
            starts = _starts(counts)
            entries = torch.repeat_interleave(self.starts[rows] - starts[:-1], counts)
            entries += torch.arange(len(entries), device=self.device)
        return SparseRows(starts, self.columns[entries], self.values[entries], self.width)

    def to(self, device: torch.device) -> SparseRows:
        starts, columns, values = (
            transfer(part, device) for part in (self.starts, self.columns, self.values)
        )
        return SparseRows(starts, columns, values, self.width)

    def entry_rows(self) -> Tensor:
        """The row of each stored value."""
        return torch.repeat_interleave(self.starts.diff().long(), output_size=len(self.values))

    def row_sums(self, per_entry: Tensor) -> Tensor:
        sums = per_entry.new_zeros((len(self), *per_entry.shape[1:]))
        return sums.index_add_(0, self.entry_rows(), per_entry)

    def expand(self, dtype: torch.dtype) -> Tensor:
        """These rows as a dense block. For a few rows at a time."""
        block = torch.zeros(self.shape, dtype=dtype, device=self.device)
        return block.index_put_((self.entry_rows(), self.columns.long()), self.values.to(dtype))

    def as_tensor(self, dtype: torch.dtype) -> Tensor:
        indices = torch.stack([self.entry_rows(), self.columns.long()])
        values = self.values.to(dtype)
        return torch.sparse_coo_tensor(indices, values, self.shape, check_invariants=False)


def _starts(counts: Tensor) -> Tensor:
    return torch.cat([counts.new_zeros(1, dtype=torch.int64), counts.cumsum(0)])
