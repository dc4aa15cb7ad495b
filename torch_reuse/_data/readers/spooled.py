"""Rows that are slow to decode, kept as they came out in a temporary file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_reuse._data.columns import Column
from torch_reuse._data.readers.reader import Reader
from torch_reuse._data.spool import Spool


class _ChunkReader(Reader):
    def __init__(self, spool: Spool, block: Any) -> None:
        self._spool, self._index, self.rows = spool, len(spool), len(block)
        parts = {"": block} if isinstance(block, Tensor) else vars(block)
        tensors = {name: part for name, part in parts.items() if isinstance(part, Tensor)}
        spool.append(list(tensors.values()))
        self._names = list(tensors)
        self._form = None if isinstance(block, Tensor) else replace(block, **dict.fromkeys(tensors))

    def read(self, start: int, stop: int) -> Any:
        parts: dict[str, Any] = dict(zip(self._names, self._spool[self._index], strict=True))
        return (parts[""] if self._form is None else replace(self._form, **parts))[start:stop]


def spooled(blocks: Iterable[Column]) -> list[Reader]:
    """One reader a block. Raises OSError if the disk does not take them."""
    spool = Spool(None, in_memory=False)
    try:
        return [_ChunkReader(spool, block) for block in blocks]
    except BaseException:
        spool.close()
        raise
