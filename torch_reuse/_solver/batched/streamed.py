"""APP for many independent outputs at once: passes give the gradients, and the cache the metric."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.passes import GRADIENT, MOMENTS, Evaluation, Moments, Request
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.baseline import Baselines
from torch_reuse._solver.batched.eigenbasis import Eigenbasis, eigenbasis_cost
from torch_reuse._solver.batched.iterates import Iterates
from torch_reuse._solver.batched.rows import Rows
from torch_reuse._solver.batched.solver import (
    BatchedSolver,
    BatchedState,
    Built,
    Plan,
    Solve,
    ended,
    on_stacks,
    step_lengths,
)
from torch_reuse._solver.costs import pass_cost
from torch_reuse._solver.metric.factors import Block, Diagonal
from torch_reuse._solver.opening import Opening, by_output
from torch_reuse._solver.steps import far_rows
from torch_reuse._solver.view import CacheView


@dataclass(frozen=True)
class Streamed(BatchedSolver):
    """``rows`` are those of the whole data. Up to ``room`` outputs could each have a solver."""

    name, key, scales_steps = "app", "batched_app", True
    rows: int
    room: int

    @staticmethod
    def first_request(objective: Any, request: Request) -> Request:
        return by_output(objective, request, detail=MOMENTS, draw=True)

    def step(self, state: BatchedState, evaluation: Evaluation, cache: Cache) -> BatchedState:
        (asked,), (found,) = state.request.parts, evaluation.parts
        assert asked.outputs is not None and found.by_output is not None
        which, objective = asked.outputs, self.objective.select(asked.outputs)
        points, (loss, rounding, *_) = objective.by_output(asked.point), found.by_output
        evaluated = self._penalised(which, points, loss, objective.by_output(found.gradient))
        if state.baselines is None:
            outcomes, biases, starts = Opening.of(state.request, found, cache, self.penalty)
            state = replace(state, outcomes=outcomes, baselines=Baselines.at(biases[:, None]))
            (running,) = outcomes.running.nonzero().T
            if not len(running):
                return ended(state)
            if len(running) < len(which) or not torch.equal(starts, points):
                return self._asking(state, cache, running, starts[running], MOMENTS)
        state = replace(state, baselines=self._observed(state, found, which))
        if state.iterates is None:
            iterates = Iterates.at(which, points, *evaluated)
        else:
            iterates = state.iterates.moved(*evaluated, 2 * rounding, tuning.STREAMED_PAIRS)
        built = state.built and replace(state.built, age=state.built.age + 1)
        if found.moments is not None:
            slow = state.steps >= tuning.STEPS_BEFORE_FAR_ROWS
            if slow and far_rows.reach(cache, found.moments, self.rows) is not None:
                return ended(state)  # each output's own APP sets far-out rows aside
            built = _rebuilt(built, iterates, found.moments)
        state, plan, _ = self._plan(replace(state, iterates=iterates, built=built), cache)
        if plan is None:
            return state
        if self._falls_behind(state, plan.iterates.which):
            return ended(state)
        assert built is not None
        iterates = self._search(plan, state, cache)
        stale = built.age + 1 >= min(1 + state.steps // 3, 2 * tuning.DIAGONAL_LIFE)
        state = replace(state, iterates=iterates)
        return self._asking(
            state, cache, iterates.which, iterates.trials, MOMENTS if stale else GRADIENT
        )

    def _falls_behind(self, state: BatchedState, running: Tensor) -> bool:
        """Whether the outputs need metrics of their own, which take far fewer passes then."""
        assert state.outcomes is not None
        if len(running) > self.room or state.steps < tuning.STREAMED_STEPS[0]:
            return False
        on_course = self.tol ** (state.steps / tuning.STREAMED_STEPS[1])
        return bool(state.outcomes.figures[running, 2].median() > on_course)

    def _observed(self, state: BatchedState, found: Evaluation, which: Tensor) -> Baselines:
        baselines, decay = state.baselines, self._bias_decay
        assert baselines is not None and found.by_output is not None
        if found.at_constant is None:
            return baselines
        slope, curvature = (part[:, None] for part in found.at_constant[1:])
        own = Baselines(*(part[which] for part in vars(baselines).values()))
        own = own.step(
            found.by_output[2], slope, curvature, None if decay is None else decay[which]
        )
        pairs = zip(vars(baselines).values(), vars(own).values(), strict=True)
        return Baselines(*(whole.index_copy(0, which, part) for whole, part in pairs))

    def _asking(
        self, state: BatchedState, cache: Cache, which: Tensor, points: Tensor, detail: int
    ) -> BatchedState:
        baselines = state.baselines
        assert baselines is not None and state.outcomes is not None
        gains = (baselines.value - state.outcomes.figures[:, 0])[which]
        settled = (baselines.slack[which] <= tuning.BASELINE_ACCURACY * gains) & gains.isfinite()
        request = replace(
            state.request, shift=CacheView(cache, False).shift(state.request.shift), draw=False
        )
        constant = None if settled.all() else baselines.trial[which, 0]
        options = {"outputs": which, "point": points, "detail": detail, "constant": constant}
        return replace(state, request=by_output(self.objective, request, **options))

    def _metric(self, state: BatchedState, cache: Cache) -> Solve:
        built = state.built
        assert built is not None
        return self._metrics.get(
            lambda _: self._build(built, state.request.precise, cache), built.points
        )

    def _rank(self, cache: Cache) -> int:
        """Of the eigenbasis that is worth its cost, or 0."""
        rank, width = min(cache.rows, self.objective.width), self.objective.width
        budget = tuning.DEAREST_BUILD * pass_cost(cache, self.rows) + tuning.ALWAYS_AFFORDABLE
        while rank > 1 and (
            eigenbasis_cost(rank, width) > budget or 16 * rank * width > tuning.METRIC_BYTES
        ):
            rank //= 2
        return rank if rank == width or cache.features.stored_per_row == width else 0

    def _build(self, built: Built, precise: bool, cache: Cache) -> Solve:
        moments, rows = built.moments, self._rows(cache, precise)
        assert moments is not None
        objective = self.objective.select(built.which)
        decay = self._of(self._l2, built.which)[:, : objective.width]
        moments = replace(moments, total=moments.total + tuning.VANISHED)
        block: Block = Diagonal(moments.spread + decay)
        if rank := self._rank(cache):
            block = self._in_eigenbasis(
                self._eigenbasis(cache, rows, rank), rows, moments, decay, cache.whole
            )
        return on_stacks(self._linear_metric(objective, built.which, block, moments), objective)

    @staticmethod
    def _in_eigenbasis(
        basis: Eigenbasis, rows: Rows, moments: Moments, decay: Tensor, whole: bool
    ) -> Block:
        """The cache's covariance, scaled to each output's exact spreads.

        Few cached rows have any of a rare label's curvature, so their own weights would be noise.
        """
        variances = (rows.mean_squares[: len(rows.mean)] - rows.uncentred_mean**2).clamp(min=0)
        size = (
            (moments.spread / variances)
            .where(variances > 0, math.nan)
            .nanmean(1, keepdim=True)
            .nan_to_num(0)
        )
        size = size.minimum(moments.total[:, None])
        error = 0 if whole else (len(variances) / len(rows.x)) ** 2
        damping = max(
            tuning.LEAST_PROX[False], min(tuning.MOST_PROX, tuning.PROX_PER_ERROR * error)
        )
        missed = (moments.spread - 1.5 * size * variances).clamp(min=0)
        outside = ((variances / basis.scales**2).sum() - basis.variances.sum()).clamp(min=0)
        beyond = size * outside / max(1, len(variances) - len(basis.variances))
        return basis.block(size * basis.variances, decay, missed + damping * moments.spread, beyond)

    def _search(self, plan: Plan, state: BatchedState, cache: Cache) -> Iterates:
        """A whole step, unless the cached rows show a loss far steeper than a parabola."""
        iterates, rows = plan.iterates, self._rows(cache, state.request.precise)
        assert state.outcomes is not None
        lengths = iterates.limits.clamp(max=1)
        early = state.outcomes.figures[iterates.which, 2] > tuning.SETTLED_BOUND
        chosen = (early & (not self.objective.quadratic)).nonzero()[:, 0]
        for part in (
            chosen.split(max(1, tuning.SEARCHED_VALUES // cache.rows)) if len(chosen) else ()
        ):
            some = Plan(iterates, plan.directions[part], plan.descents[part])
            lengths[part] = _on_cache(
                rows.select(iterates.which[part]), iterates.points[part], some, lengths[part]
            )
        trials = iterates.points.addcmul(lengths[:, None], plan.directions)
        return replace(iterates, trials=self.objective.representable(trials), lengths=lengths)

    def _levelled(self, state: BatchedState, cache: Cache, places: Tensor) -> Tensor:
        """By the moments that the metric was built from."""
        iterates, built = state.iterates, state.built
        assert iterates and built and built.moments
        which, gradients = iterates.which[places], iterates.gradients[places]
        means = built.moments.mean[torch.searchsorted(built.which, which)]
        slopes = gradients[:, :-1] - gradients[:, -1:] * means
        return (slopes.square() / self._l2[which, :-1]).sum(1) / 2

    def _noise(self, state: BatchedState, cache: Cache) -> float:
        return 0.0  # passes evaluate the very points that the model would hold


def _rebuilt(built: Built | None, iterates: Iterates, moments: Moments) -> Built:
    """A rejected step's moments say nothing of the point that stays."""
    if built is not None and built.moments is not None:
        places, rejected = (
            torch.searchsorted(built.which, iterates.which),
            iterates.limits.isfinite(),
        )
        pairs = zip(vars(built.moments).values(), vars(moments).values(), strict=True)
        moments = Moments(*(old[places].t().where(rejected, new.t()).t() for old, new in pairs))
    return Built("eigenbasis", iterates.which, iterates.points.clone(), 0, moments)


def _on_cache(rows: Rows, points: Tensor, plan: Plan, lengths: Tensor) -> Tensor:
    at, moves = rows.terms(rows.predictors(points)), rows.moves(plan.directions)
    shown = rows.bend(at, moves)
    share, unseen = (plan.descents / shown).clamp(max=1), (plan.descents - shown).clamp(min=0)

    def evaluate(lengths: Tensor) -> Any:
        return rows.terms(at.z.addcmul(lengths[:, None].to(moves.dtype), moves))

    return step_lengths(rows, at, moves, plan, lengths, share, unseen, evaluate)[0]
