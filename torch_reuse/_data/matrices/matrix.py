"""What the solver needs from a block of feature rows, however it is stored."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.devices import wide_dtype
from torch_reuse._data.matrices.hashing import dense_hashes
from torch_reuse._kernels.fused import Job

# A dense block of this many values stays in cache; one of fewer rows starves a matrix product.
_BLOCK_VALUES, _FEWEST_ROWS = 1 << 19, 256
_DEVICE_BLOCK_VALUES = 1 << 23  # there, each block costs launches
# Narrower panels would skip more of a Gram matrix's upper triangle, but multiply more slowly.
_PANEL_WIDTH = 192


class Layout(NamedTuple):
    """Of rows that are mostly zeros.

    Attributes:
        dense: the columns that hold a number in most rows.
        pairs: how many pairs of entries the other columns have in an average row.
        longest: a bound on the sum of sizes in any row of this storage, if it has one.
    """

    dense: Tensor
    pairs: float
    longest: float = math.inf


class Matrix(ABC):
    """A storage defines the abstract members. The rest follow, and are overridden for speed."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def dtype(self) -> torch.dtype: ...

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def __getitem__(self, rows: slice | Tensor) -> Matrix:
        """A view of consecutive rows, or a copy of those that an index on any device names."""

    @abstractmethod
    def to(self, device: torch.device) -> Matrix: ...

    @classmethod
    @abstractmethod
    def cat(cls, parts: Sequence[Any]) -> Matrix: ...

    @abstractmethod
    def dense(self, dtype: torch.dtype) -> Tensor:
        """All the values, perhaps without a copy. For a few rows at a time."""

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def stored_per_row(self) -> float:
        return self.shape[1]

    @property
    def row_cost(self) -> float:
        """The time that a product spends on a row, in dense values."""
        return self.stored_per_row

    @property
    def strided(self) -> Tensor | None:
        """The tensor that holds the values, if one does."""
        return None

    def absolute_rmatmul(self, r: Tensor) -> Tensor:
        """:meth:`rmatmul` with the sizes of the entries."""
        products = (r[span].T @ block.abs() for span, block in self._blocks(r.dtype))
        return sum(products, r.new_zeros(()))

    def layout(self) -> Layout | None:
        """None if the rows may as well be expanded."""
        return None

    def arithmetic(self, precise: bool) -> torch.dtype:
        """The dtype of products with these rows."""
        return wide_dtype(self.device)

    def typical_shift(self) -> Tensor | None:
        """What to subtract from each column, if large means would cost the products precision."""
        return None

    def shifted(self, shift: Tensor | None, dtype: torch.dtype) -> Matrix:
        """``self - shift``, ready for products in ``dtype``."""
        if shift is not None:
            raise TypeError("dense and other features are mixed. Store every batch's the same way")
        return self

    def _spans(self, rows: int) -> Iterator[slice]:
        values = _BLOCK_VALUES if self.device.type == "cpu" else _DEVICE_BLOCK_VALUES
        size = max(_FEWEST_ROWS, values // max(self.shape[1], 1))
        return (slice(start, start + size) for start in range(0, max(rows, 1), size))

    def _blocks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        return ((span, self[span].dense(dtype)) for span in self._spans(len(self)))

    def matmul(self, w: Tensor) -> Tensor:
        """``self @ w.T``, for ``w`` of shape (outputs, width)."""
        return torch.cat([block @ w.T for _, block in self._blocks(w.dtype)])

    def rmatmul(self, r: Tensor, squared: bool = False) -> Tensor:
        """``r.T @ self``, or the same with the entries of ``self`` squared."""
        out = r.new_zeros(r.shape[1], self.shape[1])
        for span, block in self._blocks(r.dtype):
            out += r[span].T @ (block * block if squared else block)
        return out

    def round_trip(self, w: Tensor, bias: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """``r.T @ self`` and ``r``, for ``r = h * (self @ w.T + bias)``."""
        r = h * (self.matmul(w) + bias)
        return self.rmatmul(r), r

    def squared_norms(self, scales: Tensor | None = None) -> Tensor:
        """Each row's sum of squares, with column j's counted ``scales[j]`` times if given."""
        squares = (block * block for _, block in self._blocks(wide_dtype(self.device)))
        return torch.cat([part.sum(1) if scales is None else part @ scales for part in squares])

    def gram(
        self, weights: Tensor, centre: Tensor, dtype: torch.dtype, rows: Tensor | None = None
    ) -> Tensor:
        """The sum of ``weights[i] * outer(x[i] - centre, x[i] - centre)``, over ``rows`` or all."""
        width, roots, centre = self.shape[1], weights.sqrt().to(dtype), centre.to(dtype)
        out = torch.zeros(width, width, dtype=dtype, device=self.device)
        panels = max(1, width // _PANEL_WIDTH)
        edges = [width * panel // panels for panel in range(panels + 1)]
        for span in self._spans(len(weights)):
            block = self[span if rows is None else rows[span]].dense(dtype)
            block = (block - centre if rows is None else block.sub_(centre)).mul_(roots[span, None])
            # Torch has no symmetric product, so compute the lower triangle in panels.
            for first, last in zip(edges, edges[1:], strict=False):
                out[first:last, :last].addmm_(block[:, first:last].T, block[:, :last])
        for first, last in zip(edges[1:], edges[2:], strict=False):
            out[:first, first:last] = out[first:last, :first].T
        return out

    def fuses(self, outputs: int) -> bool:
        """Whether :meth:`fused_pass` exists here, and is faster than separate products."""
        return False

    def fused_pass(self, job: Job) -> tuple[np.ndarray, np.ndarray]:
        """The result of ``job.run`` with this storage's kernel."""
        raise NotImplementedError

    def row_hashes(self) -> Tensor:
        """One int32 a row, the same in every storage."""
        return torch.cat([dense_hashes(block) for _, block in self._blocks(torch.float32)])

    def first_nonfinite(self) -> tuple[int, float] | None:
        """The row and the value of the first NaN or infinity."""
        for span, block in self._blocks(self.dtype):
            for row, column in (~block.isfinite()).nonzero()[:1].tolist():
                return span.start + row, float(block[row, column])
        return None

    def as_input(self, dtype: torch.dtype) -> Tensor:
        """A tensor that a model may take, and change."""
        return self.dense(dtype).clone()
