"""The step that both batched solvers take, and the rule by which a problem stops."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import Moments
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.baseline import Baselines
from torch_reuse._solver.batched.eigenbasis import Eigenbasis
from torch_reuse._solver.batched.iterates import Iterates
from torch_reuse._solver.batched.rows import Rows, Terms
from torch_reuse._solver.metric.metric import EVERY_OUTPUT, Group, LinearMetric
from torch_reuse._solver.outcomes import CONVERGED, RUNNING, Outcomes
from torch_reuse._solver.solver import Report, Solver, SolverState
from torch_reuse._solver.view import Memo
from torch_reuse.framework._result import Status

Solve = Callable[[Tensor], Tensor]
Form = Literal["eigenbasis", "blocks", "hessian"]


@dataclass(frozen=True)
class Built:
    """Where the metric was built, ``age`` steps ago, and for ``which`` problems.

    ``total`` is each one's curvature there.
    """

    form: Form
    which: Tensor
    points: Tensor
    age: int = 0
    moments: Moments | None = None
    total: Tensor | None = None


@dataclass(frozen=True)
class BatchedState(SolverState):
    """A problem that is still running in ``outcomes`` but has left ``iterates`` is stuck.

    ``warm`` says that the fit began near a neighbour's solution.
    """

    outcomes: Outcomes | None = None
    iterates: Iterates | None = None
    baselines: Baselines | None = None
    built: Built | None = None
    steps: int = 0
    warm: bool = False


class Plan(NamedTuple):
    """The next step of each running problem, and the slope along it, negated."""

    iterates: Iterates
    directions: Tensor
    descents: Tensor


@dataclass(frozen=True)
class BatchedSolver(Solver[BatchedState]):
    """Every weight must have weight decay, and nothing else.

    A problem that it cannot finish waits until the others have, and then the solver gives way.
    """

    state_type = BatchedState
    objective: LinearObjective
    penalty: Penalty
    tol: float
    certify: bool | None
    scales_steps = False
    _metrics: Memo[Solve] = field(default_factory=Memo, kw_only=True)
    _selections: Memo[Rows] = field(default_factory=Memo, kw_only=True)

    @cached_property
    def _problems(self) -> int:
        return self.objective.loss.independent_sets(self.objective.outputs)

    @cached_property
    def _l2(self) -> Tensor:
        return self._stacked(self.penalty.l2)

    @cached_property
    def _bias_decay(self) -> Tensor | None:
        decay = self.objective.split(self.penalty.l2)[1]
        return None if decay is None else decay.view(self._problems, -1)

    def _stacked(self, vector: Tensor) -> Tensor:
        return self.objective.by_output(vector).reshape(self._problems, -1)

    def _of(self, values: Tensor, which: Tensor) -> Tensor:
        return values if len(which) == self._problems else values.index_select(0, which)

    def _rows(self, cache: Cache, precise: bool, which: Tensor | None = None) -> Rows:
        if (key := (Rows, precise)) not in cache.derived:
            cache.derived[key] = Rows.of(cache, precise)
        rows = cache.derived[key]
        return rows if which is None else self._selections.get(Rows.select, rows, which)

    def _eigenbasis(self, cache: Cache, rows: Rows, rank: int) -> Eigenbasis:
        """All the penalties of a path share one, since only their shape matters."""
        decay = self.objective.split(self.penalty.l2)[0].mean(0)
        scales, known = (decay / decay.min()).sqrt(), cache.derived.get(Eigenbasis)
        if known is None or not torch.allclose(known.scales, scales):
            known = cache.derived[Eigenbasis] = Eigenbasis(rows.x, rows.mean, scales, rank)
        return known

    def _penalised(
        self, which: Tensor, points: Tensor, loss: Tensor, gradients: Tensor
    ) -> tuple[Tensor, Tensor]:
        pull = self._of(self._l2, which) * points
        return loss.add(vecdot(pull, points), alpha=0.5), gradients + pull

    def _bias_only(self, baselines: Baselines) -> Tensor:
        point = self.objective.constant_model(baselines.best.flatten())
        return self._stacked(self.objective.representable(point))

    def _linear_metric(
        self, objective: LinearObjective, which: Tensor, *parts: Any
    ) -> LinearMetric:
        """``parts`` are a block on the centred columns and the moments."""
        decay = self._bias_decay
        free = decay is None or not decay.any()
        on_bias = 0.0 if decay is None or free else self._of(decay, which).reshape(-1, 1)
        return LinearMetric(objective, [Group(EVERY_OUTPUT, parts[0])], parts[1], on_bias)

    @abstractmethod
    def _metric(self, state: BatchedState, cache: Cache) -> Solve:
        """For the problems that it was built for."""

    @abstractmethod
    def _noise(self, state: BatchedState, cache: Cache) -> Tensor | float:
        """The gap that the arithmetic's rounding could hide."""

    @abstractmethod
    def _levelled(self, state: BatchedState, cache: Cache, places: Tensor) -> Tensor:
        """Weight decay's bound on some iterates' gaps, once each bias has taken its own step.

        That step moves the weights' gradient by the columns' means under the rows' curvature. They
        cost more than the plain means that :meth:`_gaps` takes, and heavy rows set them far apart.
        """

    def _certified(self, state: BatchedState, cache: Cache, place: int, step: Tensor) -> float:
        """A bound on the gap of one of the iterates, whose next step is given."""
        return math.inf

    def _plan(self, state: BatchedState, cache: Cache) -> tuple[BatchedState, Plan | None, Any]:
        """Find the next steps, and let the problems go that have finished or are stuck.

        Also gives the places of those that are left, or None if all are.
        """
        iterates, built, baselines = state.iterates, state.built, state.baselines
        assert iterates and built and baselines and state.outcomes
        solve = _on_subset(self._metric(state, cache), built.which, iterates.which)
        directions = iterates.directions(solve, scaled=self.scales_steps)
        descents = -vecdot(iterates.gradients, directions)

        # If the bias-only model is itself optimal, all that can be asked is to match it.
        gains = self._of(baselines.surely, iterates.which) - iterates.values
        scales = gains.nan_to_num(0, 0, 0).maximum(tuning.LEAST_GAIN * iterates.values.abs())
        targets = self.tol * scales
        gaps, bounds = self._gaps(state, cache, descents / 2)
        if self.objective.has_bias and (near := (gaps <= targets) & (bounds > targets)).any():
            (places,) = near.nonzero().T
            levelled = self._levelled(state, cache, places).nan_to_num(math.inf)
            gaps = gaps.index_copy(0, places, levelled.maximum(gaps[places]))
        done = gaps <= targets
        idle = (iterates.idle + 1).masked_fill_(gaps < iterates.lowest, 0)
        iterates = replace(iterates, idle=idle, lowest=iterates.lowest.minimum(gaps))
        going = (descents > 0) & (idle < tuning.IDLE_STEPS) & ~done
        if state.steps >= tuning.MOST_BATCHED_STEPS:
            going = torch.zeros_like(going)
        kept = None if going.all() else going.nonzero()[:, 0]
        if kept is not None:
            done &= gaps + self._noise(state, cache) <= targets
            if self._certifies(state, cache):
                for place in done.nonzero()[:, 0].tolist():
                    bounds[place].clamp_(
                        max=self._certified(state, cache, place, directions[place])
                    )
            done &= (bounds <= targets) | (not self.certify)

        relative = (torch.stack([gaps.minimum(bounds), bounds]) / scales).nan_to_num(0, math.inf)
        status = RUNNING + (CONVERGED - RUNNING) * done.to(gaps.dtype)
        figures = torch.stack(
            [iterates.values, iterates.gradients.norm(dim=1), *relative, status], 1
        )
        outcomes = state.outcomes.updated(iterates.which, iterates.points, figures)
        if kept is not None:
            lengths = iterates.lengths.clamp(max=1)[:, None] if state.steps else 1.0
            onward = (outcomes.points if state.onward is None else state.onward).index_copy(
                0, iterates.which, iterates.points + lengths * directions
            )
            state = replace(state, onward=onward)
            iterates, directions, descents = iterates.take(kept), directions[kept], descents[kept]
        state = replace(state, outcomes=outcomes, iterates=iterates, steps=state.steps + 1)
        if len(iterates.which):
            return state, Plan(iterates, directions, descents), kept
        return ended(state), None, kept

    def _gaps(self, state: BatchedState, cache: Cache, decreases: Tensor) -> tuple[Tensor, Tensor]:
        """What each gap is believed to be at most, and a rigorous bound or infinity.

        Weight decay bounds the gap by the gradient, whatever the metric may hide.
        """
        iterates, objective = state.iterates, self.objective
        assert iterates is not None
        l2, gradients = self._of(self._l2, iterates.which), iterates.gradients
        bounds = (vecdot(gradients, gradients / l2) / 2).nan_to_num(math.inf, math.inf)
        by_decay = bounds
        if objective.has_bias:  # the bias follows the weights, and its own gap is the step's
            rows = self._rows(cache, state.request.precise)
            slopes, l2 = (part.view(-1, objective.width + 1) for part in (gradients, l2))
            slopes = slopes[:, :-1] - slopes[:, -1:] * rows.uncentred_mean
            by_decay = vecdot(slopes, slopes / l2[:, :-1]).view(len(bounds), -1).sum(1) / 2
            by_decay = by_decay.add(decreases, alpha=2).minimum(bounds)
        return by_decay, bounds

    def _certifies(self, state: BatchedState, cache: Cache) -> bool:
        return bool(self.certify)

    def report(self, state: BatchedState, cache: Cache) -> Report:
        assert state.outcomes is not None
        objective, onward = self.objective, state.onward
        point = state.outcomes.point(objective)
        report = state.outcomes.report(state.request, point, self.tol, self.name)
        if onward is None or state.status is not Status.CONVERGED:
            return report
        return replace(report, onward=objective.from_outputs(onward.view(objective.outputs, -1)))


def ended(state: BatchedState) -> BatchedState:
    """Once no problem is left to work on."""
    assert state.outcomes is not None
    stuck = bool(state.outcomes.running.any())
    return replace(state, gives_way=True) if stuck else replace(state, status=Status.CONVERGED)


def on_stacks(metric: LinearMetric, objective: LinearObjective) -> Solve:
    """Its solve, with one row a problem. A softmax's steps keep the classes' mean where it is."""
    width, classes = objective.width, objective.outputs if objective.loss.couples else math.inf

    def solve(vectors: Tensor) -> Tensor:
        rows = vectors.view(objective.outputs, -1)
        weights, bias = metric.solve_parts(
            rows[:, :width], rows[:, -1] if objective.has_bias else None
        )
        rows = weights if bias is None else torch.cat([weights, bias[:, None]], 1)
        # Blocks leave out how the classes push against each other.
        return objective.loss.without_shift(rows, 0).mul_(1 - 1 / classes).view_as(vectors)

    return solve


def _on_subset(solve: Solve, built_for: Tensor, which: Tensor) -> Solve:
    """For the problems that are left of those that a metric was built for."""
    if len(which) == len(built_for):
        return solve
    places = torch.searchsorted(built_for, which)

    def on_subset(vectors: Tensor) -> Tensor:
        padded = vectors.new_zeros(len(built_for), vectors.shape[1]).index_copy_(0, places, vectors)
        return solve(padded).index_select(0, places)

    return on_subset


def step_lengths(
    rows: Rows,
    at: Terms,
    moves: Tensor,
    plan: Plan,
    lengths: Tensor,
    share: Tensor | float,
    unseen: Tensor,
    evaluate: Callable[[Tensor], Terms],
) -> tuple[Tensor, Terms]:
    """Shorten the steps until none ends on a steep upward slope. Gives the terms at their ends.

    The slope grows by ``share`` of its growth on these rows, plus ``unseen`` for each length.
    """
    start = rows.dot(at.residual, moves)
    for _ in range(tuning.MOST_SHORTENINGS):
        found = evaluate(lengths)
        growth = (
            share * (rows.dot(found.residual, moves) - start) + unseen * lengths
        ) / plan.descents
        if (flat := growth <= tuning.STEEPEST_END).all():
            break
        lengths = lengths.where(
            flat, lengths / growth.nan_to_num(math.inf).clamp(max=1 / tuning.BACKTRACK)
        )
    else:
        found = evaluate(lengths)
    return lengths, found
