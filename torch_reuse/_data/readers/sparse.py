"""Compressed sparse rows on disk, as AnnData and SciPy write them, and AnnData's labels."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_reuse._data.numeric import as_numeric
from torch_reuse._data.readers.reader import Reader

_PARTS = "data", "indices", "indptr"


class SparseReader(Reader):
    """``parts`` has the three arrays, each of which can be sliced."""

    call_cost = 16

    def __init__(self, parts: Mapping[str, Any], layout: str, shape: Any) -> None:
        if layout != "csr":
            by_column = ", which is column by column" if layout == "csc" else ""
            raise ValueError(
                f"its matrix is stored as {layout.upper()}{by_column}, so rows cannot be read a "
                "few at a time. Convert it to CSR and store it again: adata.X = adata.X.tocsr() "
                "for AnnData, or scipy.sparse.save_npz(path, matrix.tocsr())"
            )
        self._values, self._columns, self._starts = (parts[name] for name in _PARTS)
        self.rows, self._width = map(int, shape)
        entries = self._values.shape[0]
        if self._starts.shape[0] != self.rows + 1 or self._columns.shape[0] != entries:
            raise ValueError(f"its arrays are not those of a CSR matrix of {self.rows} rows")
        per_row = entries / max(self.rows, 1)
        self.row_bytes = int(8 + per_row * (self._values.dtype.itemsize + 4))
        self.grain = max(1, int(Reader(self._values).grain / max(per_row, 1)))

    def read(self, start: int, stop: int) -> Any:
        starts = np.asarray(self._starts[start : stop + 1], np.int64)
        entries = slice(int(starts[0]), int(starts[-1]))
        values = as_numeric(self._values[entries]).numpy()
        values = values.astype(np.float32) if values.dtype == np.float16 else values
        rows = importlib.import_module("scipy.sparse").csr_array(
            (values, self._columns[entries], starts - starts[0]), (stop - start, self._width)
        )
        # The kernels trust the indices, and so would crash on those of a damaged file.
        rows.check_format()
        rows.sum_duplicates()
        return rows


class _CategoriesReader(Reader):
    """Labels as AnnData stores them."""

    def __init__(self, group: Any) -> None:
        super().__init__(group["codes"])
        levels = group["categories"][:].tolist()
        levels = [level.decode() if isinstance(level, bytes) else level for level in levels]
        self._levels = np.array(levels, object if isinstance(levels[0], str) else None)

    def read(self, start: int, stop: int) -> Any:
        codes = super().read(start, stop)
        for row in np.flatnonzero(codes < 0)[:1]:
            raise ValueError(f"the label of row {start + row} is missing. Fill it in or drop it")
        return self._levels[codes]


def is_sparse_group(group: Any) -> bool:
    return all(name in group for name in _PARTS)


def group_reader(group: Any) -> Reader:
    """``group`` is one of HDF5 or zarr."""
    if group.attrs.get("encoding-type") == "categorical":
        return _CategoriesReader(group)
    if not is_sparse_group(group):
        raise ValueError(
            f"{group.name!r} is a group that holds {list(group)}, and no array or sparse matrix. "
            "Name one of its members"
        )
    # AnnData before 0.7 used the second names.
    layout = group.attrs.get("encoding-type", group.attrs.get("h5sparse_format"))
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    if layout is None or shape is None:
        raise ValueError(
            f"the group {group.name!r} does not say how its matrix is stored. If it is by rows, "
            "give it the attributes 'encoding-type' = 'csr_matrix' and 'shape'"
        )
    layout = layout.decode() if isinstance(layout, bytes) else layout
    return SparseReader(group, layout.removesuffix("_matrix"), shape)
