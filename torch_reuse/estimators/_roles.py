"""Finds the targets, weights and offsets: in columns of X, on disk, or in another library."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from torch_reuse._data.alignment import doubts
from torch_reuse._data.lazy import is_lazy, read_whole
from torch_reuse._data.numeric import column_names
from torch_reuse._data.readers.tables import as_table
from torch_reuse.estimators._schema import listed
from torch_reuse.estimators._series import column_of, columns_of, series_of, without
from torch_reuse.estimators._warnings import warn

_NO_TABLE = "is neither a data frame nor Parquet. For a CSV file, pass polars.scan_csv(path)"


def resolve(X: Any, **roles: Any) -> tuple[Any, ...]:
    """X without the columns that ``roles`` name, and then the values of each role, in memory.

    A table on disk is opened. Resolving the result again changes nothing, and warns of nothing.
    """
    given_X, X = X, X if (table := as_table(X)) is None else table
    if isinstance(X, str | os.PathLike) and not os.path.exists(X):
        raise FileNotFoundError(f"X={X!r} names no file or folder")
    named = {role: names for role, given in roles.items() if (names := _names(X, role, given))}
    for doubt in doubts(
        {"X": given_X} | {role: roles[role] for role in roles if role not in named}
    ):
        warn(doubt)
    for role, names in named.items():
        found = [column_of(X, name).complete(f"column {name!r} ({role})") for name in names]
        roles[role] = found[0] if isinstance(roles[role], str) else np.column_stack(found)
    X = without(X, [name for names in named.values() for name in names]) if named else X
    if named and not X.shape[1]:
        raise ValueError("X has no columns left to be features")
    return X, *(_in_memory(role, given) for role, given in roles.items())


def _names(X: Any, role: str, given: Any) -> list[str]:
    """The columns of X that ``given`` names, if it does."""
    if not isinstance(given, str | list):
        return []
    columns = None if isinstance(X, np.ndarray) else column_names(X)
    if isinstance(given, list):  # as many strings as there are rows are labels
        are_names = columns and len(given) != len(X) and all(isinstance(n, str) for n in given)
        return given if are_names and set(given) <= set(columns or ()) else []
    if columns is not None and given in columns:
        return [given]
    if is_lazy(given):
        return []
    has = f"has the columns {listed(columns)}" if columns else _NO_TABLE
    raise ValueError(f"{role}={given!r} names neither a file nor a column of X, which {has}")


def _is_stored(given: Any) -> bool:
    """Labels may look like the names of files."""
    if not isinstance(given, list | tuple) or not given:
        return is_lazy(given)
    if isinstance(given[0], str) and not (os.path.exists(given[0]) and Path(given[0]).suffix):
        return False
    return is_lazy(given)


def _in_memory(what: str, given: Any) -> Any:
    """What NumPy or scikit-learn would misread becomes an array. The rest stays as it is."""
    if given is None or type(given) is np.ndarray:
        return given
    if _is_stored(given):
        return read_whole(given)
    if (series := series_of(given)) is not None:
        return series.complete(what)
    if columns := columns_of(given):
        return np.column_stack([one.complete(f"column {one.name!r} of {what}") for one in columns])
    return given
