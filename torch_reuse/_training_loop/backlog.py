"""Small batches that wait to be evaluated together, since each evaluation has a fixed cost."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse._training_loop.record import Record

# Enough to hide the fixed cost, which includes waking the kernels' threads.
_BYTES = 16 << 20
# In shorter epochs joining saves next to nothing, and a checkpoint would change how sums round.
_FEWEST_BATCHES = 16
# Each record holds its gradients.
_MOST_RECORDS, _GRADIENT_BYTES = 64, 16 << 20


class Backlog:
    """Copies the rows at once, because a loader may fill the same buffer again."""

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.lengths: list[int] = []
        self.rows, self.full = 0, False
        self._kind: tuple | None = None

    def add(self, record: Record, epoch_rows: int, gradient_bytes: int) -> bool:
        """Says whether the record could be joined to those that wait."""
        x, y = record.args[0] if len(record.args) == 1 else None, record.targets
        if record.kwargs or not isinstance(x, Tensor) or x.ndim < 2 or x.layout != torch.strided:
            return False
        rows = x.shape[0]
        small = 0 < 4 * x.nbytes <= _BYTES and _FEWEST_BATCHES * rows <= epoch_rows
        if not small or (y is not None and y.shape[:1] != (rows,)):
            return False
        parts = (x,) if y is None else (x, y)
        kind = tuple((part.shape[1:], part.dtype, part.device) for part in parts)
        if kind != self._kind:
            if self.records:
                return False
            self._kind, self._room = kind, min(_BYTES // x.nbytes, _MOST_RECORDS) * rows
            with torch.inference_mode(False):
                self._buffers = [p.new_empty((self._room, *p.shape[1:])) for p in parts]
        end = self.rows + rows
        if end > self._room:
            return False
        for buffer, part in zip(self._buffers, parts, strict=True):
            buffer[self.rows : end] = part.detach() if part.requires_grad else part
        record.args, record.targets = (), None
        self.records.append(record)
        self.lengths.append(rows)
        most = min(_MOST_RECORDS, _GRADIENT_BYTES // gradient_bytes)
        self.rows, self.full = end, end + rows > self._room or len(self.records) >= most
        return True

    def take(self) -> tuple[Record, list[Record], list[int]]:
        """One record of all the rows, valid until the next is added; the records; their lengths."""
        records, lengths = self.records, self.lengths
        x, *y = (buffer[: self.rows] for buffer in self._buffers)
        self.clear()
        joined = Record((x,), {}, records[0].dtype, records[0].version, targets=next(iter(y), None))
        return joined, records, lengths

    def clear(self) -> None:
        self.records, self.lengths, self.rows, self.full = [], [], 0, False
