"""A table on disk: Parquet files whose columns are matched by name."""

from __future__ import annotations

import base64
import copy
import importlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_reuse._data.alignment import by_number
from torch_reuse._data.numeric import arrow_kind
from torch_reuse._data.readers.parquet import ParquetReader, open_parquet
from torch_reuse._data.readers.reader import Reader, ReopeningReader, naming

_SUFFIXES = ".parquet", ".parq", ".pq"


@dataclass
class _File:
    """One file of a table, as its footer describes it.

    Attributes:
        source: opens it for Arrow.
        constants: the columns that its folders' names give, such as ``year=2024``.
        groups: the row groups that belong to the table, if not all.
        types: of its columns, as they were declared.
        index: the columns in which pandas keeps its index.
        ordered: the categories whose dictionaries are in their declared order.
    """

    path: str
    source: Callable[[], Any]
    constants: dict[str, Any] = field(default_factory=dict)
    groups: list[int] | None = None

    def __post_init__(self) -> None:
        pa = importlib.import_module("pyarrow")
        with naming(self.path), self.source() as source, open_parquet(source) as file:
            self.rows, schema = ParquetReader(file, [], self.groups).rows, file.schema_arrow
            stored = (file.metadata.metadata or {}).get(b"ARROW:schema")
            if len(set(schema.names)) < len(schema.names):
                twice = next(name for name in schema.names if schema.names.count(name) > 1)
                raise ValueError(f"several columns are named {twice!r}. Rename them")
            # Only the stored schema remembers that numbers were categories.
            declared = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored))) if stored else ()
        self.types = dict(zip(schema.names, schema.types, strict=True))
        self.types |= {
            f.name: f.type for f in declared if f.name in self.types and _is_coded(f.type)
        }
        self.constants = {k: v for k, v in self.constants.items() if k not in self.types}
        self.types |= {name: value.type for name, value in self.constants.items()}
        pandas = schema.pandas_metadata or {}
        self.index = [name for name in pandas.get("index_columns", ()) if isinstance(name, str)]
        coded = {name: kind for name, kind in self.types.items() if _is_coded(kind)}
        self.ordered = {name for name, kind in coded.items() if kind.ordered or pandas}


def _is_coded(kind: Any) -> bool:
    return hasattr(kind, "index_type")


class Table:
    """Indexing by a name gives a whole column, and by ascending indices an Arrow table.

    Attributes:
        column_names: in the first file's order. A pandas index is not among them.
    """

    def __init__(self, files: list[_File]) -> None:
        self._files = [file for file in files if file.rows]
        if not self._files:
            raise ValueError(f"the table in {files[0].path} has no rows")
        self.column_names = list(
            dict.fromkeys(n for file in self._files for n in file.types if n not in file.index)
        )
        self._copy: _Scratch | None = None
        self._types: dict[str, Any] = {}

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.column_names)

    @property
    def name(self) -> str:
        """For errors that hold of every file."""
        return "the table" if self._copy else self._files[0].path

    def __len__(self) -> int:
        return sum(file.rows for file in self._files)

    def drop(self, names: Sequence[str]) -> Table:
        rest = copy.copy(self)
        rest.column_names = [name for name in self.column_names if name not in names]
        return rest

    def type_of(self, name: str) -> Any:
        """The Arrow type that the column has whatever the file, or an error that names one."""
        if name not in self._types:
            self._types[name] = self._common_type(name)
        return self._types[name]

    def _common_type(self, name: str) -> Any:
        pa = importlib.import_module("pyarrow")
        for file in self._files:
            if name not in file.types:
                raise ValueError(
                    f"{file.path} lacks the column {name!r}. Add it there, or pass a table of the "
                    "columns that are wanted, such as polars.scan_parquet(path).select(columns)"
                )
        # A column in which all is missing has no type of its own.
        typed = [file for file in self._files if file.types[name] != pa.null()] or self._files
        types = [file.types[name] for file in typed]
        for file, kind in zip(typed, types, strict=True):
            if arrow_kind(kind) != arrow_kind(types[0]):
                raise ValueError(
                    f"column {name!r} has the type {kind} in {file.path}, but {types[0]} in "
                    f"{typed[0].path}. Write the files with one type"
                )
        plain = {kind.value_type if _is_coded(kind) else kind for kind in types}
        widest = {"numbers": pa.float64(), "text": pa.string()}.get(arrow_kind(types[0]), types[0])
        whole = all(map(pa.types.is_integer, plain))
        common = plain.pop() if len(plain) == 1 else pa.int64() if whole else widest
        if arrow_kind(common) == "text":  # dictionaries spare the decoding of each row's text
            ordered = all(name in file.ordered for file in typed)
            return pa.dictionary(pa.int32(), pa.string(), ordered)
        return pa.dictionary(pa.int32(), common) if self.is_declared(name) else common

    def holds_lists(self, name: str) -> bool:
        return arrow_kind(self._files[0].types.get(name)) == "lists"

    def is_declared(self, name: str) -> bool:
        """Whether the column was written as one of categories."""
        return any(_is_coded(file.types.get(name)) for file in self._files)

    def readers(self, names: Sequence[str], convert: Callable[[Any, int], Any]) -> list[Reader]:
        """Each gives ``convert`` of an Arrow table, and of its first row's number in the file."""
        types = {name: self.type_of(name) for name in names}
        return [_FileReader(file, types, convert, self._copy) for file in self._files]

    def pieces(self, names: Sequence[str]) -> Iterator[Any]:
        for reader in self.readers(names, lambda piece, _: piece):
            for start in range(0, reader.rows, reader.grain):
                with naming(reader.path):
                    piece = reader.read(start, min(start + reader.grain, reader.rows))
                yield piece

    def __getitem__(self, key: str | Tensor | np.ndarray) -> Any:
        pa = importlib.import_module("pyarrow")
        if isinstance(key, str):
            return pa.concat_tables(self.pieces([key])).column(0)
        rows, start, parts = np.asarray(key), 0, []
        for piece in self.pieces(self.column_names):
            first, last = np.searchsorted(rows, [start, start + len(piece)])
            parts.append(piece.take(rows[first:last] - start))
            start += len(piece)
        return pa.concat_tables(parts)

    def place(self, row: int) -> str:
        """Says where a row is."""
        for file in self._files:
            if row < file.rows:
                break
            row -= file.rows
        return f"row {row}" if self._copy else f"row {row} of {file.path}"


class _FileReader(ReopeningReader):
    def __init__(
        self,
        file: _File,
        types: dict[str, Any],
        convert: Callable[[Any, int], Any],
        scratch: _Scratch | None,
    ) -> None:
        self._file, self._types, self._convert, self._scratch = file, types, convert, scratch
        self.path = None if scratch else file.path
        super().__init__()

    @contextmanager
    def _open(self) -> Iterator[Reader]:
        file = self._file
        stored = [name for name in self._types if name not in file.constants]
        text = [name for name in stored if arrow_kind(file.types[name]) == "text"]
        with file.source() as source, open_parquet(source, read_dictionary=text) as opened:
            if gone := set(stored) - set(opened.schema_arrow.names):
                raise ValueError(f"it no longer has the column {gone.pop()!r}")
            yield ParquetReader(opened, stored, file.groups)

    def read(self, start: int, stop: int) -> Any:
        pa, constants = importlib.import_module("pyarrow"), self._file.constants
        piece, columns = super().read(start, stop), {}
        for name, kind in self._types.items():
            column = pa.repeat(constants[name], stop - start) if name in constants else piece[name]
            if _is_coded(kind) and not _is_coded(column.type):
                column = column.cast(kind.value_type).dictionary_encode()
            columns[name] = column if column.type == kind else column.cast(kind, safe=False)
        return self._convert(pa.table(columns), start)


class _Scratch:
    """A temporary Parquet file, which lasts as long as this does."""

    def __init__(self) -> None:
        folder = tempfile.mkdtemp(prefix="torch_reuse_")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = os.path.join(folder, "table.parquet")


def is_table(X: Any) -> bool:
    """Whether ``X`` is Parquet files, a folder of them, a dataset of Arrow or a lazy frame."""
    if isinstance(X, tuple) and len(X) == 2 and isinstance(X[1], str) and not Path(X[1]).suffix:
        return False  # a file and the name of its array, though a folder may have that name too
    if isinstance(X, list | tuple):
        return len(X) > 0 and all(map(_is_table_path, X))
    queries = hasattr(type(X), "sink_parquet") or hasattr(type(X), "get_fragments")
    return queries or isinstance(X, Table) or _is_table_path(X)


def _is_table_path(path: Any) -> bool:
    if not isinstance(path, str | os.PathLike):
        return False
    suffix, folder = Path(path).suffix, os.path.isdir(path) or str(path).endswith(("/", os.sep))
    return suffix in _SUFFIXES or (folder and suffix != ".zarr")


def as_table(X: Any, arrays: Collection[str] = ("lists",)) -> Table | None:
    """None if ``X`` is no table on disk.

    Files that each hold one column, of a kind in ``arrays``, are not: they are shards of one array,
    and need not agree on its name.
    """
    if not is_table(X) or isinstance(X, Table):
        return X if isinstance(X, Table) else None
    if hasattr(X, "sink_parquet"):
        return _copied(X.sink_parquet)
    if hasattr(X, "get_fragments"):
        files = _dataset_files(X)
        return Table(files) if files else _copied(lambda path: _write(X, path))
    paths = X if isinstance(X, list | tuple) else [X]
    files = [file for path in paths for file in _files_at(os.path.abspath(path))]
    kinds = ([arrow_kind(kind) for kind in file.types.values()] for file in files)
    sharded = all(len(found) == 1 and found[0] in arrays for found in kinds)
    return None if sharded and all(map(_is_parquet_file, paths)) else Table(files)


def _is_parquet_file(path: Any) -> bool:
    return Path(path).suffix == ".parquet" and os.path.isfile(path)


def _local(path: str) -> _File:
    return _File(path, partial(importlib.import_module("pyarrow").OSFile, path))


def _files_at(path: str) -> list[_File]:
    if not os.path.isdir(path):
        return [_local(path)]
    found: list[str] = []
    for folder, folders, names in os.walk(path, followlinks=True):
        # As in Arrow and Spark, such names are of logs and of work in progress.
        folders[:] = [name for name in folders if name[0] not in "._"]
        names = [name for name in names if name[0] not in "._"]
        found += [os.path.join(folder, n) for n in names if Path(n).suffix in ("", *_SUFFIXES)]
    found = [name for name in found if Path(name).suffix] or found
    if not found:
        raise ValueError(f"the folder {path} holds no Parquet files")
    found.sort(key=by_number)
    ds = importlib.import_module("pyarrow.dataset")
    with naming(found[0]):
        dataset = ds.dataset(found, partitioning="hive", partition_base_dir=path)
        if keys := _key_types(dataset):
            hive = ds.partitioning(keys, flavor="hive", dictionaries="infer")
            dataset = ds.dataset(found, partitioning=hive, partition_base_dir=path)
    return _dataset_files(dataset, every_column=True)


def _key_types(dataset: Any) -> Any:
    """Those that pandas noted. From ``zip=01234`` alone, Arrow would guess a number."""
    pa = importlib.import_module("pyarrow")
    noted = {one["name"]: one for one in (dataset.schema.pandas_metadata or {}).get("columns", ())}
    keys = dataset.partitioning.schema if noted and dataset.partitioning else ()
    stored, types = next(dataset.get_fragments()).physical_schema.names, {}
    for key in (key for key in keys if key.name not in stored):
        kind = noted.get(key.name, {}).get("pandas_type")
        known = {"categorical": pa.dictionary(pa.int32(), key.type), "bool": pa.bool_()}
        known |= {"unicode": pa.string(), "object": pa.string(), "float64": pa.float64()}
        types[key.name] = known.get(kind or "", key.type)
    return pa.schema(types)


def _dataset_files(dataset: Any, every_column: bool = False) -> list[_File]:
    """Empty unless the dataset is just the rows of some Parquet files."""
    pa, ds = importlib.import_module("pyarrow"), importlib.import_module("pyarrow.dataset")
    if not isinstance(getattr(dataset, "format", None), ds.ParquetFileFormat):
        return []
    try:
        fragments = list(dataset.get_fragments())
    except ValueError:  # it has a filter
        return []
    files, schema = [], dataset.schema
    for fragment in fragments:
        keys = ds.get_partition_keys(fragment.partition_expression)
        constants = {name: pa.scalar(key, schema.field(name).type) for name, key in keys.items()}
        with naming(fragment.path):
            groups = [group.id for group in fragment.row_groups]
        files.append(file := _File(fragment.path, fragment.open, constants, groups))
        if not every_column:
            file.types = {name: file.types[name] for name in schema.names if name in file.types}
    return files


def _write(dataset: Any, path: str) -> None:
    with importlib.import_module("pyarrow.parquet").ParquetWriter(path, dataset.schema) as writer:
        for batch in dataset.to_batches(batch_readahead=1, fragment_readahead=1):
            writer.write_batch(batch)


def _copied(write: Callable[[str], Any]) -> Table:
    """A query is run once: it may be slow, and may give its rows in another order each time."""
    scratch = _Scratch()
    write(scratch.path)
    table = Table([_local(scratch.path)])
    table._copy = scratch
    return table
