"""Finds the targets, weights and offsets: in columns of X, on disk, or in another library."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from narwhals.dependencies import is_pandas_dataframe

from torch_reuse._data.alignment import doubts
from torch_reuse._data.lazy import as_rows, is_lazy
from torch_reuse._data.numeric import column_names
from torch_reuse.estimators._schema import listed
from torch_reuse.estimators._series import columns_of, series_of
from torch_reuse.estimators._warnings import warn


def resolve(X: Any, **roles: Any) -> tuple[Any, ...]:
    """X without the columns that ``roles`` name, and then the values of each role, in memory.

    Resolving the result again changes nothing, and warns of nothing.
    """
    named = {role: names for role, given in roles.items() if (names := _names(X, role, given))}
    for doubt in doubts({"X": X} | {role: roles[role] for role in roles if role not in named}):
        warn(doubt)
    for role, names in named.items():
        found = [_in_memory(f"column {name!r} ({role})", X[name]) for name in names]
        roles[role] = found[0] if isinstance(roles[role], str) else np.column_stack(found)
    X = _without(X, [name for names in named.values() for name in names])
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
    has = "is no table" if columns is None else f"has the columns {listed(columns)}"
    raise ValueError(f"{role}={given!r} names neither a file nor a column of X, which {has}")


def _without(X: Any, names: list[str]) -> Any:
    if not names:
        return X
    if is_pandas_dataframe(X):
        return X.drop(columns=names)
    return nw.from_native(X).drop(list(dict.fromkeys(names))).to_native()


def _in_memory(what: str, given: Any) -> Any:
    """What NumPy or scikit-learn would misread becomes an array. The rest stays as it is."""
    if is_lazy(given):
        values = as_rows(given)[:]
        values = values if isinstance(values, torch.Tensor) else values.dense(values.dtype)
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if (series := series_of(given)) is not None:
        return series.complete(what)
    if columns := columns_of(given):
        return np.column_stack([one.complete(f"column {one.name!r} of {what}") for one in columns])
    return given
