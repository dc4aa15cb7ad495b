"""Rows that lie in one tensor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torch_reuse import _kernels
from torch_reuse._data.devices import transfer, wide_dtype
from torch_reuse._data.matrices.matrix import Matrix
from torch_reuse._kernels import dense, products, symmetric
from torch_reuse._kernels.fused import NEARLY_DENORMAL, Job

# A column is shifted if this many rows put it this many spreads from zero.
_TYPICAL_ROWS, _FAR = 64, 8
# More rows stored by columns, as pandas gives them, are read faster in place than transposed.
_MOST_TRANSPOSED_ROWS = 256


@dataclass(frozen=True, eq=False)
class Dense(Matrix):
    """Products are in the dtype of ``values``, so call :meth:`shifted` first."""

    values: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape  # type: ignore[return-value]

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    @property
    def strided(self) -> Tensor:
        return self.values

    def __getitem__(self, rows: slice | Tensor) -> Dense:
        if isinstance(rows, slice):
            return Dense(self.values[rows])
        return Dense(self.values.index_select(0, transfer(rows, self.device)))

    def add_to(self, total: Tensor) -> None:
        total += self.values

    def take_columns(self, index: Tensor) -> Dense:
        return Dense(self.values.index_select(1, index))

    def to(self, device: torch.device) -> Dense:
        return Dense(transfer(self.values, device))

    @classmethod
    def cat(cls, parts: Sequence[Dense]) -> Dense:
        return Dense(torch.cat([part.values for part in parts]))

    def dense(self, dtype: torch.dtype) -> Tensor:
        return self.values.to(dtype)

    def arithmetic(self, precise: bool) -> torch.dtype:
        wide = precise or self.dtype in (torch.float64, torch.int64, torch.int32)
        return wide_dtype(self.device) if wide else torch.float32

    def typical_shift(self) -> Tensor | None:
        if len(self) == 0:
            return None
        x = self.values[:: max(1, len(self) // _TYPICAL_ROWS)]
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        centre = x.sort(0).values[(len(x) - 1) // 2]  # median() is not deterministic on CUDA
        # A float32 value subtracts alike in either precision.
        shift = torch.where(centre.abs() > _FAR * (x - centre).abs().mean(0), centre, 0).float()
        return shift.nan_to_num(0, 0, 0) if shift.any() else None

    def shifted(self, shift: Tensor | None, dtype: torch.dtype) -> Dense:
        return Dense(self.dense(dtype) if shift is None else self.dense(dtype) - shift.to(dtype))

    def matmul(self, w: Tensor) -> Tensor:
        x = self.values
        # With the rows innermost, this product and the loss that follows both vectorise.
        compiled = _kernels.worthwhile(x.device) and products.suits(x, len(w))
        return (products.margins(x, w) if compiled else w.to(x.dtype) @ x.T).T

    def rmatmul(self, r: Tensor, squared: bool = False) -> Tensor:
        x = self.values
        r = r if r.dtype == x.dtype else hardshrink(r.to(x.dtype), NEARLY_DENORMAL)
        if _kernels.worthwhile(x.device) and products.suits(x, r.shape[1]):
            return products.correlate(x, r.T, squared)
        return super().rmatmul(r, squared) if squared else r.T @ x

    def round_trip(self, w: Tensor, bias: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        if _kernels.worthwhile(self.device) and products.suits(self.values, len(w)):
            return products.round_trip(self.values, w, bias, h)
        return super().round_trip(w, bias, h)

    def squared_norms(self, scales: Tensor | None = None) -> Tensor:
        x, wide = self.values, wide_dtype(self.device)
        if scales is not None:
            counted = scales.nonzero()[:, 0]
            return x.index_select(1, counted).to(wide) ** 2 @ scales[counted]
        dtype = torch.promote_types(x.dtype, torch.float32)
        return torch.linalg.vector_norm(x.to(dtype), dim=1).to(wide) ** 2

    def gram(
        self, weights: Tensor, centre: Tensor, dtype: torch.dtype, rows: Tensor | None = None
    ) -> Tensor:
        if _kernels.worthwhile(self.device) and symmetric.suits(self.values, dtype):
            return symmetric.gram(self.values, weights.sqrt().to(dtype), centre.to(dtype), rows)
        return super().gram(weights, centre, dtype, rows)

    def fuses(self, outputs: int) -> bool:
        x = self.values
        by_rows = x.stride(0) >= x.stride(1) or len(x) <= _MOST_TRANSPOSED_ROWS
        return (
            _kernels.worthwhile(x.device) and by_rows and products.weights_fit(outputs, x.shape[1])
        )

    def fused_pass(self, job: Job) -> tuple[np.ndarray, np.ndarray]:
        return dense.fused_pass(self.values, job)


def as_matrix(column: Tensor | Matrix) -> Matrix:
    """A tensor's rows are flattened."""
    if isinstance(column, Matrix):
        return column
    return Dense(column.flatten(1) if column.ndim > 1 else column[:, None])
