"""Sparse rows that can be sliced and gathered, which torch's CSR tensors cannot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_reuse._data.devices import transfer, wide_dtype
from torch_reuse._data.matrices.hashing import multipliers, scramble
from torch_reuse._data.matrices.matrix import Layout
from torch_reuse._data.matrices.sparse import Sparse, symmetric
from torch_reuse._kernels import pairs, sparse
from torch_reuse._kernels.fused import Job
from torch_reuse._kernels.threads import run_tasks, split_rows

# An entry is read through its index and summed in float64, which takes as long as this many values.
_ENTRY_COST = 8
# A GPU adds up each run of entries in one thread, so longer columns are cut into runs this long.
_RUN = 512
_CROWDED = 1 / 4  # of the values are stored; from here a dense product is faster than their pairs
_FEW_COLUMNS = 256  # their pairs are not worth the wait for a compiled kernel


@dataclass(frozen=True, eq=False)
class CSR(Sparse):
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
        elif rows.is_cpu and _is_run(rows, len(self)):  # an index of every entry would be slow
            run = self[int(rows[0]) : int(rows[-1]) + 1]
            return CSR(run.starts, run.columns.clone(), run.values.clone(), self.width)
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

    def dense(self, dtype: torch.dtype) -> Tensor:
        block = torch.zeros(self.shape, dtype=dtype, device=self.device)
        return block.index_put_((self.entry_rows(), self.columns.long()), self.values.to(dtype))

    def as_input(self, dtype: torch.dtype) -> Tensor:
        indices = torch.stack([self.entry_rows(), self.columns.long()])
        values = self.values.to(dtype)
        return torch.sparse_coo_tensor(
            indices, values, self.shape, device=self.device, check_invariants=False
        )

    @cached_property
    def arrays(self) -> sparse.Arrays:
        """As the kernels take them."""
        values = self.values if self.dtype == torch.float64 else self.values.float()
        parts = self.starts.long(), self.columns, values
        return tuple(part.contiguous().numpy() for part in parts)  # type: ignore[return-value]

    def _wide_values(self, squared: bool) -> Tensor:
        values = self.values.to(wide_dtype(self.device))
        return values * values if squared else values

    @cached_property
    def _by_columns(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The entries' order by column, their rows, the runs' starts, each column's first run."""
        columns, order = self.columns.sort(stable=True)
        every = torch.arange(self.width + 1, dtype=columns.dtype, device=self.device)
        starts = torch.searchsorted(columns, every)
        runs = (
            torch.cat([starts, torch.arange(0, len(order), _RUN, device=self.device)]).sort().values
        )
        return order, self.entry_rows()[order], runs, torch.searchsorted(runs, starts)

    def matmul(self, w: Tensor) -> Tensor:
        if self.compiled:
            return sparse.margins(self.arrays, w).T
        return _sums(w.T, self.columns, self.starts, self._wide_values(False))

    def rmatmul(self, r: Tensor, squared: bool = False) -> Tensor:
        if self.compiled:
            return sparse.correlate(self.arrays, r.T, self.width, squared)
        order, rows, runs, firsts = self._by_columns
        partial = _sums(r, rows, runs, self._wide_values(squared)[order])
        return _sums(partial, torch.arange(len(partial), device=self.device), firsts, None).T

    def round_trip(self, w: Tensor, bias: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        if len(w) == 1 and self.compiled:
            return sparse.round_trip(self.arrays, w, float(bias), h)
        return super().round_trip(w, bias, h)

    def squared_norms(self, scales: Tensor | None = None) -> Tensor:
        squares = self._wide_values(True)
        scales = squares.new_ones(self.width) if scales is None else scales
        return _sums(scales[:, None], self.columns, self.starts, squares)[:, 0]

    def absolute_rmatmul(self, r: Tensor) -> Tensor:
        return CSR(self.starts, self.columns, self.values.abs(), self.width).rmatmul(r)

    def layout(self) -> Layout | None:
        if self.stored_per_row > _CROWDED * self.width:
            return None
        # A common level's indicator is no number: it has no mean that would cost precision.
        numbers = torch.bincount(self.columns[self.values != 1], minlength=self.width)
        dense = (2 * numbers > len(self)).nonzero()[:, 0]
        counts = (self.starts.diff() - len(dense)).clamp(min=0).float()
        return Layout(dense, float(counts @ counts) / max(len(self), 1))

    def split(self, dense: Tensor) -> tuple[Tensor, CSR]:
        if not len(dense):
            return self.values.new_zeros(len(self), 0), self
        others = torch.arange(self.width, device=self.device).index_fill_(0, dense, -1)
        return self.take_columns(dense).dense(self.dtype), self._moved(others, self.width)

    def add_to(self, total: Tensor) -> None:
        total[self.entry_rows(), self.columns.long()] += self.values

    def take_columns(self, index: Tensor) -> CSR:
        places = index.new_full((self.width,), -1)
        places[index] = torch.arange(len(index), device=self.device)
        return self._moved(places, len(index))

    def _moved(self, places: Tensor, width: int) -> CSR:
        """With each column at its place, or left out if that is negative."""
        if self.compiled:
            x = self.entries()
            out = np.zeros_like(x[0]), np.empty_like(x[1]), np.empty_like(x[2])
            pairs.take_columns(x, places.numpy(), out)
            starts, columns, values = map(torch.from_numpy, out)
            return CSR(starts, columns[: out[0][-1]], values[: out[0][-1]], width)
        columns = places.index_select(0, self.columns)
        kept = (columns >= 0).nonzero()[:, 0]
        starts = torch.searchsorted(kept, self.starts.long())
        return CSR(starts, columns[kept], self.values[kept], width)

    def entries(self) -> tuple[np.ndarray, ...]:
        parts = self.starts.long(), self.columns.int(), self.values.double()
        return tuple(part.contiguous().numpy() for part in parts)

    def products(self, weights: Tensor) -> Tensor:
        out = weights.new_zeros(self.width, self.width)
        if self.compiled or (weights.is_cpu and self.width > _FEW_COLUMNS):
            parts = self.entries(), weights.contiguous().numpy(), out.numpy()
            spans = split_rows(
                self.width, len(self.values) ** 2 // max(len(self), 1) // self.width, 1
            )
            run_tasks(lambda i: pairs.add_pairs(*parts, spans[i].start, spans[i].stop), len(spans))
            return out
        # Round k pairs each entry with the k-th before it in its row.
        rows, columns, values = self.entry_rows(), self.columns.long(), self._wide_values(False)
        later, lag = torch.arange(len(rows), device=self.device), 0
        while len(later):
            products = weights[rows[later]] * values[later] * values[later - lag]
            out.index_put_((columns[later], columns[later - lag]), products, accumulate=True)
            later, lag = later[later - lag > self.starts[rows[later]]], lag + 1
        return symmetric(out)

    def fuses(self, outputs: int) -> bool:
        return self.compiled

    def fused_pass(self, job: Job) -> tuple[np.ndarray, np.ndarray]:
        self.shifted(job.shift, job.weights.dtype)
        return sparse.fused_pass(self.arrays, job)

    def row_hashes(self) -> Tensor:
        terms = scramble(self.values) * multipliers(self.width, self.device)[self.columns]
        return _starts(terms)[self.starts].diff().int()

    def first_nonfinite(self) -> tuple[int, float] | None:
        for entry in (~self.values.isfinite()).nonzero()[:1, 0].tolist():
            return int(self.entry_rows()[entry]), float(self.values[entry])
        return None


def _is_run(rows: Tensor, size: int) -> bool:
    return bool(len(rows) and rows[0] >= 0 and rows[-1] < size and (rows.diff() == 1).all())


def _sums(table: Tensor, indices: Tensor, starts: Tensor, factors: Tensor | None) -> Tensor:
    """The sum of ``factors * table[indices]`` from each start to the next.

    This takes one launch and no temporary, and unlike ``index_add_`` it adds in a fixed order.
    """
    table = table.to(wide_dtype(table.device)).contiguous()
    starts = starts[:-1].to(indices.dtype)
    return embedding_bag(indices, table, starts, mode="sum", per_sample_weights=factors)


def _starts(counts: Tensor) -> Tensor:
    return torch.cat([counts.new_zeros(1, dtype=torch.int64), counts.cumsum(0)])
