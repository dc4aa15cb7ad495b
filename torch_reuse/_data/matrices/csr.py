"""Sparse rows that can be sliced and gathered, which torch's CSR tensors cannot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._data.devices import transfer, wide_dtype
from torch_reuse._data.matrices.hashing import multipliers, scramble
from torch_reuse._data.matrices.matrix import Matrix
from torch_reuse._kernels import sparse
from torch_reuse._kernels.threads import run_tasks

# An entry is read through its index and summed in float64, which takes as long as this many values.
_ENTRY_COST = 8
_ENTRIES_PER_TASK = 1 << 16


@dataclass(frozen=True, eq=False)
class CSR(Matrix):
    """Compressed sparse rows. ``starts`` begins at 0 and has one more entry than there are rows."""

    starts: Tensor
    columns: Tensor
    values: Tensor
    width: int

    @staticmethod
    def of(matrix: Any) -> CSR:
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
            return CSR(*parts, matrix.shape[1])
        matrix = matrix.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        starts, columns, values = (
            torch.from_numpy(np.require(part, requirements=["C", "W"]))
            for part in (matrix.indptr, matrix.indices, matrix.data)
        )
        return CSR(starts, columns, values, matrix.shape[1])

    @classmethod
    def cat(cls, parts: Sequence[CSR]) -> CSR:
        return CSR(
            _starts(torch.cat([part.starts.diff() for part in parts])),
            torch.cat([part.columns for part in parts]),
            torch.cat([part.values for part in parts]),
            parts[0].width,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.width

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.columns.nbytes + self.values.nbytes

    @property
    def stored_per_row(self) -> float:
        return len(self.values) / max(len(self), 1)

    @property
    def row_cost(self) -> float:
        return _ENTRY_COST * self.stored_per_row

    def __getitem__(self, rows: slice | Tensor) -> CSR:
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
        return CSR(starts, self.columns[entries], self.values[entries], self.width)

    def to(self, device: torch.device) -> CSR:
        starts, columns, values = (
            transfer(part, device) for part in (self.starts, self.columns, self.values)
        )
        return CSR(starts, columns, values, self.width)

    def entry_rows(self) -> Tensor:
        """The row of each stored value."""
        return torch.repeat_interleave(self.starts.diff().long(), output_size=len(self.values))

    def row_sums(self, per_entry: Tensor) -> Tensor:
        sums = per_entry.new_zeros((len(self), *per_entry.shape[1:]))
        return sums.index_add_(0, self.entry_rows(), per_entry)

    def dense(self, dtype: torch.dtype) -> Tensor:
        block = torch.zeros(self.shape, dtype=dtype, device=self.device)
        return block.index_put_((self.entry_rows(), self.columns.long()), self.values.to(dtype))

    def as_input(self, dtype: torch.dtype) -> Tensor:
        indices = torch.stack([self.entry_rows(), self.columns.long()])
        values = self.values.to(dtype)
        return torch.sparse_coo_tensor(indices, values, self.shape, check_invariants=False)

    def _tasks(self) -> list[tuple[slice, tuple[Any, Any, Any]]]:
        count = max(1, min(torch.get_num_threads(), len(self.values) // _ENTRIES_PER_TASK))
        values = self.values if self.dtype == torch.float64 else self.values.float()
        starts, columns = self.starts.long().numpy(), self.columns.contiguous().numpy()
        entries = values.contiguous().numpy()
        ends = [len(self) * task // count for task in range(count + 1)]
        return [
            (slice(first, last), (starts[first : last + 1], columns, entries))
            for first, last in zip(ends, ends[1:], strict=False)
        ]

    def matmul(self, w: Tensor) -> Tensor:
        if not _kernels.enabled(self.device):
            return self.row_sums(self.values[:, None] * w.T[self.columns])
        out = np.empty((len(self), len(w)))
        tasks, across = self._tasks(), w.T.double().contiguous().numpy()
        run_tasks(lambda i: sparse.margins(*tasks[i][1], across, out[tasks[i][0]]), len(tasks))
        return torch.from_numpy(out)

    def rmatmul(self, r: Tensor, squared: bool = False) -> Tensor:
        if not _kernels.enabled(self.device):
            values = self.values.to(wide_dtype(self.device)) ** (2 if squared else 1)
            terms = values[:, None] * r[self.entry_rows()]
            return terms.new_zeros(self.width, r.shape[1]).index_add_(0, self.columns, terms).T
        tasks, rows = self._tasks(), r.double().contiguous().numpy()
        out = np.zeros((len(tasks), self.width, r.shape[1]))
        run_tasks(
            lambda i: sparse.correlate(*tasks[i][1], rows[tasks[i][0]], squared, out[i]), len(tasks)
        )
        return torch.from_numpy(out).sum(0).T if len(tasks) > 1 else torch.from_numpy(out[0]).T

    def squared_norms(self, scales: Tensor | None = None) -> Tensor:
        squares = self.values.to(wide_dtype(self.device)) ** 2
        return self.row_sums(squares if scales is None else squares * scales[self.columns])

    def row_hashes(self) -> Tensor:
        factors = multipliers(self.width, self.device)[self.columns]
        return self.row_sums(scramble(self.values) * factors)

    def first_nonfinite(self) -> tuple[int, float] | None:
        for entry in (~self.values.isfinite()).nonzero()[:1, 0].tolist():
            return int(self.entry_rows()[entry]), float(self.values[entry])
        return None


def _starts(counts: Tensor) -> Tensor:
    return torch.cat([counts.new_zeros(1, dtype=torch.int64), counts.cumsum(0)])
