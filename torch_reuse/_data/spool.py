"""Batches kept in host memory up to a budget, and beyond it in a temporary file."""

from __future__ import annotations

import mmap
import tempfile
import weakref
from collections.abc import Sequence
from typing import IO, NamedTuple

import torch
from torch import Tensor

from torch_reuse._data.devices import free_memory

# Beyond this, the system's page cache serves a file as fast, and can give the memory back.
MEMORY_BYTES = 1 << 30
_MOST_OF_FREE_MEMORY = 0.25

Chunk = Sequence[Tensor | None]


class _Extent(NamedTuple):
    offset: int
    nbytes: int
    dtype: torch.dtype
    shape: torch.Size


class Spool:
    """A list of chunks of tensors. Its file has no name, so it goes however the process ends."""

    def __init__(self, folder: str | None, in_memory: bool = True) -> None:
        self._folder = folder
        self._chunks: list[list[Tensor | _Extent | None]] = []
        self._file: IO[bytes] | None = None
        free = free_memory(torch.device("cpu"))
        most = MEMORY_BYTES if in_memory else 0
        self._room = most if free is None else min(most, _MOST_OF_FREE_MEMORY * free)

    def __len__(self) -> int:
        return len(self._chunks)

    def append(self, chunk: Chunk) -> None:
        """Takes the tensors over. Raises OSError if the disk does not."""
        self._chunks.append([None if part is None else self._keep(part.cpu()) for part in chunk])

    def __getitem__(self, index: int) -> Chunk:
        return [self._map(p) if isinstance(p, _Extent) else p for p in self._chunks[index]]

    def close(self) -> None:
        self._chunks = []
        if self._file is not None:
            self._file.close()

    def _keep(self, tensor: Tensor) -> Tensor | _Extent:
        if tensor.nbytes <= self._room:
            self._room -= tensor.nbytes
            return tensor
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        end = self._file.tell()
        offset = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
        # Written, not mapped: a mapping would meet a full disk with SIGBUS.
        unwritten = tensor.contiguous().view(-1).view(torch.uint8).numpy().data
        while unwritten:
            unwritten = unwritten[self._file.write(unwritten) :]
        return _Extent(offset, tensor.nbytes, tensor.dtype, tensor.shape)

    def _map(self, extent: _Extent) -> Tensor:
        """The mapping lasts as long as the tensor, so pages do not add up over a sweep."""
        assert self._file is not None
        pages = mmap.mmap(
            self._file.fileno(), extent.nbytes, access=mmap.ACCESS_COPY, offset=extent.offset
        )
        return torch.frombuffer(pages, dtype=extent.dtype).view(extent.shape)
