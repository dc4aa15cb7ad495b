"""Turns the user's arrays into checked float64 tensors and rows."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_reuse._checks import NotANumber
from torch_reuse._data.matrices import CSR
from torch_reuse._matrix.rows import DenseRows, Rows, SparseRows

Array = Tensor | ArrayLike


def check_tolerance(name: str, value: float, below: float = math.inf) -> None:
    if not (isinstance(value, numbers.Real) and 0 < value < below):
        kind = ValueError if isinstance(value, numbers.Real) else NotANumber
        raise kind(f"{name} must lie in (0, {below}), got {value!r}")


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}")


def _is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr") or (isinstance(value, Tensor) and value.layout != torch.strided)


def real_tensor(name: str, value: Any) -> Tensor:
    """A dense real tensor that keeps the array's dtype and, where it can, its memory."""
    if _is_sparse(value):
        raise TypeError(f"{name} is sparse; make it dense with toarray() or to_dense()")
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be an array of real numbers, got dtype {array.dtype}")
        # torch can share neither read-only nor reversed arrays.
        shareable = array.flags.writeable and min(array.strides, default=0) >= 0
        value = torch.from_numpy(array if shareable else array.copy())
    if value.is_complex():
        raise TypeError(f"{name} must be an array of real numbers, got dtype {value.dtype}")
    if value.device.type == "mps":
        raise ValueError(f"{name} is on mps, which has no float64; move it to the CPU")
    return value.detach()


def _finite_double(name: str, tensor: Tensor) -> Tensor:
    tensor = tensor.double()
    # The extremes show any NaN or infinity without a mask as large as the input.
    if tensor.numel() and not (math.isfinite(tensor.min()) and math.isfinite(tensor.max())):
        raise ValueError(f"{name} contains NaN or infinity; remove or replace those entries")
    return tensor


def as_dense(name: str, value: Array) -> Tensor:
    """A finite, non-empty float64 matrix."""
    tensor = real_tensor(name, value)
    _check_matrix_shape(name, tuple(tensor.shape))
    return _finite_double(name, tensor)


def as_rows(name: str, value: Any, device: torch.device | None = None) -> Rows:
    """A finite, non-empty float64 matrix, which stays sparse if it is."""
    if isinstance(value, Tensor) and value.layout != torch.strided and value.dense_dim():
        value = value.to_dense()
    if not _is_sparse(value):
        return DenseRows(as_dense(name, value).to(device))
    _check_matrix_shape(name, tuple(value.shape))
    given = CSR.of(value)
    values = _finite_double(name, real_tensor(name, given.values))
    stored = CSR(given.starts.long(), given.columns, values, given.width)
    return SparseRows(stored if device is None else stored.to(device))


def _check_matrix_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must be a non-empty 2-D array, got shape {shape}")


def as_shaped(name: str, value: Array, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """A finite float64 tensor of a known shape, on the matrix's device."""
    tensor = real_tensor(name, value)
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")
    return _finite_double(name, tensor).to(device)


def check_magnitude(name: str, largest: float) -> None:
    """Refuse data whose squares float64 cannot hold."""
    if largest and not 1e-100 < largest < 1e100:
        raise ValueError(f"{name} has magnitude {largest:.0e}; rescale it to within 1e-100..1e100")
