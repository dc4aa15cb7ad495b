"""Ridge on rows that are all at hand: one factorisation serves every target and penalty.

The factorisation is on the shorter side of the rows, and in their own precision where that is
enough. The gradient on the rows themselves then bounds each gap.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import NOTHING, Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.rows import Rows
from torch_reuse._solver.batched.solver import BatchedState, ended
from torch_reuse._solver.outcomes import CONVERGED, RUNNING, Outcomes
from torch_reuse._solver.solver import Report, Solver


class Normal:
    """``|a @ u - b|^2 / 2 + strength * |u|^2 / 2`` for each column of ``b``.

    A free bias is solved for by centring. Any other is one more column.
    """

    def __init__(self, cache: Cache, factors: Tensor, centred: bool, dtype: torch.dtype) -> None:
        objective, (x, y, weight, offset) = cache.linear, cache.batch
        a, self.factors = x.dense(dtype), factors
        y = y if offset is None else y - offset
        shift = objective.zeros(objective.width) if cache.shift is None else cache.shift
        shares = torch.ones_like(y[:, 0]) if weight is None else weight
        self.unit = 2 * cache.scale * float(shares.mean())
        roots = (shares / shares.mean()).sqrt()[:, None].to(dtype)
        if centred:
            shares = shares / shares.sum()
            mean, self._level = shares.to(dtype) @ a, shares @ y
            a, self._mean = a - mean, mean.to(y.dtype) + shift
        else:
            a, self._level = a + shift.to(dtype), objective.fixed_bias
            a = torch.cat([a, torch.ones_like(a[:, :1])], 1) if objective.has_bias else a
        b = torch.sub(y, self._level, out=torch.empty_like(y, dtype=dtype))
        self._scales = factors.rsqrt().to(dtype) if (factors != 1).any() else None
        a = a if self._scales is None else a.mul_(self._scales)
        a, b = (a, b) if weight is None else (a.mul_(roots), b.mul_(roots))
        self._a, self._b, self._wide = a, b, a.shape[1] > len(a)
        self.totals = torch.linalg.vector_norm(b, dim=0).to(y.dtype).square()
        self._gram = symmetric_product(a if self._wide else a.T)
        self.trace = self._gram.trace()
        self._right = b.T if self._wide else b.T @ a
        self._eigen: tuple[Tensor, Tensor, Tensor] | None = None

    def _solved(self, strengths: Tensor, uses: int) -> Tensor:
        """The right sides over the Gram matrix plus each one's strength."""
        distinct = strengths.unique()
        if self._eigen is None and uses * len(distinct) > tuning.CHOLESKYS_AN_EIGH:
            values, vectors = torch.linalg.eigh(self._gram.nan_to_num(0, 0, 0))
            self._eigen = values.clamp(min=0), vectors, self._right @ vectors
        if self._eigen is not None:
            values, vectors, along = self._eigen
            return (along / (values + strengths[:, None].to(values.dtype))) @ vectors.T
        if len(distinct) == 1:
            return self._by_cholesky(self._right, distinct[0])
        solved = torch.empty_like(self._right)
        for strength in distinct:
            (chosen,) = (strengths == strength).nonzero().T
            solved[chosen] = self._by_cholesky(self._right[chosen], strength)
        return solved

    def _by_cholesky(self, right: Tensor, strength: Tensor) -> Tensor:
        matrix = self._gram.clone()
        matrix.diagonal().add_(strength)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            return torch.zeros_like(right)  # the gradient will show it
        if 4 * len(right) < len(matrix):
            return torch.cholesky_solve(right.T, factor).T
        # A product is twice as fast as two triangular solves.
        return right @ torch.cholesky_inverse(factor)

    def solve(self, strengths: Tensor, uses: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each output's parameters, its objective's fall from that at zero, and ``|u|^2``."""
        strengths = strengths / self.unit
        solved = self._solved(strengths, uses)
        u = solved @ self._a if self._wide else solved
        sizes = torch.linalg.vector_norm(u, dim=1).to(strengths.dtype).square()
        if self._wide:
            fitted = self._right.addcmul(solved, strengths[:, None].to(u.dtype), value=-1)
            falls = torch.linalg.vector_norm(fitted, dim=1).square() + strengths * sizes
        else:
            falls = vecdot(self._right, u).to(strengths.dtype)
        u = u if self._scales is None else u.mul_(self._scales)
        return u, self.unit * falls / 2, sizes

    def falls_beyond_bias(self, falls: Tensor, strengths: Tensor, solved: Tensor) -> Tensor:
        """If the last column is a bias's: at least how far each lies below its bias-only model."""
        ones = self._a[:, -1]
        of_bias = (
            self.unit
            * (ones @ self._b).to(falls.dtype) ** 2
            / (ones @ ones + strengths / self.unit)
            / 2
        )
        rounding = tuning.LEVEL * torch.finfo(solved.dtype).eps * self.unit * self.totals
        by_decay = strengths * (solved[:, :-1].to(falls.dtype).square() @ self.factors[:-1]) / 2
        return (falls - of_bias - rounding).maximum(by_decay)

    def bias(self, weights: Tensor) -> Tensor:
        return self._level - weights @ self._mean


def symmetric_product(a: Tensor) -> Tensor:
    """``a @ a.T``. Torch has no such product, so this takes the lower triangle in panels."""
    out, step = a.new_empty(len(a), len(a)), max(tuning.LARGE_BLOCK, -(-len(a) // 4))
    for first in range(0, len(a), step):
        last = first + step
        out[first:last, :last] = a[first:last] @ a[:last].T
        out[:first, first:last] = out[first:last, :first].T
    return out


def shape_of(objective: LinearObjective, penalty: Penalty) -> tuple[Tensor, Tensor] | None:
    """Each output's strength and each column's factor, if the decay is their product."""
    weights, bias = objective.split(penalty.l2)
    strengths, factors = weights[:, 0], weights[0] / weights[0, 0]
    weights = weights if (factors == 1).all() else weights / factors
    least, most = weights.amin(1), weights.amax(1)
    alike = (most <= least * (1 + tuning.L1_SLACK)).all()
    if bias is not None and bias.any():
        factors = torch.cat([factors, bias[:1] / strengths[0]])
        alike &= torch.allclose(bias, strengths * factors[-1], atol=0) and bool(bias.all())
    return (strengths, factors) if alike else None


@dataclass(frozen=True)
class Ridge(Solver[BatchedState]):
    """Finishes in one step, or gives way. ``uses`` is how many fits will share the rows."""

    name, state_type = "ridge", BatchedState
    objective: LinearObjective
    penalty: Penalty
    tol: float
    certify: bool | None
    uses: int
    shape: tuple[Tensor, Tensor]

    @staticmethod
    def first_request(objective: Any, request: Request) -> Request:
        return replace(request, detail=NOTHING)

    def step(self, state: BatchedState, evaluation: Evaluation, cache: Cache) -> BatchedState:
        precise = (
            state.request.precise
            or self.tol < tuning.FLOAT32_TOL
            or (Normal, True) in cache.derived
        )
        point, outcomes = self._attempt(cache, precise)
        if not precise and outcomes.running.any():
            point, outcomes = self._attempt(cache, True)
        return ended(BatchedState(replace(state.request, point=point), outcomes=outcomes))

    def _attempt(self, cache: Cache, precise: bool) -> tuple[Tensor, Outcomes]:
        """The outcomes hold no points, since a second copy would cost as much as solving."""
        objective, (strengths, factors) = self.objective, self.shape
        centred = objective.has_bias and len(factors) == objective.width
        normal, dtype = cache.derived.get((Normal, precise)), cache.features.arithmetic(precise)
        if (
            normal is None
            or normal.factors.shape != factors.shape
            or not torch.allclose(normal.factors, factors)
        ):
            normal = cache.derived[Normal, precise] = Normal(cache, factors, centred, dtype)
        solved, falls, sizes = normal.solve(strengths, self.uses)
        point = solved.new_empty(objective.size, dtype=objective.wide)
        weights, bias = objective.split(point)
        weights.copy_(
            solved[:, : objective.width].to(objective.dtype)
            if precise
            else solved[:, : objective.width]
        )
        if bias is not None:
            bias.copy_((normal.bias(weights) if centred else solved[:, -1]).to(objective.dtype))
        parts = [weights] if bias is None else [weights, bias[:, None]]
        values = normal.unit * normal.totals / 2 - falls
        if objective.has_bias and not centred:  # the bias-only model gains something too
            falls = normal.falls_beyond_bias(falls, strengths, solved)
        scales = falls.maximum(tuning.LEAST_GAIN * values.abs())

        # Rounding treats all the outputs alike, so among many only the most exposed are checked.
        exposure = (normal.totals + sizes * normal.trace) / (strengths * scales)
        count = len(values) if self.certify else min(len(values), tuning.CHECKED_OUTPUTS)
        which = exposure.nan_to_num(0).topk(count).indices.sort().values
        checked = self._checked(
            cache, precise, which, torch.cat([part[which] for part in parts], 1)
        )
        gaps = (checked[2] / scales[which]).where(checked[2] != 0, 0).nan_to_num(math.inf, math.inf)
        estimate = tuning.CLEARLY * gaps.max()
        others = [
            values,
            values.new_zeros(len(values)),
            *(x.expand(len(values)) for x in (estimate, estimate + math.inf)),
        ]
        figures = torch.stack(others, 1).index_copy_(
            0, which, torch.stack([*checked[:2], gaps, gaps], 1)
        )
        good = (figures[:, 2] <= self.tol) & figures[:, 0].isfinite()
        status = RUNNING + (CONVERGED - RUNNING) * good.to(figures.dtype)
        point = point if good.all() else point.nan_to_num_(0, 0, 0)
        return point, Outcomes(figures[:, :0], torch.cat([figures, status[:, None]], 1))

    def _checked(
        self, cache: Cache, precise: bool, which: Tensor, points: Tensor
    ) -> tuple[Tensor, ...]:
        """The objectives, the gradients' lengths and bounds on the gaps."""
        rows, objective = Rows.of(cache.select(which), precise), self.objective
        strengths, factors = self.shape[0][which, None], self.shape[1]
        terms, decayed = rows.terms(rows.predictors(points)), len(factors)
        pull = strengths * factors * points[:, :decayed]
        gradients = rows.gradient(terms.residual)
        gradients[:, :decayed] += pull
        slopes, of_bias = gradients[:, :decayed], objective.zeros()
        if objective.has_bias and decayed == objective.width:
            columns, total = rows.correlations(terms.curvature[:1])
            mean = columns / total + (0 if rows.shift is None else rows.shift)
            slopes, of_bias = slopes - gradients[:, -1:] * mean, gradients[:, -1] ** 2 / total[0]
        bounds = (vecdot(slopes, slopes / (strengths * factors)) + of_bias) / 2
        return terms.loss + vecdot(pull, points[:, :decayed]) / 2, gradients.norm(dim=1), bounds

    def report(self, state: BatchedState, cache: Cache) -> Report:
        assert state.outcomes is not None
        return state.outcomes.report(state.request, state.request.point, self.tol, self.name)
