"""Reads a range of rows from each kind of stored array.

Objects are recognised by what they offer, and a library is imported only to open its own files.
"""

from __future__ import annotations

import importlib
import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.numeric import from_arrow


class Reader:
    """Reads anything that has a length and can be sliced.

    Attributes:
        grain: how many rows are stored together, so that reading one costs as much as reading all.
    """

    def __init__(self, array: Any) -> None:
        self.array = array
        shape = array.get_shape() if hasattr(array, "get_shape") else getattr(array, "shape", None)
        self.rows: int = len(array) if shape is None else shape[0]
        chunks = getattr(array, "shards", None) or getattr(array, "chunks", None)
        self.grain = int(np.max(chunks[0])) if isinstance(chunks, tuple) else 1

    def read(self, start: int, stop: int) -> Any:
        return self.array[start:stop]


class _Hdf5Reader(Reader):
    """Outlives the ``with`` block of its file, and can be pickled for a loader's workers."""

    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self._address = os.path.abspath(array.file.filename), array.name
        if array.compression is None and array.chunks and array.chunks[1:] == array.shape[1:]:
            self.grain = 1

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "array": None}

    def read(self, start: int, stop: int) -> Any:
        if self.array is not None and self.array.id.valid:
            return self.array[start:stop]
        if not os.path.isfile(self._address[0]):
            raise ValueError(
                f"the HDF5 file of {self._address[1]!r} is closed and cannot be opened again. Keep "
                "it open during the fit, or load the array with [:]"
            )
        with _open_hdf5(*self._address) as reader:
            return reader.read(start, stop)


class _ArrowReader(Reader):
    def read(self, start: int, stop: int) -> Any:
        return from_arrow(self.array[start:stop])


class _DatasetsReader(Reader):
    """A column of a Hugging Face dataset, which by itself would give lists of Python floats."""

    def __init__(self, column: Any) -> None:
        super().__init__(column)
        self._name = column.column_name
        self.array = column.source.with_format("arrow", columns=[self._name])

    def read(self, start: int, stop: int) -> Any:
        return from_arrow(self.array[start:stop][self._name])


class _ParquetReader(Reader):
    def __init__(self, file: Any, name: str) -> None:
        self.array, self._name, self.rows = file, name, file.metadata.num_rows
        sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        self._starts, self.grain = np.cumsum([0, *sizes]), max(sizes, default=1)

    def read(self, start: int, stop: int) -> Any:
        first, last = np.searchsorted(self._starts, [start, stop - 1], side="right") - 1
        column = self.array.read_row_groups(range(first, last + 1), [self._name])[self._name]
        return from_arrow(column.slice(start - self._starts[first], stop - start))


class _FileReader(Reader):
    """Opens its file for each read, so that any number of shards hold no descriptors or pages."""

    def __init__(self, path: str | os.PathLike, name: str | None = None) -> None:
        self._path, self._name = os.path.abspath(path), name
        if Path(path).suffix not in _OPENERS:
            raise ValueError(
                f"cannot read {self._path}: a file's name must end in one of {', '.join(_OPENERS)}"
            )
        with self._open() as reader:
            self.rows, self.grain = reader.rows, reader.grain

    def _open(self) -> AbstractContextManager[Reader]:
        return _OPENERS[Path(self._path).suffix](self._path, self._name)

    def read(self, start: int, stop: int) -> Any:
        with self._open() as reader:
            rows = reader.read(start, stop)
            return rows.clone() if isinstance(rows, Tensor) else np.array(rows)


def _choose(path: str, name: str | None, names: Any) -> str:
    names = list(names)
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        raise ValueError(f"{path} holds {names}. Give (path, name) with one of these names")
    return name


@contextmanager
def _open_npy(path: str, name: str | None) -> Iterator[Reader]:
    yield Reader(np.load(path, mmap_mode="r"))


@contextmanager
def _open_torch(path: str, name: str | None) -> Iterator[Reader]:
    found = torch.load(path, map_location="cpu", mmap=True, weights_only=True)
    yield Reader(found[_choose(path, name, found)] if isinstance(found, dict) else found)


@contextmanager
def _open_hdf5(path: str, name: str | None) -> Iterator[Reader]:
    with importlib.import_module("h5py").File(path, "r") as file:
        yield _Hdf5Reader(file[name if name and name in file else _choose(path, name, file)])


@contextmanager
def _open_zarr(path: str, name: str | None) -> Iterator[Reader]:
    found = importlib.import_module("zarr").open(path, mode="r")
    if not hasattr(found, "shape"):
        found = found[name if name and name in found else _choose(path, name, found)]
    yield Reader(found)


@contextmanager
def _open_safetensors(path: str, name: str | None) -> Iterator[Reader]:
    with importlib.import_module("safetensors").safe_open(path, "pt") as file:
        yield Reader(file.get_slice(_choose(path, name, file.keys())))


@contextmanager
def _open_parquet(path: str, name: str | None) -> Iterator[Reader]:
    with importlib.import_module("pyarrow.parquet").ParquetFile(path) as file:
        yield _ParquetReader(file, _choose(path, name, file.schema_arrow.names))


_OPENERS: dict[str, Callable[[str, str | None], AbstractContextManager[Reader]]] = {
    ".npy": _open_npy,
    ".pt": _open_torch,
    ".pth": _open_torch,
    ".h5": _open_hdf5,
    ".hdf5": _open_hdf5,
    ".zarr": _open_zarr,
    ".safetensors": _open_safetensors,
    ".parquet": _open_parquet,
}


def _is_path(value: Any) -> bool:
    return isinstance(value, os.PathLike) or (
        isinstance(value, str) and (Path(value).suffix in _OPENERS or os.path.isfile(value))
    )


def _reader_for(values: Any) -> Callable[[Any], Reader] | None:
    """None for what is already in memory, or is no array."""
    library = type(values).__module__.partition(".")[0]
    if _is_path(values):
        return _FileReader
    if isinstance(values, tuple) and len(values) == 2 and isinstance(values[1], str):
        named = _is_path(values[0]) and not _is_path(values[1])
        return (lambda pair: _FileReader(*pair)) if named else None
    if library == "datasets" and hasattr(values, "column_name"):
        plain = hasattr(values.source, "format") and values.source.format["type"] is None
        return _DatasetsReader if plain else Reader
    if library == "pyarrow":
        nested = hasattr(values, "type") and getattr(values.type, "storage_type", values.type)
        return _ArrowReader if getattr(nested, "num_fields", 0) == 1 else None
    if isinstance(values, np.ndarray | Tensor) or library in ("pandas", "polars", "scipy"):
        return None
    if not hasattr(values, "__getitem__") or hasattr(values, "iloc") or hasattr(values, "tocsr"):
        return None
    if hasattr(values, "get_shape") or len(getattr(values, "shape", ())):
        return _Hdf5Reader if library == "h5py" else Reader
    return None


def _is_shard(item: Any) -> bool:
    """An array in memory is not: a list of those is a list of rows."""
    whole_file = isinstance(item, np.memmap) and isinstance(item.base, mmap.mmap)
    return whole_file or _reader_for(item) is not None


def _is_sharded(values: Any) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and _is_shard(values[0])


def is_stored(values: Any) -> bool:
    return _reader_for(values) is not None or _is_sharded(values)


def open_readers(values: Any) -> list[Reader]:
    """One for each shard."""
    shards = values if _reader_for(values) is None and _is_sharded(values) else [values]
    return [(_reader_for(shard) or Reader)(shard) for shard in shards]
