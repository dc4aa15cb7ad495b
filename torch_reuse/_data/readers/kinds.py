"""Tells what is stored from what is in memory, and picks its reader."""

from __future__ import annotations

import mmap
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torch_reuse._data.numeric import from_arrow
from torch_reuse._data.readers.files import FileReader, is_path
from torch_reuse._data.readers.objects import ArrowReader, DatasetsReader, Hdf5Reader
from torch_reuse._data.readers.reader import Reader
from torch_reuse._data.readers.sparse import group_reader
from torch_reuse._data.readers.tables import as_table, is_table


def _reader_for(values: Any) -> Callable[[Any], Reader] | None:
    """None for what is already in memory, or is no array."""
    library = type(values).__module__.partition(".")[0]
    if is_path(values):
        return FileReader
    if isinstance(values, tuple) and len(values) == 2 and isinstance(values[1], str):
        named = is_path(values[0]) and not is_path(values[1])
        return (lambda pair: FileReader(*pair)) if named else None
    if library == "datasets" and hasattr(values, "column_name"):
        plain = hasattr(values.source, "format") and values.source.format["type"] is None
        return DatasetsReader if plain else Reader
    if library == "pyarrow":
        nested = hasattr(values, "type") and getattr(values.type, "storage_type", values.type)
        return ArrowReader if getattr(nested, "num_fields", 0) == 1 else None
    if library in ("h5py", "zarr") and hasattr(values, "attrs") and not hasattr(values, "shape"):
        return Hdf5Reader if library == "h5py" else group_reader
    if isinstance(values, np.ndarray | Tensor) or library in ("pandas", "polars", "scipy"):
        return None
    if not hasattr(values, "__getitem__") or hasattr(values, "iloc") or hasattr(values, "tocsr"):
        return None
    if hasattr(values, "get_shape") or len(getattr(values, "shape", ())):
        return Hdf5Reader if library == "h5py" else Reader
    return None


def _is_shard(item: Any) -> bool:
    """An array in memory is not: a list of those is a list of rows."""
    whole_file = isinstance(item, np.memmap) and isinstance(item.base, mmap.mmap)
    return whole_file or _reader_for(item) is not None


def _is_sharded(values: Any) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and _is_shard(values[0])


def is_stored(values: Any) -> bool:
    return _reader_for(values) is not None or _is_sharded(values) or is_table(values)


def _values(piece: Any, start: int) -> Any:
    return from_arrow(piece.column(0)) if piece.num_columns == 1 else piece


def open_readers(values: Any) -> list[Reader]:
    """One for each shard."""
    if (table := as_table(values, arrays=("lists", "numbers", "bool", "text"))) is not None:
        return table.readers(table.column_names, _values)
    shards = values if _reader_for(values) is None and _is_sharded(values) else [values]
    return [(_reader_for(shard) or Reader)(shard) for shard in shards]
