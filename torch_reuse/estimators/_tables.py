"""Makes features of a table on disk, a piece at a time."""

from __future__ import annotations

import tempfile
from typing import Any

import torch
from narwhals.dependencies import get_pyarrow

from torch_reuse._data.devices import free_memory
from torch_reuse._data.lazy import LazyArray
from torch_reuse._data.matrices import Matrix, as_matrix
from torch_reuse._data.numeric import arrow_kind, from_arrow
from torch_reuse._data.readers.spooled import spooled
from torch_reuse._data.readers.tables import Table
from torch_reuse._fit.validation import check_features
from torch_reuse.estimators._levels import check_levels
from torch_reuse.estimators._schema import Schema
from torch_reuse.estimators._series import columns_of_piece
from torch_reuse.estimators._warnings import warn

# Features up to this size are kept in memory. The page cache serves larger ones nearly as fast.
_MEMORY_BYTES = 256 << 20
_MOST_OF_FREE_MEMORY = 0.125
_CHUNK_BYTES = 16 << 20


def schema_of(table: Table, drop_first: bool) -> Schema:
    """Reads only those columns that may hold categories."""
    types = {name: table.type_of(name) for name in table.column_names}
    booleans = [name for name, kind in types.items() if str(kind) == "bool"]
    coded = [name for name, kind in types.items() if hasattr(kind, "index_type")]
    for name, kind in types.items():
        if name not in coded and arrow_kind(kind) not in ("numbers", "bool"):
            raise ValueError(
                f"column {name!r} of {table.name} has the type {kind}. Turn it into numbers or "
                "categories, or leave it out, as with polars.scan_parquet(path).drop(column)"
            )
    seen: dict[str, set[Any]] = {name: set() for name in types if name in coded + booleans}
    # The declared order of levels, while all pieces agree on it.
    orders: dict[str, list[Any]] = {name: [] for name in coded if types[name].ordered}
    for piece in table.pieces(list(seen)) if seen else ():
        for column in columns_of_piece(piece):
            seen[column.name].update(column.levels_seen)
            if column.name in orders and (levels := column.factors[1]):
                if orders[column.name] in ([], levels):
                    orders[column.name] = levels
                else:
                    del orders[column.name]
    categories = {}
    for name, found in seen.items():
        if name in coded or None in found:
            order = orders.get(name) or sorted(found - {None})
            categories[name] = [level for level in [*order, None] if level in found]
            check_levels(name, categories[name], table.is_declared(name))
    return Schema(len(types), list(types), categories, drop_first)


def encoded(table: Table, names: list[str], schema: Schema) -> LazyArray:
    """``names`` are the table's for the schema's columns. Each reading decodes the files."""
    warned: set[Any] = set()

    def encode(piece: Any, start: int) -> Any:
        x = schema.encode(columns_of_piece(piece), warned)
        check_features(x, lambda row: start + row, schema.feature_names)
        return x if x.strided is None else x.strided

    return LazyArray(table.readers(names, encode))


def decoded_once(rows: LazyArray) -> Matrix | LazyArray:
    """A compact copy, in memory or in a temporary file."""
    free = free_memory(torch.device("cpu"))
    if rows.nbytes <= min(_MEMORY_BYTES, _MOST_OF_FREE_MEMORY * free if free else _MEMORY_BYTES):
        return as_matrix(rows[:])
    size = max(1, _CHUNK_BYTES * len(rows) // rows.nbytes)
    try:
        return LazyArray(spooled(rows[at : at + size] for at in range(0, len(rows), size)))
    except OSError as error:
        if error.errno is None:  # the table is at fault
            raise
        warn(
            f"The decoded table could not be stored in {tempfile.gettempdir()} ({error.strerror}), "
            "so it is decoded in every pass. Set TMPDIR to a folder with more room."
        )
        return rows
    finally:
        get_pyarrow().default_memory_pool().release_unused()


def lists_of(table: Table) -> LazyArray | None:
    """The table's one column of lists, such as embeddings, if it has just one."""
    names = [name for name in table.column_names if table.holds_lists(name)]
    if len(names) != 1:
        return None
    return LazyArray(table.readers(names, lambda piece, _: from_arrow(piece.column(0))))
