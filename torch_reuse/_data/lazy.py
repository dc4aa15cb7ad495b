"""Rows that stay where they are stored, and are read slice by slice."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.columns import Column, as_column
from torch_reuse._data.matrices import Matrix
from torch_reuse._data.numeric import as_numeric, is_usable
from torch_reuse._data.readers import Reader, is_stored, open_readers

# Reading this much that is not wanted costs about as much as one more call of a reader.
_GAP_BYTES = 128 << 10
_READ_BYTES = 8 << 20
# A compressed chunk is decoded whole, so reads take in whole chunks, up to this size.
_MOST_CHUNK_BYTES = 128 << 20


class LazyArray:
    """Shards one after another. Indexing by a slice or by ascending indices gives a tensor."""

    def __init__(self, readers: list[Reader]) -> None:
        self._readers = readers
        self._starts = np.cumsum([0, *(reader.rows for reader in readers)])
        self._held: tuple[int, Tensor] | None = None  # the latest chunks, and their first row
        first = next((reader for reader in readers if reader.rows), readers[0])
        row = as_numeric(first.read(0, min(1, first.rows)))
        self.shape, self.dtype = (int(self._starts[-1]), *row.shape[1:]), row.dtype
        self._row_bytes = max(row.nbytes, 1)

    def __len__(self) -> int:
        return self.shape[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_held": None}

    @property
    def nbytes(self) -> int:
        return len(self) * self._row_bytes

    @property
    def tensors(self) -> list[Tensor]:
        """Those that it reads from."""
        arrays = (getattr(reader, "array", None) for reader in self._readers)
        return [array for array in arrays if isinstance(array, Tensor)]

    def __getitem__(self, rows: slice | Tensor) -> Tensor:
        wanted = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows.numpy()
        ends = np.flatnonzero(np.diff(wanted) * self._row_bytes > _GAP_BYTES + self._row_bytes)
        run_ends = np.append(wanted[ends], wanted[-1:]) + 1
        parts, done = [], 0
        while done < len(wanted):
            row = int(wanted[done])
            first, block = self._block(row, int(run_ends[np.searchsorted(run_ends, row, "right")]))
            end = int(np.searchsorted(wanted, first + len(block)))
            if isinstance(rows, slice):
                parts.append(block[row - first :][: end - done])
            else:
                parts.append(block[torch.from_numpy(wanted[done:end] - first)])
            done = end
        if not parts:
            return torch.empty((0, *self.shape[1:]), dtype=self.dtype, device="cpu")
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _block(self, start: int, stop: int) -> tuple[int, Tensor]:
        """Rows of one shard that include ``start`` and reach towards ``stop``, and the first."""
        held = self._held
        if held is not None and held[0] <= start < held[0] + len(held[1]):
            return held
        self._held = held = None
        shard = int(np.searchsorted(self._starts, start, "right")) - 1
        reader, base = self._readers[shard], int(self._starts[shard])
        grain = max(1, min(reader.grain, _MOST_CHUNK_BYTES // self._row_bytes))
        stop = min(stop, start + max(1, _READ_BYTES // self._row_bytes))
        start, stop = start - base, stop - base
        start, stop = start - start % grain, min(stop + -stop % grain, reader.rows)
        block = as_numeric(reader.read(start, stop))
        if block.shape != (stop - start, *self.shape[1:]):
            raise ValueError(
                f"rows {base + start} to {base + stop - 1} (shard {shard}) were read with shape "
                f"{tuple(block.shape)}, but each row must have the first one's, {self.shape[1:]}"
            )
        if grain > 1:
            self._held = base + start, block
        return base + start, block

    def forget(self) -> None:
        """Free the chunks that are held for the next read."""
        self._held = None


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
