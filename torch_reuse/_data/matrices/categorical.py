"""A table whose categorical columns stay codes, where one-hot columns would mostly hold zeros."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_reuse._data.devices import transfer, wide_dtype
from torch_reuse._data.matrices.csr import CSR
from torch_reuse._data.matrices.dense import Dense
from torch_reuse._data.matrices.matrix import Layout
from torch_reuse._data.matrices.sparse import Sparse, symmetric
from torch_reuse._kernels import categorical
from torch_reuse._kernels.fused import Job

# A value or a code is summed on its own in float64, which takes as long as this many dense values.
_ENTRY_COST = 4


@dataclass(frozen=True, eq=False)
class Categorical(Sparse):
    """Products are in float64, or the widest dtype that the device has.

    Attributes:
        numbers: the numeric columns, in float32 or float64.
        places: the feature that each of them is.
        codes: int32. For each row and categorical column, the feature that is 1; ``width`` if none.
    """

    numbers: Tensor
    places: Tensor
    codes: Tensor
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.width

    @property
    def dtype(self) -> torch.dtype:
        return self.numbers.dtype

    @property
    def device(self) -> torch.device:
        return self.codes.device

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes + self.codes.nbytes

    @property
    def stored_per_row(self) -> float:
        return self.numbers.shape[1] + self.codes.shape[1]

    @property
    def row_cost(self) -> float:
        return _ENTRY_COST * self.stored_per_row

    def __getitem__(self, rows: slice | Tensor) -> Categorical:
        return replace(
            self, numbers=Dense(self.numbers)[rows].values, codes=Dense(self.codes)[rows].values
        )

    def to(self, device: torch.device) -> Categorical:
        numbers, places, codes = (
            transfer(part, device) for part in (self.numbers, self.places, self.codes)
        )
        return Categorical(numbers, places, codes, self.width)

    @classmethod
    def cat(cls, parts: Sequence[Categorical]) -> Categorical:
        numbers = torch.cat([part.numbers for part in parts])
        return replace(parts[0], numbers=numbers, codes=torch.cat([part.codes for part in parts]))

    def dense(self, dtype: torch.dtype) -> Tensor:
        block = torch.zeros(len(self), self.width + 1, dtype=dtype, device=self.device)
        block = block.scatter_(1, self.codes.long(), 1)[:, :-1].contiguous()
        return block.index_copy_(1, self.places, self.numbers.to(dtype))

    def typical_shift(self) -> Tensor | None:
        shift = Dense(self.numbers).typical_shift()
        if shift is None:
            return None
        return shift.new_zeros(self.width).index_copy_(0, self.places, shift)

    def shifted(self, shift: Tensor | None, dtype: torch.dtype) -> Categorical:
        if shift is None:
            return self
        moved = replace(self, numbers=Dense(self.numbers).shifted(shift[self.places], dtype).values)
        if self.device.type != "cpu":
            vars(moved)["_one_hot"] = self._one_hot
        return moved

    def matmul(self, w: Tensor) -> Tensor:
        w = w.to(wide_dtype(self.device))
        if not self.compiled:
            z, effects = self.numbers.to(w.dtype) @ w[:, self.places].T, pad(w, (0, 1)).T
            for column in self.codes.T:
                z += effects.index_select(0, column)
            return z
        return torch.from_numpy(self._arrays.margins(w.numpy())).T

    def rmatmul(self, r: Tensor, squared: bool = False) -> Tensor:
        r = r.to(wide_dtype(self.device))
        if not self.compiled:
            numeric = r.T @ self.numbers.to(r.dtype) ** (2 if squared else 1)
            return self._by_code(r)[:-1].T.index_copy(1, self.places, numeric)
        return torch.from_numpy(self._arrays.correlate(r.numpy().T, squared))

    def fuses(self, outputs: int) -> bool:
        return self.compiled

    def fused_pass(self, job: Job) -> tuple[np.ndarray, np.ndarray]:
        return self._arrays.fused_pass(job)

    def squared_norms(self, scales: Tensor | None = None) -> Tensor:
        squares = self.numbers.to(wide_dtype(self.device)) ** 2
        scales = squares.new_ones(self.width) if scales is None else scales
        return replace(self, numbers=squares).matmul(scales[None])[:, 0]

    def absolute_rmatmul(self, r: Tensor) -> Tensor:
        return replace(self, numbers=self.numbers.abs()).rmatmul(r)

    def layout(self) -> Layout:
        count = self.codes.shape[1]
        return Layout(self.places, count**2, math.inf if len(self.places) else count)

    def split(self, dense: Tensor) -> tuple[Tensor, Categorical]:
        return self.numbers, replace(self, numbers=self.numbers[:, :0], places=self.places[:0])

    def entries(self) -> tuple[np.ndarray, ...]:
        codes = self._arrays.codes
        return np.arange(len(codes) + 1) * codes.shape[1], codes.ravel(), np.ones(codes.size)

    def first_nonfinite(self) -> tuple[int, float] | None:
        return Dense(self.numbers).first_nonfinite()

    def _by_code(self, values: Tensor) -> Tensor:
        """For each code, the sum of its rows' values."""
        if self.device.type != "cpu":
            return self._one_hot.rmatmul(values).T
        sums = values.new_zeros(values.shape[1], self.width + 1)
        for column in self.codes.T:
            _scatter(sums, column.long(), values.T)
        return sums.T

    def products(self, weights: Tensor) -> Tensor:
        if self.compiled:
            return symmetric(torch.from_numpy(self._arrays.pairs(weights.numpy()))[:-1, :-1])
        side, codes = self.width + 1, self.codes.T.long()
        pairs = weights.new_zeros(1, side**2)
        for j in range(len(codes)):
            cells = (side * codes[j] + codes[: j + 1]).flatten()
            _scatter(pairs, cells, weights.repeat(j + 1)[None])
        return symmetric(pairs.view(side, side)[:-1, :-1])

    @cached_property
    def _one_hot(self) -> CSR:
        """It sorts the codes once, where a device's fixed-order scatter would for every sum."""
        starts = torch.arange(len(self) + 1, device=self.device) * self.codes.shape[1]
        ones = self.numbers.new_ones(()).expand(self.codes.numel())
        return CSR(starts, self.codes.flatten(), ones, self.width + 1)

    @cached_property
    def _arrays(self) -> categorical.Arrays:
        numbers, codes = (part.contiguous().numpy() for part in (self.numbers, self.codes))
        return categorical.Arrays(numbers, codes, self.places.numpy(), self.width)


def _scatter(sums: Tensor, index: Tensor, values: Tensor) -> None:
    """``sums[:, index] += values``, by the fastest route that adds in a fixed order."""
    if sums.device.type == "cpu":
        sums.scatter_add_(1, index.expand_as(values), values)
    else:
        sums.T.index_put_((index,), values.T, accumulate=True)
