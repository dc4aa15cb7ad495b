"""The solver for rows that are all in the cache: a step costs its arithmetic and little else.

It keeps the predictors, so one product gives their change along a step, which makes its length
exact, and another gives the gradient. Each step counts as a pass.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_reuse._losses.pointwise import weighted_mean
from torch_reuse._objective.cache import Cache
from torch_reuse._objective.passes import NOTHING, Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.baseline import Baselines
from torch_reuse._solver.batched.certificate import dual_bound, levelled_gaps
from torch_reuse._solver.batched.iterates import Iterates
from torch_reuse._solver.batched.metrics import (
    blocks,
    costs,
    grams_of,
    in_eigenbasis,
    whole_hessian,
)
from torch_reuse._solver.batched.rows import Rows, Terms
from torch_reuse._solver.batched.solver import (
    BatchedSolver,
    BatchedState,
    Built,
    Form,
    Plan,
    Solve,
    ended,
    on_stacks,
    step_lengths,
)
from torch_reuse._solver.outcomes import Outcomes, Targets
from torch_reuse._solver.solver import Neighbour
from torch_reuse._solver.view import Memo


@dataclass(frozen=True)
class InMemory(BatchedSolver):
    name = "in_memory"
    # The terms at the latest trial points. They save time, and change a result only by rounding.
    _latest: list[tuple[Tensor, Terms]] = field(default_factory=list)

    @staticmethod
    def first_request(objective: Any, request: Request) -> Request:
        return replace(request, detail=NOTHING)

    def init(self, request: Request, neighbour: Neighbour | None = None) -> BatchedState:
        request = replace(request, precise=request.precise or self.tol < tuning.FLOAT32_TOL)
        if neighbour is None or not isinstance(old := neighbour.state, BatchedState):
            return BatchedState(request)
        built = old.built if old.built and len(old.built.which) == self._problems else None
        biases = (self.objective.split(one.l2)[1] for one in (neighbour.penalty, self.penalty))
        same = not self.objective.has_bias or torch.equal(*biases)  # type: ignore[arg-type]
        return BatchedState(
            request, warm=True, built=built, baselines=old.baselines if same else None
        )

    def _terms(self, rows: Rows, points: Tensor) -> Terms:
        if not (self._latest and self._latest[0][0] is points):
            self._latest[:] = [(points, rows.terms(rows.predictors(points)))]
        return self._latest[0][1]

    def step(self, state: BatchedState, evaluation: Evaluation, cache: Cache) -> BatchedState:
        state = self._begin(state, cache) if state.iterates is None else self._move(state, cache)
        if state.iterates is None:
            return ended(state)
        state, plan, kept = self._plan(self._rebuilt(state, cache), cache)
        if plan is None:
            self._latest.clear()
            return state
        if kept is not None and self._latest:
            self._latest[:] = [(plan.iterates.points, self._latest[0][1].take(kept))]
        return replace(state, iterates=self._search(plan, state, cache))

    def _begin(self, state: BatchedState, cache: Cache) -> BatchedState:
        """Each problem starts from the given point or from its bias-only model."""
        objective = self.objective
        # Adding one vector to all of a softmax's classes would only add to the penalty.
        points = objective.loss.without_shift(objective.by_output(state.request.point), 0)
        points = objective.representable(points).view(self._problems, -1)
        outcomes = Outcomes.at(points, points[:, 0])
        if objective.separates:
            targets = Targets(*weighted_mean(*cache.batch[1:3]))
            outcomes = outcomes.without_idle(objective, self.penalty, targets)
        (which,) = outcomes.running.nonzero().T
        baselines = state.baselines or Baselines.fitted(cache, self._bias_decay, outcomes.running)
        state = replace(state, outcomes=outcomes, baselines=baselines)
        if not len(which):
            return state
        rows = self._rows(cache, state.request.precise, which)
        points, plain = self._of(points, which), self._of(self._bias_only(baselines), which)
        if points.any():
            loss, decay = self._terms(rows, points).loss, self._of(self._l2, which)
            better = loss + vecdot(decay * points, points) / 2 <= self._of(baselines.value, which)
            plain = points if better.all() else points.where(better[:, None], plain)
        terms = self._terms(rows, plain)
        found = self._penalised(which, plain, terms.loss, rows.gradient(terms.residual))
        return replace(state, iterates=Iterates.at(which, plain, *found))

    def _move(self, state: BatchedState, cache: Cache) -> BatchedState:
        iterates, built = state.iterates, state.built
        assert iterates is not None and built is not None
        rows = self._rows(cache, state.request.precise, iterates.which)
        terms = self._terms(rows, iterates.trials)
        gradients = rows.gradient(terms.residual)
        found = self._penalised(iterates.which, iterates.trials, terms.loss, gradients)
        rounding = (
            tuning.CLEARLY
            * torch.finfo(rows.x.dtype).eps
            * (terms.loss.abs() + iterates.values.abs())
        )
        pairs = 0 if built.form == "hessian" else tuning.BATCHED_PAIRS
        iterates = iterates.moved(*found, rounding, pairs)
        self._terms(rows, iterates.points)
        return replace(state, iterates=iterates, built=replace(built, age=built.age + 1))

    def _rebuilt(self, state: BatchedState, cache: Cache) -> BatchedState:
        """A dearer form takes over, and is built again, once steps have cost as much as it does."""
        iterates, built = state.iterates, state.built
        assert iterates is not None
        in_steps = costs(self.objective, cache.rows, len(iterates.which))
        form: Form = "eigenbasis"
        payback = tuning.BLOCKS_PAY[state.warm and self._problems == 1]
        if in_steps["hessian"] <= tuning.CHEAP_HESSIAN:
            form = "hessian"
        elif (
            built
            and built.form == "blocks"
            or in_steps["blocks"]
            <= payback * state.steps + in_steps["eigenbasis"] * (built is None) / 3
        ):
            form = "blocks"
        lifetime = 1 if form == "hessian" else tuning.BLOCK_LIFE * in_steps[form]
        if form == "eigenbasis":  # the curvature changes fastest in the first steps from afar
            lifetime = min(
                1 + state.steps // 3 + tuning.DIAGONAL_LIFE * state.warm, tuning.DIAGONAL_LIFE
            )
        total = None
        if form == "blocks":  # they live long, and would hide a direction that has since flattened
            rows = self._rows(cache, state.request.precise, iterates.which)
            total = rows.per_problem(self._terms(rows, iterates.points).curvature)
            if built and built.total is not None:
                then = built.total[torch.searchsorted(built.which, iterates.which)]
                lifetime *= bool((then <= tuning.MOST_FLATTENING * total).all())
        if built is None or built.form != form or built.age >= lifetime:
            built = Built(form, iterates.which, iterates.points, total=total)
        return replace(state, built=built)

    def _metric(self, state: BatchedState, cache: Cache) -> Solve:
        built = state.built
        assert built is not None
        return self._metrics.get(
            lambda _: self._build(built, state.request.precise, cache), built.points
        )

    def _build(self, built: Built, precise: bool, cache: Cache) -> Solve:
        rows = self._rows(cache, precise, built.which)
        objective, l2 = rows.objective, rows.per_output(self._of(self._l2, built.which))

        def terms() -> Terms:
            known = self._latest and self._latest[0][0] is built.points
            return self._latest[0][1] if known else rows.terms(rows.predictors(built.points))

        if built.form == "hessian":
            return whole_hessian(rows, terms(), l2)
        # What follows holds no penalty, and is kept for the next fit of a path.
        memo = cache.derived.setdefault(built.form, Memo())
        if built.form == "blocks":
            grams = memo.get(lambda _: grams_of(rows, terms()), built.points)
            return on_stacks(blocks(objective, grams, l2), objective)
        basis = self._eigenbasis(cache, self._rows(cache, precise), cache.rows)
        moments, along = memo.get(
            lambda *_: in_eigenbasis(basis, rows, terms()), built.points, basis
        )
        block = basis.block(along, l2[:, : objective.width])
        return on_stacks(self._linear_metric(objective, built.which, block, moments), objective)

    def _search(self, plan: Plan, state: BatchedState, cache: Cache) -> Iterates:
        """Newton's step along each direction."""
        iterates, directions, precise = plan.iterates, plan.directions, state.request.precise
        rows, objective = self._rows(cache, precise, iterates.which), self.objective
        at, moves = self._terms(rows, iterates.points), rows.moves(directions)
        decay = vecdot(self._of(self._l2, iterates.which) * directions, directions)
        lengths = (plan.descents / (rows.bend(at, moves) + decay)).minimum(iterates.limits)

        def trials(lengths: Tensor) -> Tensor:
            return objective.representable(iterates.points.addcmul(lengths[:, None], directions))

        def evaluate(lengths: Tensor) -> Terms:
            if precise:  # the model's rounding would show
                return rows.terms(rows.predictors(trials(lengths)))
            return rows.terms(at.z.addcmul(lengths[:, None].to(moves.dtype), moves))

        lengths, found = step_lengths(rows, at, moves, plan, lengths, 1.0, decay, evaluate)
        self._latest[:] = [(trials(lengths), found)]
        return replace(iterates, trials=self._latest[0][0], lengths=lengths)

    def _levelled(self, state: BatchedState, cache: Cache, places: Tensor) -> Tensor:
        assert state.iterates is not None
        iterates, precise = state.iterates, state.request.precise
        rows = self._rows(cache, precise, iterates.which)
        at = self._terms(rows, iterates.points)
        if len(places) < len(iterates.which):
            rows, at = rows.select(places), at.take(places)
        l2 = self._l2[iterates.which[places]]
        return levelled_gaps(rows, at, iterates.gradients[places], l2)

    def _noise(self, state: BatchedState, cache: Cache) -> Tensor | float:
        if state.request.precise:
            return 0.0
        assert state.iterates is not None
        rows, points = self._rows(cache, False, state.iterates.which), state.iterates.points
        total = self._terms(rows, points).curvature.sum(1, dtype=points.dtype) * rows.scale
        sizes = rows.per_output(points).square() @ self._rows(cache, False).mean_squares
        return rows.per_problem(total * sizes) * torch.finfo(torch.float32).eps ** 2 / 8

    def _certifies(self, state: BatchedState, cache: Cache) -> bool:
        cheap = (
            state.built is not None
            and state.built.form == "hessian"
            and self._problems <= tuning.FEW_OUTPUTS
        )
        return bool(self.certify) or (self.certify is None and cheap)

    def _certified(self, state: BatchedState, cache: Cache, place: int, step: Tensor) -> float:
        assert state.iterates is not None and state.built is not None
        which, point = state.iterates.which[place : place + 1], state.iterates.points[place]
        rows, step = self._rows(cache, True).select(which), step * (state.built.form == "hessian")
        return dual_bound(rows, rows.predictors(point), point, step, Penalty(self._l2[which][0]))
