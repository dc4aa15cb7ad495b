"""Readers for the arrays of h5py, Arrow and Hugging Face ``datasets``."""

from __future__ import annotations

import copy
import importlib
import os
from typing import Any

from torch_reuse._data.numeric import from_arrow
from torch_reuse._data.readers.reader import Reader
from torch_reuse._data.readers.sparse import group_reader


class Hdf5Reader(Reader):
    """Outlives the ``with`` block of its file, and can be pickled for a loader's workers.

    It takes a dataset, a view of one such as ``astype()`` gives, or a group of sparse rows.
    """

    _view: Any = None

    def __init__(self, given: Any) -> None:
        self.array = array = getattr(given, "_dset", given)
        if array is not given:
            self._view = _looking_at(given, None)
        self._address = os.path.abspath(array.file.filename), array.name
        reader = self._reader(array)
        self.rows, self.grain = reader.rows, reader.grain
        self.call_cost, self.row_bytes = reader.call_cost, reader.row_bytes
        if hasattr(array, "chunks") and array.chunks:
            whole_rows = array.compression is None and array.chunks[1:] == array.shape[1:]
            self.grain = 1 if whole_rows else array.chunks[0]

    @property
    def path(self) -> str:  # type: ignore[override]
        return self._address[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "array": None}

    def _reader(self, found: Any) -> Reader:
        if not hasattr(found, "shape"):
            return group_reader(found)
        return Reader(found if self._view is None else _looking_at(self._view, found))

    def read(self, start: int, stop: int) -> Any:
        if self.array is not None and self.array.id.valid:
            return self._reader(self.array).read(start, stop)
        if not os.path.isfile(self.path):
            raise ValueError(
                f"the HDF5 file of {self._address[1]!r} is closed and cannot be opened again. Keep "
                "it open during the fit, or load the array with [:]"
            )
        with importlib.import_module("h5py").File(self.path, "r") as file:
            return self._reader(file[self._address[1]]).read(start, stop)


def _looking_at(view: Any, dataset: Any) -> Any:
    view = copy.copy(view)
    view._dset = dataset
    return view


class ArrowReader(Reader):
    def read(self, start: int, stop: int) -> Any:
        return from_arrow(self.array[start:stop])


class DatasetsReader(Reader):
    """A column of a Hugging Face dataset, which by itself would give lists of Python floats."""

    def __init__(self, column: Any) -> None:
        super().__init__(column)
        self._name = column.column_name
        self.array = column.source.with_format("arrow", columns=[self._name])

    def read(self, start: int, stop: int) -> Any:
        return from_arrow(self.array[start:stop][self._name])
