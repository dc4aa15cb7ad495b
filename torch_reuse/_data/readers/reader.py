"""What every reader offers, and how one holds a file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import numpy as np


class Reader:
    """Reads anything that has a length and can be sliced.

    Attributes:
        grain: how many rows are stored together, so that reading one costs as much as reading all.
        call_cost: the time that a read takes however short it is, beside that of a plain array.
        row_bytes: the mean size of a row, if rows differ in size.
        sequential: whether going on from the last read is much faster than starting anew.
        path: the file, for errors to name.
    """

    grain = call_cost = 1
    row_bytes: int | None = None
    sequential = False
    path: str | None = None

    def __init__(self, array: Any) -> None:
        self.array = array
        shape = array.get_shape() if hasattr(array, "get_shape") else getattr(array, "shape", None)
        self.rows: int = len(array) if shape is None else shape[0]
        chunks = getattr(array, "shards", None) or getattr(array, "chunks", None)
        self.grain = int(np.max(chunks[0])) if isinstance(chunks, tuple) else 1

    def read(self, start: int, stop: int) -> Any:
        return self.array[start:stop]

    def close(self) -> None:
        """Let go of whatever waits for the next read."""


class ReopeningReader(Reader):
    """Opens its file for each read, so that any number of shards hold no descriptors or pages.

    A file that is read sequentially stays open until its end, or until :meth:`close`.
    """

    _opened: tuple[ExitStack, Reader, int] | None = None  # and the process that opened it

    def __init__(self) -> None:
        with naming(self.path), self._open() as reader:
            self.rows, self.grain = reader.rows, reader.grain
            self.call_cost, self.row_bytes = reader.call_cost, reader.row_bytes

    def _open(self) -> AbstractContextManager[Reader]:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_opened": None}

    def read(self, start: int, stop: int) -> Any:
        # A forked worker must not share its parent's place in the file.
        if self._opened is None or self._opened[2] != os.getpid():
            stack = ExitStack()
            self._opened = stack, stack.enter_context(self._open()), os.getpid()
        reader, goes_on = self._opened[1], False
        try:
            if reader.rows != self.rows:
                raise ValueError(f"it had {self.rows} rows, and now has {reader.rows}")
            rows = reader.read(start, stop)
            goes_on = reader.sequential and stop < self.rows
            return rows
        finally:
            if not goes_on:
                self.close()

    def close(self) -> None:
        opened, self._opened = self._opened, None
        if opened is not None:
            opened[0].close()


@contextmanager
def naming(path: str | None) -> Iterator[None]:
    """Makes any error name the file. Each library has its own kinds, which become ValueError."""
    try:
        yield
    except (Warning, MemoryError, ImportError):
        raise
    except Exception as error:
        kind = next((k for k in (OSError, TypeError) if isinstance(error, k)), ValueError)
        if path is None or (isinstance(error, kind) and path in str(error)):
            raise
        raise kind(f"cannot read {path}: {error}") from error
