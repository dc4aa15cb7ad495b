"""The cached rows, as a stand-in for the whole data set."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, cat_columns, row_count, take
from torch_reuse._data.matrices import Matrix
from torch_reuse._losses.softmax_hessian import SoftmaxForm
from torch_reuse._objective.affine import select_columns
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Objective


class Cache:
    """Encoded rows whose weighted sums, times ``scale``, estimate the objective's.

    Attributes:
        parts: the rows. A linear objective has one part, with ``shift`` already subtracted.
        whole: whether no row that counts was left out.
        sequence: the order in which the paper's solver visits them.
        derived: what solvers have computed from the rows alone, for all fits to share.
    """

    def __init__(
        self,
        objective: Objective,
        parts: Sequence[Batch],
        scale: float,
        shift: Tensor | None = None,
        sequence: Tensor | None = None,
        whole: bool = False,
    ) -> None:
        self.objective, self.parts, self.scale = objective, list(parts), scale
        self.shift, self.sequence, self.whole = shift, sequence, whole
        self.rows = sum(map(row_count, parts))
        self.derived: dict[Any, Any] = {}
        self._origin: tuple[Cache, Tensor] | None = None

    @staticmethod
    def of(
        objective: Objective,
        parts: Sequence[Batch],
        multiplicity: Tensor,
        divisor: float,
        sequence: Tensor | None,
    ) -> Cache:
        """Row i of the concatenated ``parts`` stands for ``multiplicity[i]`` rows of the data."""
        typical = float(multiplicity.mean())
        if (multiplicity != multiplicity[0]).any():
            relative = (multiplicity / typical).to(objective.device, objective.wide)
            parts = [
                part._replace(weight=share if part.weight is None else _by_row(part.weight, share))
                for part, share in zip(parts, relative.split([*map(row_count, parts)]), strict=True)
            ]
        parts, shift = objective.cached(parts, centre=sequence is None)
        return Cache(objective, parts, typical / divisor, shift, sequence, whole=typical == 1)

    @cached_property
    def widened(self) -> Cache:
        """The same rows, for arithmetic in float64."""
        if self._origin is not None:  # all selections share one copy
            return self._origin[0].widened.select(self._origin[1])
        parts = [*map(self.objective.widened, self.parts)]
        return Cache(self.objective, parts, self.scale, self.shift, self.sequence, self.whole)

    def select(self, outputs: Tensor) -> Cache:
        """For the problem of these outputs alone."""
        objective, rows = self.linear.select(outputs), select_columns(self.batch, outputs)
        selected = Cache(objective, [rows], self.scale, self.shift, self.sequence, self.whole)
        selected._origin = self, outputs
        return selected

    @property
    def linear(self) -> LinearObjective:
        """The objective. Like the next two, it is for code that only linear models reach."""
        return cast(LinearObjective, self.objective)

    @property
    def batch(self) -> Batch:
        (rows,) = self.parts
        return rows

    @property
    def features(self) -> Matrix:
        return self.batch.inputs

    def every(self, stride: int, first: int = 0) -> Cache:
        """A smaller cache of every ``stride``-th row."""
        parts = [
            take(part, torch.arange(first, row_count(part), stride, device=self.objective.device))
            for part in self.parts
            if row_count(part) > first
        ]
        share = sum(map(row_count, parts)) / self.rows
        return Cache(self.objective, parts, self.scale / share, self.shift)

    def at(self, point: Tensor) -> LocalLoss:
        return LocalLoss(self, point)


def _by_row(weight: Tensor, factors: Tensor) -> Tensor:
    return weight * (factors if weight.ndim == 1 else factors[:, None])


class LocalLoss:
    """The cache's loss around one point. Its curvature is the Gauss-Newton matrix."""

    def __init__(self, cache: Cache, point: Tensor) -> None:
        self.cache, self.point, self._loss = cache, point, cache.objective.loss
        self._maps = [cache.objective.linearise(rows, point, cache.shift) for rows in cache.parts]
        self._sides = [(rows.targets, rows.weight) for rows in cache.parts]
        self._derivatives = [
            self._loss.derivatives(z, *side, True)
            for (z, _, _), side in zip(self._maps, self._sides, strict=True)
        ]

    @property
    def value(self) -> float:
        return self.cache.scale * float(sum(part.total for part in self._derivatives))

    @cached_property
    def predictors(self) -> Tensor:
        return cat_columns([linear.z for linear in self._maps])

    @cached_property
    def curvature(self) -> Tensor:
        """Each row's and output's share of the objective's curvature."""
        return self.cache.scale * cat_columns([part.curvature for part in self._derivatives])

    @property
    def residual(self) -> Tensor:
        return self.cache.scale * cat_columns([part.residual for part in self._derivatives])

    @cached_property
    def gradient(self) -> Tensor:
        return self.vjp(cat_columns([part.residual for part in self._derivatives]))

    @cached_property
    def _hessians(self) -> list:
        return [
            self._loss.hessian(linear.z, *side, part.curvature)  # type: ignore[arg-type]
            for linear, side, part in zip(self._maps, self._sides, self._derivatives, strict=True)
        ]

    def softmax_form(self, dtype: torch.dtype | None = None) -> SoftmaxForm | None:
        """For a cache of one part."""
        (side,) = self._sides
        return self._loss.softmax_form(self.predictors.to(dtype or self.predictors.dtype), *side)

    def _split(self, per_row: Tensor) -> Sequence[Tensor]:
        if len(self._maps) == 1:
            return [per_row]
        return per_row.split([len(linear.z) for linear in self._maps])

    def jvp(self, change: Tensor) -> Tensor:
        """How the predictors move with the parameters."""
        return cat_columns([linear.jvp(change) for linear in self._maps])

    def vjp(self, per_row: Tensor) -> Tensor:
        pulled = [m.vjp(r) for m, r in zip(self._maps, self._split(per_row), strict=True)]
        return self.cache.scale * sum(pulled[1:], pulled[0])

    def loss_hvp(self, moves: Tensor) -> Tensor:
        """How the residuals move with the predictors."""
        return cat_columns([h(m) for h, m in zip(self._hessians, self._split(moves), strict=True)])

    def hvp(self, change: Tensor, kept: Tensor | None = None) -> Tensor:
        """The curvature times a vector, with each row counted ``kept`` times if given."""
        cache = self.cache
        if not self._loss.couples:
            h = self.curvature if kept is None else self.curvature * kept
            product = cache.objective.diagonal_hvp(cache.parts[0], h, change, cache.shift)
            if product is not None:
                return product
        bent = self.loss_hvp(self.jvp(change))
        return self.vjp(bent if kept is None else bent * kept)

    def slope(self, moves: Tensor, length: float) -> float:
        """How much the derivative along ``moves`` has grown after ``length`` of them."""
        growth = sum(
            (
                (self._loss.derivatives(m.z + length * move, *side).residual - at.residual) * move
            ).sum()
            for m, move, side, at in zip(
                self._maps, self._split(moves), self._sides, self._derivatives, strict=True
            )
        )
        return self.cache.scale * float(growth)
