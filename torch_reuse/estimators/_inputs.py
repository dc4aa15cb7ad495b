"""Checks what an estimator is given, and copies no features that the solver can read in place."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_array, validate_data
from torch import Tensor

from torch_reuse._data.batch import Column, as_column

# Anything else is converted to the first.
_READABLE = ["float64", "float32", "float16", "int64", "int32", "int16", "int8", "uint8", "bool"]


def as_features(estimator: Any, X: Any, reset: bool) -> Column:
    """NaN is left for the products to show, which saves a reading of the data."""
    if not isinstance(X, Tensor):
        dtypes = [np.dtype(name) for name in _READABLE]
        options = {"accept_sparse": "csr", "dtype": dtypes, "ensure_all_finite": False}
        return as_column(validate_data(estimator, X, reset=reset, **options))
    if X.ndim != 2 or 0 in X.shape or X.is_complex():
        raise ValueError(
            f"X must be a real matrix with at least one row and column; got {X.dtype} of shape "
            f"{tuple(X.shape)}"
        )
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return as_column(X)


def off_device(values: Any) -> Any:
    """A tensor as a NumPy array, and anything else as it is."""
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def as_targets(estimator: Any, y: Any, rows: int, dtype: Any) -> np.ndarray:
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None")
    y = check_array(off_device(y), ensure_2d=False, dtype=dtype, input_name="y")
    if len(y) != rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {rows} and {len(y)}")
    return y


def _per_row(name: str, values: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(off_device(values), dtype=np.float64)
    values = np.full(shapes[0], values) if values.ndim == 0 else values
    if values.shape not in shapes:
        raise ValueError(
            f"{name} must have shape {' or '.join(map(str, shapes))}; got {values.shape}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity. Correct or remove those rows")
    return values


def as_weights(sample_weight: Any, rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weight = _per_row("sample_weight", sample_weight, (rows,))
    if weight.min() < 0 or weight.max() == 0:
        raise ValueError("sample_weight must hold no negative weight, and not be all zero")
    return weight


def as_offsets(offset: Any, rows: int, outputs: int) -> np.ndarray | None:
    if offset is None:
        return None
    return _per_row("offset", offset, (rows,), (rows, outputs)).reshape(rows, -1)
