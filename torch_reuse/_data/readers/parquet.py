"""Reads a Parquet file in pieces, since a row group may be as large as the file."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torch_reuse._data.numeric import from_arrow
from torch_reuse._data.readers.reader import Reader

_PIECE_VALUES = 1 << 19
# Going back means decoding from the start of the row group, so this many pieces are read at once.
_GRAIN_PIECES = 2
_BUFFER_BYTES = 1 << 16


def open_parquet(source: Any, **options: Any) -> Any:
    kind = importlib.import_module("pyarrow.parquet").ParquetFile
    if "page_checksum_verification" in inspect.signature(kind).parameters:
        options["page_checksum_verification"] = True
    return kind(source, buffer_size=_BUFFER_BYTES, pre_buffer=False, **options)


class ParquetReader(Reader):
    """Gives Arrow tables of some columns, from all row groups or from those in ``groups``."""

    sequential = True

    def __init__(
        self, file: Any, names: Sequence[str], groups: Sequence[int] | None = None
    ) -> None:
        self._file, self._names = file, list(names)
        self._groups = range(file.num_row_groups) if groups is None else groups
        sizes = [file.metadata.row_group(group).num_rows for group in self._groups]
        self._starts, self.rows = np.cumsum([0, *sizes]), sum(sizes)
        width = (
            _values_per_row(file, self._groups[sizes.index(max(sizes))], names) if self.rows else 1
        )
        self._piece_rows = max(1, _PIECE_VALUES // width)
        self.grain = min(max(sizes, default=1), _GRAIN_PIECES * self._piece_rows)
        self._pieces: Iterator[Any] = iter(())
        self._piece: Any = None
        self._first = self._end = -1  # the rows of that piece

    def read(self, start: int, stop: int) -> Any:
        if start == stop:
            return self._file.schema_arrow.empty_table().select(self._names)
        place = int(np.searchsorted(self._starts, start, "right")) - 1
        if start < self._first or self._end < self._starts[place]:
            self._pieces = _pieces(self._file, self._groups[place:], self._names, self._piece_rows)
            self._first = self._end = int(self._starts[place])
        parts = []
        while start < stop:
            if start >= self._end:
                self._piece = next(self._pieces)
                self._first, self._end = self._end, self._end + len(self._piece)
            else:
                parts.append(self._piece.slice(start - self._first, stop - start))
                start += len(parts[-1])
        return importlib.import_module("pyarrow").Table.from_batches(parts)


class ParquetColumnReader(ParquetReader):
    def read(self, start: int, stop: int) -> Any:
        return from_arrow(super().read(start, stop).column(0))


def _pieces(file: Any, groups: Sequence[int], names: list[str], size: int) -> Iterator[Any]:
    def decoded(group: int, names: list[str]) -> Iterator[Any]:
        rows, expected = 0, file.metadata.row_group(group).num_rows
        for batch in file.iter_batches(size, [group], names, use_threads=False):
            rows += len(batch)
            yield batch
        if rows != expected:
            raise ValueError(f"{rows} of its {expected} rows are there")

    for group in groups:
        try:
            yield from decoded(group, names)
        except (OSError, ValueError):
            for name in names:  # Arrow does not say which
                try:
                    sum(map(len, decoded(group, [name])))
                except (OSError, ValueError) as error:
                    raise ValueError(
                        f"column {name!r} is damaged in row group {group} ({str(error).strip()}). "
                        "Write or copy the file again"
                    ) from error
            raise


def _values_per_row(file: Any, group: int, names: Sequence[str]) -> int:
    """More than the number of columns, if some hold lists."""
    about, wanted = file.metadata.row_group(group), set(names)
    values = 0
    for column in map(about.column, range(about.num_columns)):
        path = column.path_in_schema
        if path in wanted or path.partition(".list.")[0] in wanted:
            values += column.num_values
    return max(1, values // about.num_rows)
