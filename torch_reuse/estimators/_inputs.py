"""Checks what an estimator is given, and copies no features that the solver can read in place."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_array, validate_data
from torch import Tensor

from torch_reuse._data.columns import as_column
from torch_reuse._data.lazy import LazyArray, as_rows, is_lazy, may_be_rows
from torch_reuse._data.matrices import Matrix, as_matrix
from torch_reuse._data.numeric import refuse_masked, without_tensors
from torch_reuse._data.readers.tables import Table, as_table
from torch_reuse.estimators import _tables
from torch_reuse.estimators._schema import Schema, listed
from torch_reuse.estimators._series import Series, columns_of, parse_numbers, without

# Anything else is converted to the first.
_READABLE = ["float64", "float32", "float16", "int64", "int32", "int16", "int8", "uint8", "bool"]
# Where Arrow keeps the unnamed index of a pandas frame.
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")

Features = Matrix | LazyArray


def first_features(estimator: Any, X: Any) -> tuple[Features, Schema]:
    """Also sets scikit-learn's ``n_features_in_`` and ``feature_names_in_``."""
    if (table := as_table(X)) is not None:
        return _first_of_table(estimator, table)
    columns = columns_of(X)
    if index := [one.name for one in columns or () if _PANDAS_INDEX.fullmatch(str(one.name))]:
        columns = columns_of(X := without(X, index))
    if columns is None or all(column.is_numeric for column in columns):
        x = _as_numbers(estimator, X, reset=True)
        return x, Schema(x.shape[1], columns and [column.name for column in columns], {}, False)
    validate_data(estimator, X, skip_check_array=True)
    schema = Schema.of(columns, bool(estimator.drop_first))
    return schema.encode(_by_name(columns, schema)), schema


def _first_of_table(estimator: Any, table: Table) -> tuple[Features, Schema]:
    vars(estimator).pop("feature_names_in_", None)
    if len(table.column_names) == 1 and (lists := _tables.lists_of(table)) is not None:
        return first_features(estimator, lists)
    schema = _tables.schema_of(table, bool(estimator.drop_first))
    estimator.n_features_in_ = schema.width
    estimator.feature_names_in_ = np.array(schema.columns, object)
    return _tables.decoded_once(_tables.encoded(table, schema.columns, schema)), schema


def _later_of_table(estimator: Any, table: Table, schema: Schema) -> Features:
    if schema.names is not None:
        if missing := [name for name in schema.names if name not in table.column_names]:
            raise ValueError(f"{table.name} lacks columns of the fit: {listed(missing)}")
        return _tables.encoded(table, schema.names, schema)
    if (lists := _tables.lists_of(table)) is not None:
        return later_features(estimator, lists, schema)
    if table.shape[1] != schema.width:
        raise ValueError(f"X has {table.shape[1]} columns, but the fit had {schema.width}")
    return _tables.encoded(table, table.column_names, schema)


def later_features(estimator: Any, X: Any, schema: Schema) -> Features:
    """A frame's columns are found by name, and those that the fit did not have are ignored."""
    if (table := as_table(X)) is not None:
        return _later_of_table(estimator, table, schema)
    columns = columns_of(X)
    if columns is None:
        if schema.categories:
            raise ValueError(
                "this model was fitted on a data frame with categories, so X must be a data frame "
                f"with the columns {listed(schema.columns)}; got {type(X).__name__}"
            )
        return _as_numbers(estimator, X, reset=False)
    names = [column.name for column in columns]
    if schema.categories or (names != schema.names and set(schema.columns) <= set(names)):
        return schema.encode(_by_name(columns, schema))
    if all(column.is_numeric for column in columns):
        x = _as_numbers(estimator, X, reset=False)
    else:
        validate_data(estimator, X, reset=False, skip_check_array=True)
        x = schema.encode(columns)
    if schema.names and names != schema.names and {*map(type, names + schema.names)} == {str}:
        _by_name(columns, schema)  # older versions of scikit-learn see no names in Polars 2
    return x


def _by_name(columns: list[Series], schema: Schema) -> list[Series]:
    found = {column.name: column for column in columns}
    if len(found) < len(columns):
        twice = [column.name for column in columns if found[column.name] is not column]
        raise ValueError(f"X has several columns named {listed(twice)}. Rename or drop them")
    if missing := [name for name in schema.columns if name not in found]:
        raise ValueError(f"X lacks columns that the model was fitted on: {listed(missing)}")
    return [found[name] for name in schema.columns]


def _as_numbers(estimator: Any, X: Any, reset: bool) -> Features:
    """NaN is left for the products to show, which saves a reading of the data."""
    refuse_masked(X, "X")
    if isinstance(X, Tensor) or is_lazy(X):
        given, X = X, X if isinstance(X, Tensor) else as_rows(X)
        if len(X.shape) == 1 and may_be_rows(given):
            return _as_numbers(estimator, np.asarray(given), reset)
        if len(X.shape) != 2 or 0 in X.shape or X.dtype.is_complex:
            raise ValueError(
                f"X must be a real matrix with at least one row and column; got {X.dtype} of shape "
                f"{tuple(X.shape)}"
            )
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        return X if isinstance(X, LazyArray) else as_matrix(as_column(X))
    if hasattr(X, "__array__") and len(getattr(X, "shape", ())) != 2:
        X = np.asarray(X)  # or scikit-learn could not count its columns
    dtypes = [np.dtype(name) for name in _READABLE]
    options = {"accept_sparse": "csr", "dtype": dtypes, "ensure_all_finite": False}
    with _naming_text(X := without_tensors(X)):
        return as_matrix(as_column(validate_data(estimator, X, reset=reset, **options)))


@contextmanager
def _naming_text(values: Any, name: str | None = None) -> Iterator[None]:
    """NumPy says what it could not read as a number, but not where."""
    try:
        yield
    except ValueError as error:
        if "could not convert string" in str(error):
            cells = np.atleast_1d(np.asarray(values, object))
            for index, column in enumerate(cells.reshape(len(cells), -1).T):
                parse_numbers(column, name or index)
        raise


def as_numpy(values: Any, name: str) -> Any:
    """A tensor, on any device, as a NumPy array; and anything else as it is."""
    refuse_masked(values, name)
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def as_targets(estimator: Any, y: Any, rows: int, dtype: Any) -> np.ndarray:
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None")
    with _naming_text(y := as_numpy(y, "y"), "y"):
        y = check_array(y, ensure_2d=False, dtype=dtype, input_name="y")
    if len(y) != rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {rows} and {len(y)}")
    return y


def _per_row(name: str, values: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    if hasattr(values, "tocsr"):
        raise TypeError(f"{name} must be dense. Convert it with .toarray()")
    with _naming_text(values := as_numpy(values, name), name):
        values = np.asarray(values, dtype=np.float64)
    values = np.full(shapes[0], values) if values.ndim == 0 else values
    if values.shape not in shapes:
        raise ValueError(
            f"{name} must have shape {' or '.join(map(str, shapes))}; got {values.shape}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity. Correct or remove those rows")
    return values


def as_weights(sample_weight: Any, rows: int, outputs: int | None = None) -> np.ndarray | None:
    """One a row; or, if ``outputs`` is given, perhaps one for each row and output."""
    if sample_weight is None:
        return None
    shapes = [(rows,)] if outputs is None else [(rows,), (rows, outputs)]
    weight = _per_row("sample_weight", sample_weight, *shapes)
    if weight.min() < 0 or weight.max() == 0:
        raise ValueError("sample_weight must hold no negative weight, and not be all zero")
    return weight


def as_offsets(offset: Any, rows: int, outputs: int) -> np.ndarray | None:
    if offset is None:
        return None
    return _per_row("offset", offset, (rows,), (rows, outputs)).reshape(rows, -1)
