"""Rows that stay where they are stored, and are read slice by slice."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.columns import Column, as_column, cat_columns
from torch_reuse._data.matrices import Matrix
from torch_reuse._data.numeric import column_names, is_usable
from torch_reuse._data.readers import Reader, is_path, is_stored, naming, open_readers

# Reading this much that is not wanted costs about as much as one more call of a reader.
_GAP_BYTES = 128 << 10
_READ_BYTES = 8 << 20
# A compressed chunk is decoded whole, so reads take in whole chunks, up to this size.
_MOST_CHUNK_BYTES = 128 << 20


class LazyArray:
    """Shards one after another. Indexing by a slice or by ascending indices gives a column.

    Attributes:
        column_names: those of the first shard, by which the others' columns are found.
    """

    column_names: list[Any] | None = None
    _empty: Matrix | None = None  # no rows, if rows are no tensor
    _shard = 0  # that which was read last, and may still be open

    def __init__(self, readers: list[Reader]) -> None:
        self._readers, self._lock = readers, threading.Lock()
        self._starts = np.cumsum([0, *(reader.rows for reader in readers)])
        self._held: tuple[int, Column] | None = None  # the latest chunks, and their first row
        first = next((reader for reader in readers if reader.rows), readers[0])
        with naming(first.path):
            values = first.read(0, min(1, first.rows))
            first.close()
            self.column_names, row = column_names(values), as_column(values)
        self.shape, self.dtype = (int(self._starts[-1]), *row.shape[1:]), row.dtype
        self._empty = row[:0] if isinstance(row, Matrix) else None
        total = sum(reader.rows * (reader.row_bytes or row.nbytes) for reader in readers)
        self._row_bytes = max(total // max(len(self), 1), 1)

    def __len__(self) -> int:
        return self.shape[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_held": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @property
    def nbytes(self) -> int:
        return len(self) * self._row_bytes

    @property
    def tensors(self) -> list[Tensor]:
        """Those that it reads from."""
        arrays = (getattr(reader, "array", None) for reader in self._readers)
        return [array for array in arrays if isinstance(array, Tensor)]

    def __getitem__(self, rows: slice | Tensor) -> Column:
        wanted = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows.numpy()
        gap = _GAP_BYTES * self._readers[0].call_cost // self._row_bytes
        ends = np.flatnonzero(np.diff(wanted) > gap + 1)
        run_ends = np.append(wanted[ends], wanted[-1:]) + 1
        parts, done = [], 0
        while done < len(wanted):
            row = int(wanted[done])
            with self._lock:
                first, block = self._block(row, int(run_ends[run_ends.searchsorted(row, "right")]))
            end = int(np.searchsorted(wanted, first + len(block)))
            if isinstance(rows, slice):
                parts.append(block[row - first : row - first + end - done])
            else:
                parts.append(block[torch.from_numpy(wanted[done:end] - first)])
            done = end
        if parts or self._empty is not None:
            return cat_columns(parts or [self._empty])
        return torch.empty((0, *self.shape[1:]), dtype=self.dtype, device="cpu")

    def _block(self, start: int, stop: int) -> tuple[int, Column]:
        """Rows of one shard that include ``start`` and reach towards ``stop``, and the first."""
        if self._held is not None and 0 <= start - self._held[0] < len(self._held[1]):
            return self._held
        self._held = None
        shard = int(np.searchsorted(self._starts, start, "right")) - 1
        if shard != self._shard:
            self._readers[self._shard].close()
        reader, base, self._shard = self._readers[shard], int(self._starts[shard]), shard
        row_bytes = reader.row_bytes or self._row_bytes
        grain = max(1, min(reader.grain, _MOST_CHUNK_BYTES // row_bytes))
        stop = min(stop, start + max(1, _READ_BYTES // row_bytes))
        start, stop = start - base, stop - base
        start, stop = start - start % grain, min(stop + -stop % grain, reader.rows)
        with naming(reader.path):
            block = as_column(self._in_order(reader.read(start, stop), shard))
            if isinstance(block, Matrix) != (self._empty is not None):
                raise ValueError(f"of shard {shard} and the first, one is sparse and one is dense")
            if block.shape != (stop - start, *self.shape[1:]):
                raise ValueError(
                    f"rows {base + start} to {base + stop - 1} (shard {shard}) were read with "
                    f"shape {tuple(block.shape)}, but each row must have the first one's, "
                    f"{self.shape[1:]}"
                )
        if grain > 1:
            self._held = base + start, block
        return base + start, block

    def _in_order(self, values: Any, shard: int) -> Any:
        ours, theirs = self.column_names, column_names(values)
        if ours is None or theirs is None or ours == theirs or not set(ours) & set(theirs):
            return values
        if set(ours) != set(theirs):
            raise ValueError(f"shard {shard} has the columns {theirs}, but the first has {ours}")
        return values[ours]

    def forget(self) -> None:
        """Free the chunks and the file that are held for the next read."""
        with self._lock:
            self._held = None
            self._readers[self._shard].close()


def is_lazy(values: Any) -> bool:
    """Whether ``values`` is read slice by slice, and must never be converted whole."""
    return isinstance(values, LazyArray) or (not isinstance(values, Matrix) and is_stored(values))


def as_rows(values: Any) -> Column | LazyArray:
    """Like :func:`as_column`, for data that may be larger than memory."""
    if isinstance(values, LazyArray):
        return values
    # Converting these slice by slice saves a copy of the whole, and follows edits to them.
    converts = isinstance(values, np.memmap | Tensor) and values.ndim and not is_usable(values)
    return LazyArray(open_readers(values)) if converts or is_lazy(values) else as_column(values)


def may_be_rows(values: Any) -> bool:
    """A list of stored arrays is taken for shards, but each may as well be one row."""
    listed = isinstance(values, list | tuple) and is_lazy(values)
    return listed and not is_path(values[0]) and not isinstance(values[0], tuple)


def read_whole(values: Any) -> np.ndarray:
    """A stored array of labels or numbers, in its own dtype."""
    parts = []
    for reader in open_readers(values):
        with naming(reader.path):
            part = reader.read(0, reader.rows)
            if isinstance(part, np.ndarray) and part.dtype == object and None in part:
                raise ValueError(
                    f"row {part.tolist().index(None)} is missing. Fill it in or drop it"
                )
            part = part if column_names(part) is None else as_column(part)
        if isinstance(part, Tensor):
            part = part.detach().cpu()
            part = part.float() if part.dtype == torch.bfloat16 else part
        parts.append(part.toarray() if hasattr(part, "toarray") else np.asarray(part))
    return np.concatenate([part for part in parts if len(part)] or parts)
