"""Joins small batches, since each costs a fixed overhead however few rows it has."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor

from torch_reuse._data.batch import Batch, cat_columns, columns, map_columns

_JOINED_BYTES = 4 << 20


def _kind(batch: Batch) -> Any:
    """Equal for batches that can be joined. None for one that is better left alone."""
    parts = columns(batch)
    plain = isinstance(batch.inputs, Tensor) and batch.inputs.nbytes < _JOINED_BYTES // 4
    if not plain or not all(isinstance(part, Tensor) for part in parts):
        return None
    return [part is None or (part.shape[1:], part.dtype, part.device) for part in batch]


def _joined(held: list[Batch]) -> Batch:
    return Batch(*(cat_columns(column) for column in zip(*held, strict=True)))


def coalesced(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The same rows in the same order."""
    held: list[Batch] = []
    held_kind, held_bytes = None, 0
    for batch in batches:
        kind = _kind(batch)
        if held and (kind != held_kind or held_bytes >= _JOINED_BYTES):
            yield _joined(held)
            held, held_bytes = [], 0
        if kind is None:
            yield batch
        else:  # copied, because a stream may fill the same buffer again
            held.append(map_columns(Tensor.clone, batch))
            held_kind, held_bytes = kind, held_bytes + batch.inputs.nbytes
    if held:
        yield _joined(held)
