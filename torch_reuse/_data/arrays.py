"""A dataset over arrays, and the slicing of datasets whose rows are known to sit in arrays."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, Dataset, Subset, TensorDataset

from torch_reuse._data.alignment import doubts
from torch_reuse._data.batch import Batch
from torch_reuse._data.columns import as_column, take_column, take_row
from torch_reuse._data.lazy import LazyArray, as_rows, may_be_rows
from torch_reuse._data.numeric import column_names

Indices = range | Tensor

_ROLES = "features", "targets", "weight", "offset"
# Through these a loader gets at a dataset's rows.
_INDEXING = ("__getitem__", "__getitems__", "__len__", "__getattr__")


class ArrayDataset(Dataset):
    """Like ``TensorDataset``, for tensors, arrays, tables, sparse matrices and arrays on disk.

    ``solve()`` reads it in large slices, without a copy where the layout allows. Contiguous rows in
    float32 or half precision read fastest; column-major arrays and a scattered ``Subset`` take two
    to three times as long a pass. Rows are paired by position. Each argument may be:

    - A tensor, a NumPy array, or a pandas, Polars or Arrow table of numbers. Text, dates, missing
      values and masked entries are refused.
    - A SciPy or torch sparse matrix of features. CSR is read in place, and others are converted.
    - An array on disk, which is never loaded whole: a memory map, an HDF5 or zarr array or CSR
      group, a safetensors slice, an Arrow column of lists, or a column of ``datasets``.
    - The path of a ``.npy``, ``.npz``, ``.pt``, ``.pth``, ``.h5``, ``.hdf5``, ``.h5ad``, ``.zarr``,
      ``.safetensors`` or ``.parquet`` file, or ``(path, name)`` if it holds several arrays. It may
      hold sparse rows, as AnnData and ``scipy.sparse.save_npz`` write them.
    - A list of arrays on disk or of files, which are shards in the order of the rows.

    Args:
        features: one row a sample.
        targets: one entry a row.
        weight: one non-negative number a row, which counts as that many copies of it. If the loss
            treats each output alone it may have shape (rows, outputs): each output's mean then
            divides by its own sum, and 0 masks an entry.
        offset: added to the model's output: one a row, or one for each row and output. Add it
            yourself when you predict.

    Examples:
        >>> ArrayDataset(np.eye(3, dtype="float32"), np.array([0, 1, 1]))[2]
        (tensor([0., 0., 1.]), tensor(1))
    """

    _column_names: list[Any] | None = None

    def __init__(self, features: Any, targets: Any, weight: Any = None, offset: Any = None) -> None:
        parts = Batch(features, targets, weight, offset)
        found = [None if part is None else as_rows(part) for part in parts]
        fewest = min(column.shape[:1] for column in found if column is not None)
        for place, (part, column) in enumerate(zip(parts, found, strict=True)):
            if may_be_rows(part) and (len(part),) == fewest != column.shape[:1]:  # type: ignore[union-attr]
                found[place] = as_column(np.asarray(part))
        self._columns = Batch(*found)
        self._column_names = column_names(features) or column_names(found[0])
        for name, column in self._columns._asdict().items():
            if column is not None and column.shape[:1] != self._columns.inputs.shape[:1]:
                raise ValueError(
                    f"{name} has shape {tuple(column.shape)}, but features has {len(self)} rows"
                )
        for doubt in doubts(dict(zip(_ROLES, parts, strict=True))):
            warnings.warn(doubt, stacklevel=2)

    def __len__(self) -> int:
        return len(self._columns.inputs)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        index = range(len(self))[index]
        row, target, weight, offset = (
            None if column is None else take_row(column, index) for column in self._columns
        )
        assert row is not None and target is not None
        if weight is None and offset is None:
            return row, target
        share = torch.ones((), device=target.device) if weight is None else weight * 1.0
        return (row, target, share, *(() if offset is None else (offset,)))


@dataclass(frozen=True)
class Segment:
    """Ascending ``rows`` of some arrays. ``names`` are their indices in the user's dataset."""

    arrays: Batch | list[Any]
    rows: Indices
    names: Indices
    column_names: list[Any] | None = None

    @property
    def row_bytes(self) -> float:
        return sum(array.nbytes / max(len(array), 1) for array in self.arrays if array is not None)

    @property
    def lazy(self) -> list[LazyArray]:
        return [array for array in self.arrays if isinstance(array, LazyArray)]

    @property
    def version(self) -> int:
        """Grows whenever torch writes to one of the arrays."""
        dense = [array for array in self.arrays if isinstance(array, Tensor)]
        dense += [tensor for array in self.lazy for tensor in array.tensors]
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


def behaves_as(thing: Any, kind: type, methods: Sequence[str]) -> bool:
    """Whether it is of this kind, and neither its class nor it has replaced one of the methods."""
    own = type(thing)  # a wrapper may pass itself off to isinstance
    return issubclass(own, kind) and all(
        getattr(own, name, None) is getattr(kind, name, None) and name not in vars(thing)
        for name in ("__getattribute__", *methods)
    )


def find_segments(dataset: Any, rows: Indices, names: Indices) -> list[Segment] | None:
    """Look through ``Subset`` and ``ConcatDataset``. None if rows must be fetched one by one."""
    if behaves_as(dataset, ArrayDataset, _INDEXING):
        return [_segment(dataset._columns, rows, names, dataset._column_names)]
    if behaves_as(dataset, TensorDataset, _INDEXING):
        if not all(behaves_as(tensor, Tensor, ["__getitem__"]) for tensor in dataset.tensors):
            return None
        return [_segment([as_rows(tensor) for tensor in dataset.tensors], rows, names)]
    if behaves_as(dataset, Subset, _INDEXING):
        _check_range(rows, len(dataset))
        inner = torch.as_tensor(dataset.indices, dtype=torch.int64, device="cpu")[as_tensor(rows)]
        size = len(dataset.dataset)
        return find_segments(dataset.dataset, torch.where(inner < 0, inner + size, inner), names)
    if not behaves_as(dataset, ConcatDataset, _INDEXING):
        return None
    _check_range(rows, len(dataset))
    rows, names = as_tensor(rows), as_tensor(names)
    segments: list[Segment] = []
    for part, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
        start = end - len(part)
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


def _segment(
    arrays: Batch | list[Any], rows: Indices, names: Indices, column_names: list[Any] | None = None
) -> Segment:
    _check_range(rows, len(arrays[0]))
    if isinstance(rows, Tensor) and len(rows):
        rows, order = rows.sort(stable=True)
        names = select(names, order)
        if (rows.diff() == 1).all():
            rows = range(int(rows[0]), int(rows[-1]) + 1)
    return Segment(arrays, rows, names, column_names)
