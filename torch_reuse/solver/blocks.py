"""Positive definite matrices over one output's weights, in three forms of falling cost.

Each acts on the rows of a (count, width) tensor.
"""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor


class Block(Protocol):
    def multiply(self, rows: Tensor) -> Tensor: ...

    def solve(self, rows: Tensor) -> Tensor: ...

    def restricted(self, free: Tensor) -> Block:
        """The same on the coordinates of a boolean mask. Only ``solve`` is used, and only there."""


class Diagonal:
    def __init__(self, diagonal: Tensor) -> None:
        self.diagonal = diagonal

    def multiply(self, rows: Tensor) -> Tensor:
        return rows * self.diagonal

    def solve(self, rows: Tensor) -> Tensor:
        return rows / self.diagonal

    def restricted(self, free: Tensor) -> Block:
        return self


class Dense:
    """``gram + diag(extra)``, scaled to a unit diagonal and factored in ``gram``'s dtype.

    Attributes:
        smallest_pivot: near 0 when some column is nearly a combination of the others.
    """

    def __init__(self, gram: Tensor, extra: Tensor) -> None:
        self._roots = (gram.diagonal().clamp(min=0) + extra).sqrt()
        inverse = self._roots.reciprocal().to(gram.dtype)
        self._unit = (gram * inverse).mul_(inverse[:, None])
        self._unit.diagonal().fill_(1)
        jitter = len(gram) * torch.finfo(gram.dtype).eps / 16
        while True:
            self._factor, failed = torch.linalg.cholesky_ex(self._unit)
            if not failed:
                break
            jitter *= 16
            self._unit.nan_to_num_(0, 0, 0).diagonal().fill_(1 + jitter)
        self.smallest_pivot = float(self._factor.diagonal().min()) ** 2

    def multiply(self, rows: Tensor) -> Tensor:
        return ((rows * self._roots).to(self._unit.dtype) @ self._unit) * self._roots

    def solve(self, rows: Tensor) -> Tensor:
        columns = (rows / self._roots).to(self._factor.dtype).T
        columns = torch.linalg.solve_triangular(self._factor, columns, upper=False)
        return torch.linalg.solve_triangular(self._factor.T, columns, upper=True).T / self._roots

    def restricted(self, free: Tensor) -> Block:
        return self if free.all() else _Submatrix(self._unit, self._roots, free.nonzero()[:, 0])


class _Submatrix(Diagonal):
    def __init__(self, unit: Tensor, roots: Tensor, kept: Tensor) -> None:
        super().__init__(roots**2)
        self._kept, self._roots = kept, roots[kept]
        self._inner = Dense(unit[kept][:, kept], 0 * self._roots) if len(kept) else None

    def solve(self, rows: Tensor) -> Tensor:
        solution = torch.zeros_like(rows)
        if self._inner is not None:
            solution[:, self._kept] = (
                self._inner.solve(rows[:, self._kept] / self._roots) / self._roots
            )
        return solution


class LowRank:
    """``factor.T @ factor + diag(extra)`` for a factor with few rows."""

    def __init__(self, factor: Tensor, extra: Tensor) -> None:
        self._factor, self._extra = factor, extra
        self._core = Dense((factor / extra) @ factor.T, extra.new_ones(len(factor)))

    def multiply(self, rows: Tensor) -> Tensor:
        return rows * self._extra + (rows @ self._factor.T) @ self._factor

    def solve(self, rows: Tensor) -> Tensor:
        scaled = rows / self._extra
        return scaled - self._core.solve(scaled @ self._factor.T) @ self._factor / self._extra

    def restricted(self, free: Tensor) -> Block:
        return LowRank(self._factor * free, self._extra)
