"""A dataset over arrays, and the slicing of datasets whose rows are known to sit in arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, Dataset, Subset, TensorDataset

from torch_reuse._data.batch import Batch, Column, as_column, take_column, take_row

Indices = range | Tensor


class ArrayDataset(Dataset):
    """Like ``TensorDataset``, for tensors, NumPy arrays, memory maps and sparse matrices.

    Nothing is copied, and ``solve()`` reads it in large slices.

    Args:
        features: one row a sample; dense, SciPy sparse or torch sparse.
        targets: one entry a row.
        weight: non-negative row weights.
        offset: added to the model's output.
    """

    def __init__(self, features: Any, targets: Any, weight: Any = None, offset: Any = None) -> None:
        parts = Batch(features, targets, weight, offset)
        self._columns = Batch(*(None if part is None else as_column(part) for part in parts))
        for name, column in self._columns._asdict().items():
            if column is not None and column.shape[:1] != self._columns.inputs.shape[:1]:
                raise ValueError(
                    f"{name} has shape {tuple(column.shape)}, but features has {len(self)} rows"
                )

    def __len__(self) -> int:
        return len(self._columns.inputs)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        index = range(len(self))[index]
        features, targets, weight, offset = self._columns
        row = take_row(features, index)
        if weight is None and offset is None:
            return row, targets[index]
        share = torch.ones(()) if weight is None else weight[index] * 1.0
        return (row, targets[index], share, *(() if offset is None else (offset[index],)))


@dataclass(frozen=True)
class Segment:
    """Ascending ``rows`` of some arrays. ``names`` are their indices in the user's dataset."""

    arrays: Batch | list[Column]
    rows: Indices
    names: Indices

    @property
    def row_bytes(self) -> float:
        return sum(array.nbytes / max(len(array), 1) for array in self.arrays if array is not None)

    @property
    def version(self) -> int:
        """Grows whenever torch writes to one of the arrays."""
        dense = (array for array in self.arrays if isinstance(array, Tensor))
        return sum(array._version for array in dense if not array.is_inference())

    def read(self, positions: slice | Tensor, copy: bool) -> Batch | list[Any]:
        rows = select(self.rows, positions)
        rows = as_tensor(rows) if copy else rows
        where = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
        parts = [None if array is None else take_column(array, where) for array in self.arrays]
        return Batch(*parts) if isinstance(self.arrays, Batch) else parts


def select(indices: Indices, positions: slice | Tensor) -> Indices:
    if isinstance(indices, Tensor):
        return indices[positions]
    return positions + indices.start if isinstance(positions, Tensor) else indices[positions]


def as_tensor(indices: Indices) -> Tensor:
    if isinstance(indices, range):
        return torch.arange(indices.start, indices.stop, device="cpu")
    return indices


def find_segments(dataset: Any, rows: Indices, names: Indices) -> list[Segment] | None:
    """Look through ``Subset`` and ``ConcatDataset``. None if rows must be fetched one by one.

    Exact types only: a subclass may transform or count its rows.
    """
    if type(dataset) is ArrayDataset:
        return [_segment(dataset._columns, rows, names)]
    if type(dataset) is TensorDataset:
        return [_segment([as_column(tensor) for tensor in dataset.tensors], rows, names)]
    if type(dataset) is Subset:
        _check_range(rows, len(dataset))
        inner = torch.as_tensor(dataset.indices, dtype=torch.int64, device="cpu")[as_tensor(rows)]
        size = len(dataset.dataset)  # type: ignore[arg-type]
        return find_segments(dataset.dataset, torch.where(inner < 0, inner + size, inner), names)
    if type(dataset) is not ConcatDataset:
        return None
    _check_range(rows, len(dataset))
    rows, names = as_tensor(rows), as_tensor(names)
    segments: list[Segment] = []
    for part, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
        start = end - len(part)  # type: ignore[arg-type]
        inside = (rows >= start) & (rows < end)
        found = find_segments(part, rows[inside] - start, names[inside])
        if found is None:
            return None
        segments += found
    return segments


def _check_range(rows: Indices, size: int) -> None:
    if not len(rows):
        return
    first, last = (rows[0], rows[-1]) if isinstance(rows, range) else map(int, rows.aminmax())
    if first < 0 or last >= size:
        raise IndexError(
            f"the loader asks for rows {first} to {last} of a dataset with {size} rows; check its "
            "sampler or Subset indices"
        )


def _segment(arrays: Batch | list[Column], rows: Indices, names: Indices) -> Segment:
    _check_range(rows, len(arrays[0]))
    if isinstance(rows, Tensor) and len(rows):
        rows, order = rows.sort(stable=True)
        names = select(names, order)
        if (rows.diff() == 1).all():
            rows = range(int(rows[0]), int(rows[-1]) + 1)
    return Segment(arrays, rows, names)
