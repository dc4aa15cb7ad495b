"""What the games and the eigenvector do with a block of float64 rows, dense or sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._data.matrices import CSR

# Work on this many values at a time needs little memory and little overhead.
BLOCK_ENTRIES = 1 << 20


def draw(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices along the last axis, drawn with replacement in proportion to the weights."""
    cumulative = weights.cumsum(-1)
    levels = _levels((*weights.shape[:-1], count), generator, weights.device)
    return torch.searchsorted(cumulative, levels * cumulative[..., -1:])


def _levels(shape: tuple[int, ...], generator: torch.Generator, device: torch.device) -> Tensor:
    """Uniform in (0, 1], so that a share of a total never lands on a weight of zero."""
    return (1 - torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")).to(
        device
    )


@dataclass(frozen=True)
class DenseRows:
    """Products go straight to torch: one vector is too little work to compile a kernel for."""

    stored: Tensor

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: slice | Tensor) -> DenseRows:
        return DenseRows(self.stored[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.stored.shape[1]

    @property
    def values(self) -> Tensor:
        return self.stored

    @property
    def row_cost(self) -> float:
        """The time that a product spends on a row, in dense values."""
        return self.stored.shape[1]

    @property
    def transposed(self) -> DenseRows:
        return DenseRows(self.stored.T)

    def dense(self) -> Tensor:
        return self.stored

    def times(self, vector: Tensor) -> Tensor:
        return self.stored.mv(vector)

    def combine(self, weights: Tensor) -> Tensor:
        """The weighted sum of the rows."""
        return self.stored.T.mv(weights)

    def scaled(self, factors: Tensor) -> DenseRows:
        """Each row times its factor."""
        return DenseRows(self.stored * factors[:, None])

    def squares(self) -> tuple[Tensor, Tensor]:
        """The squared norms of the rows and of the columns."""
        squares = self.stored.square()
        return squares.sum(1), squares.sum(0)

    def inner_products(self) -> Tensor:
        """Those of every row with every row."""
        return self.stored @ self.stored.T

    def entries(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Column indices and values of ``count`` entries a row, drawn by their squares."""
        columns = draw(self.stored.square(), count, generator)
        return columns, self.stored.gather(1, columns)


@dataclass(frozen=True)
class SparseRows:
    """The same in the optimizer's sparse storage, in time and memory that follow its entries."""

    stored: CSR

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: slice | Tensor) -> SparseRows:
        return SparseRows(self.stored[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape

    @property
    def values(self) -> Tensor:
        return self.stored.values

    @property
    def row_cost(self) -> float:
        return self.stored.row_cost

    @cached_property
    def transposed(self) -> SparseRows:
        stored = self.stored
        columns, order = stored.columns.long().sort(stable=True)
        starts = torch.searchsorted(columns, torch.arange(stored.width + 1, device=stored.device))
        return SparseRows(CSR(starts, stored.entry_rows()[order], self.values[order], len(self)))

    def dense(self) -> Tensor:
        return self.stored.dense(torch.float64)

    def times(self, vector: Tensor) -> Tensor:
        return self.stored.matmul(vector[None])[:, 0]

    def combine(self, weights: Tensor) -> Tensor:
        return self.stored.rmatmul(weights[:, None])[0]

    def scaled(self, factors: Tensor) -> SparseRows:
        values = self.values * factors[self.stored.entry_rows()]
        return SparseRows(replace(self.stored, values=values))

    def squares(self) -> tuple[Tensor, Tensor]:
        ones = self.values.new_ones(len(self), 1)
        return self.stored.squared_norms(), self.stored.rmatmul(ones, squared=True)[0]

    def inner_products(self) -> Tensor:
        used, columns = self.stored.columns.unique(return_inverse=True)
        compact = replace(self.stored, columns=columns, width=len(used))
        size = max(1, BLOCK_ENTRIES // max(len(used), 1))
        blocks = (compact[first : first + size] for first in range(0, len(self), size))
        return torch.cat([compact.matmul(block.dense(torch.float64)) for block in blocks], dim=1)

    def entries(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        stored, starts = self.stored, self.stored.starts[:, None]
        # Each row gets a mass of 1, or small rows would vanish in the running sum.
        shares = self.values.square() / stored.squared_norms()[stored.entry_rows()]
        mass = shares.nan_to_num(0).cumsum(0)
        edges = torch.cat([mass.new_zeros(1), mass])[starts]
        levels = _levels((len(self), count), generator, stored.device)
        found = torch.searchsorted(mass, edges[:-1] + levels * edges.diff(dim=0))
        # An empty row reads a zero that is put after the last entry.
        found = torch.where(starts.diff(dim=0) > 0, found.clamp(starts[:-1], starts[1:] - 1), -1)
        columns, values = (
            torch.cat([part, part.new_zeros(1)])[found] for part in (stored.columns, self.values)
        )
        return columns.long(), values


Rows = DenseRows | SparseRows
