"""The cheapest metric that knows how columns correlate: a diagonal in their principal axes.

The axes are found once and serve every output and penalty. Each output's own diagonal then takes
two products with the rows.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse._data.matrices import Matrix
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.factors import Block, Diagonal


def eigenbasis_cost(rows: int, width: int) -> float:
    rank = min(rows, width)
    return 3 * rows * width * rank + tuning.EIGH_COST * rank**3


def covariance_axes(x: Matrix, mean: Tensor, scales: Tensor, rank: int) -> Tensor:
    """Orthonormal columns that span ``(x - mean) / scales``, or ``rank`` of its rows."""
    dtype, wide = x.arithmetic(False), mean.dtype
    if x.shape[1] <= rank:
        gram = x.gram(mean.new_ones(len(x)), mean, dtype).to(wide) / scales / scales[:, None]
        return torch.linalg.eigh(gram.nan_to_num(0, 0, 0)).eigenvectors
    chosen = torch.linspace(0, len(x) - 1, min(rank, len(x)), device=x.device).long()
    rows = ((x[chosen].dense(wide) - mean) / scales).nan_to_num_(0, 0, 0)
    values, mixtures = torch.linalg.eigh(rows @ rows.T)
    kept = values > tuning.LEAST_EIGENVALUE * values[-1]
    return rows.T @ (mixtures[:, kept] / values[kept].sqrt())


class Eigenbasis:
    """Of the covariance of the columns over ``scales``, in which a penalty is about spherical."""

    def __init__(self, x: Matrix, mean: Tensor, scales: Tensor, rank: int) -> None:
        self.scales, self._mean, dtype = scales, mean, x.arithmetic(False)
        axes = covariance_axes(x, mean, scales, rank) / scales[:, None]
        # What lies outside the axes is found by subtracting, which needs every digit.
        self.axes = axes.to(dtype) if axes.shape[1] == len(axes) else axes
        self._squares = (x.matmul(axes.T).to(dtype) - (mean @ axes).to(dtype)).square_()
        self.variances = self._squares.mean(0).to(mean.dtype)

    def spreads(self, curvature: Tensor, total: Tensor, mean: Tensor) -> Tensor:
        """Along each axis, under each output's curvature, about its own ``mean``."""
        second = (curvature.to(self._squares.dtype) @ self._squares).to(total.dtype)
        offsets = ((mean - self._mean).to(self.axes.dtype) @ self.axes).to(total.dtype)
        # Where a few rows hold all the curvature, the difference is mostly rounding.
        return (second - total * offsets.square()).clamp(min=tuning.LEAST_SPREAD * second)

    def block(
        self,
        along: Tensor,
        decay: Tensor,
        diagonal: Tensor | None = None,
        beyond: Tensor | float = 0.0,
    ) -> Block:
        """Curvature ``along`` the axes and ``beyond`` them, plus a ``diagonal`` in the columns."""
        spherical = (decay @ self.scales**-2)[:, None] / len(self.scales)
        if diagonal is not None:
            along = along + diagonal.to(self.axes.dtype) @ self.axes.square()
            beyond = beyond + (diagonal / self.scales**2).mean(1, keepdim=True)
        return _InAxes(self, (along + spherical).to(self.axes.dtype), spherical + beyond)


class _InAxes(Diagonal):
    def __init__(self, basis: Eigenbasis, diagonal: Tensor, outside: Tensor) -> None:
        super().__init__(diagonal)
        self._axes, self._scales, self._outside = basis.axes, basis.scales, outside

    def solve(self, rows: Tensor) -> Tensor:
        axes, along = self._axes, rows.to(self._axes.dtype) @ self._axes
        if axes.shape[1] == len(axes):
            return (along.div_(self.diagonal) @ axes.T).to(rows.dtype)
        inside = (along / self.diagonal - along / self._outside) @ axes.T
        return inside + rows / (self._outside * self._scales**2)
