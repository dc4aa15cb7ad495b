"""The cached rows as some of the problems see them. Predictors have one row an output."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_reuse._data.batch import Batch
from torch_reuse._data.matrices import Matrix
from torch_reuse._objective.affine import select_columns
from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective


class Terms(NamedTuple):
    """The loss at predictors ``z``: each problem's total, and the elements' derivatives.

    The totals are on the objective's scale. The derivatives lack the factor ``Rows.scale``.
    """

    z: Tensor
    loss: Tensor
    residual: Tensor
    curvature: Tensor

    def take(self, kept: Tensor) -> Terms:
        return Terms(*(part[kept] for part in self))


@dataclass(frozen=True)
class Rows:
    """``batch`` has had ``shift`` subtracted, and ``scale`` makes its sums the objective's."""

    objective: LinearObjective
    batch: Batch
    shift: Tensor | None
    scale: float
    dtype: torch.dtype

    @staticmethod
    def of(cache: Cache, precise: bool) -> Rows:
        """Targets are laid out as predictors are, since most of a step's time is elementwise."""
        objective, (x, *sides) = cache.linear, (cache.widened if precise else cache).batch
        # Other losses may have targets with a large mean, whose digits float32 would lose.
        dtype = x.arithmetic(precise) if objective.loss.classifies else objective.wide

        def arranged(part: Tensor | None) -> Tensor | None:
            if part is None or part.ndim == 1 or not objective.loss.separates:
                return part
            return part.T.to(dtype, memory_format=torch.contiguous_format).T

        shift = None if cache.shift is None else cache.shift.to(objective.wide)
        return Rows(objective, Batch(x, *map(arranged, sides)), shift, cache.scale, dtype)

    @property
    def x(self) -> Matrix:
        return self.batch.inputs

    @cached_property
    def problems(self) -> int:
        return self.objective.loss.independent_sets(self.objective.outputs)

    @cached_property
    def mean(self) -> Tensor:
        if self.x.strided is not None:
            return self.x.strided.mean(0).to(self.objective.wide)
        return self.x.rmatmul(self.objective.zeros(len(self.x), 1) + 1 / len(self.x))[0]

    @cached_property
    def uncentred_mean(self) -> Tensor:
        return self.mean if self.shift is None else self.mean + self.shift

    @cached_property
    def mean_squares(self) -> Tensor:
        """Of the columns as they were given, and of the bias's."""
        evenly = self.objective.zeros(len(self.x), 1) + 1 / len(self.x)
        squares = self.x.rmatmul(evenly, squared=True)[0] - self.mean**2 + self.uncentred_mean**2
        return torch.cat([squares, squares.new_ones(int(self.objective.has_bias))])

    @cached_property
    def design(self) -> Tensor:
        """The columns as they were given, and the bias's."""
        x = self.x.dense(self.objective.wide)
        x = x if self.shift is None else x + self.shift
        return torch.cat([x, torch.ones_like(x[:, :1])], 1) if self.objective.has_bias else x

    def select(self, which: Tensor) -> Rows:
        if len(which) == self.problems:
            return self
        batch = select_columns(self.batch, which)
        return replace(self, objective=self.objective.select(which), batch=batch)

    def per_problem(self, by_output: Tensor) -> Tensor:
        """The sums of a tensor that has one row an output."""
        sums = by_output.sum(-1).to(self.objective.wide) if by_output.ndim > 1 else by_output
        return sums if len(sums) == self.problems else sums.sum(0, keepdim=True)

    def per_output(self, points: Tensor) -> Tensor:
        return points.view(self.objective.outputs, -1)

    def moves(self, steps: Tensor) -> Tensor:
        """How the predictors change."""
        objective, steps = self.objective, self.per_output(steps)
        weights = steps[:, : objective.width]
        moves = self.x.matmul(weights).T.to(self.dtype)
        level = steps[:, objective.width :] if objective.has_bias else None
        if self.shift is not None:
            level = (weights @ self.shift)[:, None] + (0 if level is None else level)
        return moves if level is None else moves.add_(level.to(self.dtype))

    def predictors(self, points: Tensor) -> Tensor:
        z, offset = self.moves(points), self.batch.offset
        if not self.objective.has_bias:
            z = z + self.objective.fixed_bias[:, None].to(self.dtype)
        return z if offset is None else z + offset.T.to(self.dtype)

    def terms(self, z: Tensor) -> Terms:
        loss, (_, y, weight, _) = self.objective.loss, self.batch
        if loss.separates:
            each, residual, second = loss.elements(z.T, y, weight)
            return Terms(z, self.scale * self.per_problem(each.T), residual.T, second.T)
        total, _, residual, curvature = loss.derivatives(z.T, y, weight, True)
        assert curvature is not None
        return Terms(z, self.scale * total[None], residual.T, curvature.T)

    def correlations(self, elements: Tensor) -> tuple[Tensor, Tensor]:
        """Each output's sums of elements times the shifted columns, and of the elements alone."""
        wide = self.objective.wide
        columns = self.x.rmatmul(elements.T).to(wide)
        return self.scale * columns, self.scale * elements.sum(1, keepdim=True).to(wide)

    def gradient(self, residual: Tensor) -> Tensor:
        weights, bias = self.correlations(residual)
        weights = weights if self.shift is None else weights.addcmul(bias, self.shift)
        gradient = torch.cat([weights, bias], 1) if self.objective.has_bias else weights
        return self.objective.loss.without_shift(gradient, 0).reshape(self.problems, -1)

    def dot(self, elements: Tensor, moves: Tensor) -> Tensor:
        return self.scale * self.per_problem(vecdot(elements, moves).to(self.objective.wide))

    def bend(self, at: Terms, moves: Tensor) -> Tensor:
        """The second derivative along the moves."""
        multiply = self.objective.loss.hessian(at.z.T, *self.batch[1:3], at.curvature.T)
        return self.dot(multiply(moves.T).T, moves)
