"""Order-independent checksums, which show whether two passes saw the same rows.

They ignore shape, layout, dtype and trailing zeros, so that ``x.float().view(...)`` in a user's
loop still matches. They are the same on every device, and part of the checkpoint format.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, columns, input_columns
from torch_reuse._data.columns import Column, Features
from torch_reuse._data.devices import transfer
from torch_reuse._data.inputs import unpadded_inputs, unpadded_labels
from torch_reuse._data.matrices import as_matrix
from torch_reuse._data.matrices.hashing import multipliers

# Checksums travel between ranks as float64, where sums of numbers this small stay exact.
_MODULUS = 1 << 40
_CHANGED = (
    "the loader gave different rows in two passes, so there is no fixed objective to minimise. "
    "Turn off random augmentation, or store a fixed set of augmented rows. If the data was changed "
    "on purpose, make a new optimizer"
)


class ChangedRows(ValueError):
    """Two readings of the data gave different rows."""

    def __init__(self, message: str = _CHANGED) -> None:
        super().__init__(message)


def _mix(hashes: Tensor, parts: Iterable[Column]) -> Tensor:
    for part in parts:
        column = part.values if isinstance(part, Features) else part
        hashes = (hashes + transfer(as_matrix(column).row_hashes(), hashes.device)) * 0x2C1B3C6D
        hashes = hashes ^ (hashes >> 13)
    return hashes


def _carried(inputs: Any) -> Tensor | None:
    return inputs.hashes if isinstance(inputs, Features) else None


def input_hashes(inputs: tuple[Column, ...]) -> Tensor:
    """One int32 a row."""
    if (carried := _carried(inputs[0])) is not None:
        return carried[:, 0]
    inputs = unpadded_inputs(inputs)
    return _mix(torch.ones((), dtype=torch.int32, device=inputs[0].device), inputs)


def row_hashes(batch: Batch) -> tuple[Tensor, Tensor]:
    """Hashes of each row's inputs, and of the whole row."""
    if (carried := _carried(batch.inputs)) is not None:
        return carried[:, 0], carried[:, 1]
    inputs = input_columns(batch)
    of_inputs = input_hashes(inputs)
    targets = unpadded_labels(batch.targets) if _labels_tokens(batch) else batch.targets
    return of_inputs, _mix(of_inputs, [targets, *columns(batch)[len(inputs) + 1 :]])


def _labels_tokens(batch: Batch) -> bool:
    """Elsewhere, as in the targets of a regression, -100 is a value like any other."""
    return any(
        column.shape[:2] == batch.targets.shape
        and (len(column.shape) > 2 or not column.dtype.is_floating_point)
        for column in input_columns(batch)
    )


def tensor_hash(tensor: Tensor) -> Tensor:
    """One number that depends on every value and on its place."""
    rows = tensor.detach().reshape(len(tensor) if tensor.ndim > 1 else 1, -1)
    return as_matrix(rows).row_hashes().mul_(multipliers(len(rows), rows.device)).sum().int()


class Fingerprint:
    """Running sums of :func:`row_hashes`, kept on their devices until they are asked for."""

    def __init__(self, of_inputs: int = 0, of_rows: int = 0) -> None:
        cpu = torch.device("cpu")
        self._sums: list[dict[torch.device, Tensor | int]] = [{cpu: of_inputs}, {cpu: of_rows}]

    def add(self, *hashes: Tensor) -> None:
        for sums, part in zip(self._sums, hashes, strict=False):
            sums[part.device] = part.sum(dtype=torch.int64) + sums.get(part.device, 0)

    def sums(self) -> tuple[int, int]:
        return wrapped(sum(map(int, sums.values())) for sums in self._sums)


def wrapped(sums: Iterable[Tensor | int]) -> tuple[int, int]:
    of_inputs, of_rows = (int(total) % _MODULUS for total in sums)
    return of_inputs, of_rows


def comparable(checksums: Any) -> list[float]:
    """Rounded to float32, as they are on a device whose sums are. It may have made a checkpoint."""
    return [float(np.float32(checksum)) % _MODULUS for checksum in checksums]
