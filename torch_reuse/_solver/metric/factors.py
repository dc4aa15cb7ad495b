"""Positive definite matrices over one output's weights, in three forms of falling cost.

Each acts on the rows of a (count, width) tensor, or of a stack of them.
"""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._kernels import symmetric
from torch_reuse._kernels.threads import run_tasks
from torch_reuse._solver import tuning


class Block(Protocol):
    """``smallest_pivot`` is near 0 when some column is nearly a combination of the others."""

    smallest_pivot: float

    def multiply(self, rows: Tensor) -> Tensor: ...

    def solve(self, rows: Tensor) -> Tensor: ...

    def restricted(self, free: Tensor, place: int) -> Block:
        """The matrix for row ``place``, on the coordinates of a mask. It only has to ``solve``."""


class Diagonal:
    smallest_pivot = 1.0

    def __init__(self, diagonal: Tensor) -> None:
        self.diagonal = diagonal

    def multiply(self, rows: Tensor) -> Tensor:
        return rows * self.diagonal

    def solve(self, rows: Tensor) -> Tensor:
        return rows / self.diagonal

    def restricted(self, free: Tensor, place: int) -> Block:
        return self


def unit_cholesky(gram: Tensor, inverse_roots: Tensor) -> tuple[Tensor, float]:
    """The factor of the matrix scaled to a unit diagonal, and its smallest pivot."""
    unit = (gram * inverse_roots[..., None]).mul_(inverse_roots[..., None, :])
    unit.diagonal(0, -2, -1).fill_(1)
    jitter = gram.shape[-1] * torch.finfo(gram.dtype).eps / 16
    while True:
        # The transpose is the same matrix, in the order that LAPACK wants.
        factor, failed = torch.linalg.cholesky_ex(unit.mT)
        least = float(factor.diagonal(0, -2, -1).min().masked_fill(failed.any(), -1))
        if least > 0:  # CUDA may report success, and return NaN
            return factor, least**2
        jitter *= 16
        unit.nan_to_num_(0, 0, 0).diagonal(0, -2, -1).fill_(1 + jitter)


class Cholesky:
    """``gram + diag(extra)``, scaled to a unit diagonal and factored in ``gram``'s dtype.

    Given a stack of matrices, it applies each to its own row.
    """

    def __init__(self, gram: Tensor, extra: Tensor) -> None:
        self._gram, self._extra = gram, extra
        self._roots = (gram.diagonal(0, -2, -1).clamp(min=0) + extra).sqrt()
        inverse = self._roots.reciprocal().to(gram.dtype)
        if gram.ndim == 2 or gram.shape[-1] < tuning.LARGE_BLOCK or not gram.is_cpu:
            self._factor, self.smallest_pivot = unit_cholesky(gram, inverse)
        else:
            self._factor, pivots = torch.empty_like(gram).mT, [1.0] * len(gram)

            def factor(k: int) -> None:
                self._factor[k], pivots[k] = unit_cholesky(gram[k], inverse[k])

            # With one a thread, the work stays in cache. LAPACK's own threads gain little.
            run_tasks(factor, len(gram))
            self.smallest_pivot = min(pivots)

    def _as_columns(self, rows: Tensor) -> Tensor:
        return rows.to(self._gram.dtype).reshape(-1, *self._gram.shape[:-1]).movedim(0, -1)

    def multiply(self, rows: Tensor) -> Tensor:
        columns = (self._as_columns(rows).mT @ self._gram).mT
        return columns.movedim(-1, 0).reshape(rows.shape) + self._extra * rows

    def solve(self, rows: Tensor) -> Tensor:
        if (
            self._gram.ndim == 3
            and _kernels.worthwhile(rows.device)
            and symmetric.suits_solve(self._factor)
        ):
            return symmetric.solve(self._factor, rows / self._roots) / self._roots
        columns = self._as_columns(rows / self._roots)
        columns = torch.linalg.solve_triangular(self._factor, columns, upper=False)
        columns = torch.linalg.solve_triangular(self._factor.mT, columns, upper=True)
        return columns.movedim(-1, 0).reshape(rows.shape) / self._roots

    def restricted(self, free: Tensor, place: int) -> Block:
        gram, extra = self._gram, self._extra
        if gram.ndim == 3:
            gram, extra = gram[place], extra[place]
        elif free.all():
            return self
        return _Submatrix(gram, extra, free.nonzero()[:, 0])


class _Submatrix(Diagonal):
    def __init__(self, gram: Tensor, extra: Tensor, kept: Tensor) -> None:
        super().__init__(extra)
        self._kept = kept
        self._inner = Cholesky(gram[kept][:, kept], extra[kept]) if len(kept) else None

    def solve(self, rows: Tensor) -> Tensor:
        solution = torch.zeros_like(rows)
        if self._inner is not None:
            solution[:, self._kept] = self._inner.solve(rows[:, self._kept])
        return solution


class LowRank:
    """``factor.T @ factor + diag(extra)`` for a factor with few rows."""

    smallest_pivot = 1.0

    def __init__(self, factor: Tensor, extra: Tensor) -> None:
        self._factor, self._extra = factor, extra
        self._core = Cholesky((factor / extra) @ factor.T, extra.new_ones(len(factor)))

    def multiply(self, rows: Tensor) -> Tensor:
        return rows * self._extra + (rows @ self._factor.T) @ self._factor

    def solve(self, rows: Tensor) -> Tensor:
        scaled = rows / self._extra
        return scaled - self._core.solve(scaled @ self._factor.T) @ self._factor / self._extra

    def restricted(self, free: Tensor, place: int) -> Block:
        return LowRank(self._factor * free, self._extra)
