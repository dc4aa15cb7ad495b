"""Opens the array that a path names."""

from __future__ import annotations

import importlib
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.numeric import as_numeric
from torch_reuse._data.readers.objects import Hdf5Reader
from torch_reuse._data.readers.parquet import ParquetColumnReader, open_parquet
from torch_reuse._data.readers.reader import Reader, ReopeningReader
from torch_reuse._data.readers.sparse import SparseReader, group_reader, is_sparse_group

_SAFETENSORS_DTYPES = {
    **{f"F{bits}": f"float{bits}" for bits in (16, 32, 64)},
    **{f"I{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"U{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
    **{"BF16": "bfloat16", "BOOL": "bool", "F8_E4M3": "float8_e4m3fn", "F8_E5M2": "float8_e5m2"},
}


class FileReader(ReopeningReader):
    def __init__(self, path: str | os.PathLike, name: str | None = None) -> None:
        self._path, self._name = os.path.abspath(path), name
        if Path(path).suffix not in _OPENERS:
            raise ValueError(
                f"cannot read {self._path}: a file's name must end in one of {', '.join(_OPENERS)}"
            )
        super().__init__()

    @property
    def path(self) -> str:  # type: ignore[override]
        return self._path

    def _open(self) -> AbstractContextManager[Reader]:
        return _OPENERS[Path(self._path).suffix](self._path, self._name)


class _MappedReader(Reader):
    """Gives copies, so that the mapping and its pages go when the file is closed."""

    def read(self, start: int, stop: int) -> Any:
        rows = super().read(start, stop)
        return rows.clone() if isinstance(rows, Tensor) else np.array(rows)


def _choose(path: str, name: str | None, names: Any) -> str:
    names = list(names)
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        raise ValueError(f"{path} holds {names}. Give (path, name) with one of these names")
    return name


def _member(path: str, name: str | None, group: Any) -> Any:
    if name is None and is_sparse_group(group):
        return group
    return group[name if name and name in group else _choose(path, name, group)]


def _mapped(path: str, offset: int, like: Tensor) -> Tensor:
    """Read-only. torch's own mappings are writable, and so must fit in memory."""
    if not like.numel():
        return torch.empty_like(like, device="cpu")
    size = like.untyped_storage().nbytes()
    flat = as_numeric(np.memmap(path, np.uint8, "r", offset, (size,))).view(like.dtype)
    return flat.as_strided(like.shape, like.stride(), like.storage_offset())


@contextmanager
def _open_npy(path: str, name: str | None) -> Iterator[Reader]:
    yield _MappedReader(np.load(path, mmap_mode="r"))


@contextmanager
def _open_torch(path: str, name: str | None) -> Iterator[Reader]:
    def load(**options: Any) -> Any:
        found = torch.load(path, weights_only=True, **options)
        return found[_choose(path, name, found)] if isinstance(found, dict) else found

    try:
        found = load(map_location="cpu", mmap=True)
    except RuntimeError as error:
        # From version 2.8, torch can say where a tensor lies without reading it.
        if "unable to mmap" not in str(error) or torch.__version__ < "2.8":
            raise
        like = load(map_location="meta")
        found = _mapped(path, like.untyped_storage()._checkpoint_offset, like)
    if getattr(found, "layout", torch.strided) != torch.strided:
        raise ValueError(
            "it holds a sparse tensor. Load it, or store it with scipy.sparse.save_npz"
        )
    yield _MappedReader(found)


@contextmanager
def _open_safetensors(path: str, name: str | None) -> Iterator[Reader]:
    with open(path, "rb") as file:
        start = 8 + int.from_bytes(file.read(8), "little")
        if start > os.path.getsize(path):
            raise ValueError("it is cut short, or is no safetensors file")
        header = json.loads(file.read(start - 8))
    header.pop("__metadata__", None)
    entry = header[_choose(path, name, header)]
    dtype = getattr(torch, _SAFETENSORS_DTYPES[entry["dtype"]])
    like = torch.empty(entry["shape"], dtype=dtype, device="meta")
    yield _MappedReader(_mapped(path, start + entry["data_offsets"][0], like))


@contextmanager
def _open_hdf5(path: str, name: str | None) -> Iterator[Reader]:
    with importlib.import_module("h5py").File(path, "r") as file:
        found = _member(path, name, file)
        yield Hdf5Reader(found) if hasattr(found, "shape") else group_reader(found)


@contextmanager
def _open_zarr(path: str, name: str | None) -> Iterator[Reader]:
    found = importlib.import_module("zarr").open(path, mode="r")
    found = found if hasattr(found, "shape") else _member(path, name, found)
    yield Reader(found) if hasattr(found, "shape") else group_reader(found)


@contextmanager
def _open_parquet(path: str, name: str | None) -> Iterator[Reader]:
    with open_parquet(path) as file:
        yield ParquetColumnReader(file, [_choose(path, name, file.schema_arrow.names)])


class _Zipped:
    """An array in an ``.npz`` file. Reading earlier rows decompresses it from its start."""

    def __init__(self, file: IO[bytes]) -> None:
        version = np.lib.format.read_magic(file)
        read = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
        self.shape, by_column, self.dtype = read(file)
        if self.dtype.hasobject or (by_column and len(self.shape) > 1):
            raise ValueError("its array holds objects, or is stored by columns. Use np.save")
        self._file, self._start = file, file.tell()

    def __getitem__(self, rows: slice) -> np.ndarray:
        shape = rows.stop - rows.start, *self.shape[1:]
        row_bytes = self.dtype.itemsize * math.prod(shape[1:])
        self._file.seek(self._start + rows.start * row_bytes)
        data = bytearray(self._file.read(shape[0] * row_bytes))
        return np.frombuffer(data, self.dtype).reshape(shape)


@contextmanager
def _open_npz(path: str, name: str | None) -> Iterator[Reader]:
    with zipfile.ZipFile(path) as archive, ExitStack() as stack:
        names = [member.removesuffix(".npy") for member in archive.namelist()]

        def opened(name: str) -> IO[bytes]:
            return stack.enter_context(archive.open(f"{name}.npy"))

        reader: Reader
        if name is None and {"format", "shape", "data"} <= set(names):
            parts: dict[str, Any] = {
                n: (_Zipped if n in ("data", "indices") else np.lib.format.read_array)(opened(n))
                for n in names
                if n in ("data", "indices", "indptr", "format", "shape")
            }
            reader = SparseReader(parts, parts["format"].astype(str).item(), parts["shape"])
        else:
            reader = Reader(_Zipped(opened(_choose(path, name, names))))
        reader.sequential = True
        yield reader


_OPENERS: dict[str, Callable[[str, str | None], AbstractContextManager[Reader]]] = {
    ".npy": _open_npy,
    ".npz": _open_npz,
    ".pt": _open_torch,
    ".pth": _open_torch,
    ".h5": _open_hdf5,
    ".hdf5": _open_hdf5,
    ".h5ad": _open_hdf5,
    ".zarr": _open_zarr,
    ".safetensors": _open_safetensors,
    ".parquet": _open_parquet,
}


def is_path(value: Any) -> bool:
    return isinstance(value, os.PathLike) or (
        isinstance(value, str) and (Path(value).suffix in _OPENERS or os.path.isfile(value))
    )
