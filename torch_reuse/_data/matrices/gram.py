"""The Gram matrix of sparse columns, which is itself stored as sparse if it is wide."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse._data.matrices.csr import CSR
from torch_reuse._data.matrices.dense import Dense
from torch_reuse._data.matrices.sparse import Sparse
from torch_reuse._kernels import pairs

# Up to the first width a dense matrix costs nothing, and beyond the second it takes over 32 MiB.
_NARROW, WIDEST_DENSE = 256, 2048


@dataclass(frozen=True)
class Border:
    """What a symmetric matrix holds for sparse columns. A root of its own has the dense ones'.

    Attributes:
        dense: the dense columns, whose rows are zero in the other fields.
        cross: every column's products with those.
        products: the columns' with each other: one dense tensor, or the three of a CSR matrix
            whose rows each begin on the diagonal.
    """

    dense: Tensor
    cross: Tensor
    products: tuple[Tensor, ...]

    @property
    def matrix(self) -> Dense | CSR:
        first, *rest = self.products
        return CSR(first, rest[0], rest[1], len(self.cross)) if rest else Dense(first)

    @property
    def diagonal(self) -> Tensor:
        first, *rest = self.products
        return rest[1][first[:-1]] if rest else first.diagonal()

    def longest_diagonal_block(self) -> slice:
        """The longest run of columns that never meet in a row, as the levels of a category."""
        matrix, size = self.matrix, len(self.cross)
        every = torch.arange(size, device=self.cross.device)
        if isinstance(matrix, CSR):
            met = torch.full_like(every, size)
            pairs.next_neighbours(matrix.entries(), met.numpy())
        else:
            found, met = matrix.values.ne(0).triu_(1).view(torch.uint8).max(1)
            met = met.where(found > 0, size)
        ends = met.flip(0).cummin(0).values.flip(0)
        start = int((ends - every).argmax())
        return slice(start, int(ends[start]))


def add_products(total: tuple[Tensor, ...], x: Sparse, weights: Tensor) -> tuple[Tensor, ...]:
    """``Border.products`` with those of more rows. The first rows choose its form. CPU only."""
    width = x.shape[1]
    if len(total) == 1:
        return (total[0].add_(x.products(weights)),)
    if not total:
        if width <= _NARROW or width <= min(WIDEST_DENSE, len(x) ** 0.5 * x.stored_per_row):
            return (x.products(weights),)
        every = torch.arange(width + 1, device=x.device)
        total = every, every[:-1].int(), weights.new_zeros(width)
    earlier = tuple(part.numpy() for part in total)
    found = pairs.sparse_gram(x.entries(), weights.contiguous().numpy(), earlier)
    return tuple(map(torch.from_numpy, found))
