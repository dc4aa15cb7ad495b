"""Accelerated proximal point (APP): the outer loop of the default and of the paper's form.

In the paper's notation, one outer step is

    x = argmin F + λ/2 |. - y|²     by SVRG on the cached rows, from an anchor that a pass evaluated
    x = x + noise
    y = extrapolate(x)

``choice.py`` and ``paper/parts.py`` choose the parts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.far_rows import as_rows
from torch_reuse._objective.objective import Objective
from torch_reuse._objective.passes import MOMENTS, Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.baseline import Baseline
from torch_reuse._solver.continuation import continued
from torch_reuse._solver.metric.proximal import ProximalTerm
from torch_reuse._solver.solver import Neighbour, Report, Solver
from torch_reuse._solver.state import Iterate, Purpose, State
from torch_reuse._solver.steps import far_rows
from torch_reuse._solver.steps.acceptance import Acceptance, is_better
from torch_reuse._solver.steps.extrapolation import Extrapolation
from torch_reuse._solver.steps.svrg import SVRG
from torch_reuse._solver.stopping.rule import Stopping
from torch_reuse._solver.view import CacheView, Memo
from torch_reuse.framework._result import Status


@dataclass(frozen=True)
class APP(Solver[State]):
    name, state_type = "app", State

    objective: Objective
    penalty: Penalty
    metric: ProximalTerm
    inner: SVRG
    noise: Callable[[State, Tensor], Tensor]
    extrapolation: Extrapolation
    acceptance: Acceptance
    stopping: Stopping
    _views: Memo[CacheView] = field(default_factory=Memo)

    def view(self, state: State, cache: Cache) -> CacheView:
        return self._views.get(CacheView, cache, state.request.precise, state.request.reach)

    def init(self, request: Request, neighbour: Neighbour | None = None) -> State:
        """After a neighbour, the request's point is one more step of that fit."""
        state = neighbour and continued(neighbour, request, self.objective, self.penalty)
        if not (neighbour and state):
            return State(request)
        return self._request(state, request.point, self.view(state, neighbour.cache))

    def step(self, state: State, evaluation: Evaluation, cache: Cache) -> State:
        table, far = evaluation.far_rows, None
        if table is not None and len(table):
            rows = as_rows(table, cache.batch)
            far = Cache(self.objective, [rows], 1 / evaluation.divisor)
            if state.metric is None and (reach := state.request.reach) is not None:
                state = state.reaching(far_rows.narrowed(reach, far))
        elif state.request.reach is not None:  # there are none, or too many
            state = state.reaching(None)
        state = self._step(state, evaluation, self.view(state, cache), far)
        return state.reaching(None) if state.gives_way else state

    def _step(
        self, state: State, evaluation: Evaluation, view: CacheView, far: Cache | None
    ) -> State:
        previous = state.best
        trial = Iterate.of(state.request.point, evaluation, self.penalty, far)
        state = self._record(state, trial, evaluation, view)
        if state.purpose == "certify" and evaluation.second_order:
            state, stopped = self.stopping.review(state, evaluation.second_order, view)
            return state if stopped else self._solve(state, state.incumbent, view, far)
        if (start := self.acceptance.better_start(state, view)) is not None:
            return self._request(replace(state, metric=None), start, view, "jump")

        anchor = self.acceptance.anchor(state, trial)
        if (reach := self.metric.reach(state, trial, view)) is not None:
            state = replace(state.reaching(reach), metric=None)
            return self._request(state, anchor.point, view, "repeat")
        if previous is None or state.purpose != "step":
            if not anchor.is_finite:
                return self.stopping.on_overflow(state)
            history = self.extrapolation.start(anchor.point)
            state = self.metric.start(replace(state, history=history, failures=0), view)
        elif anchor is trial:
            state = self.extrapolation.learn(replace(state, failures=0), previous, trial)
            state = self.metric.learn(state, previous, view)
        else:
            state, shorter = self.acceptance.retreat(state, trial, view)
            if shorter is not None:
                return self._try(state, shorter, view)
        return self._solve(state, anchor, view, far)

    def _solve(self, state: State, anchor: Iterate, view: CacheView, far: Cache | None) -> State:
        """One SVRG epoch on the sub-problem. After its last, perturb and extrapolate."""
        centre = self.extrapolation.centre(state, anchor)
        problem = self.metric.sub_problem(state, anchor, centre, view)
        solve = partial(self.extrapolation.solve, state, inner=self.inner)
        if far is None:
            step, decrease = solve(problem)
        else:
            local, pairs = far.at(anchor.point), state.history.pairs
            step, decrease, far_gradient = far_rows.solve(problem, local, pairs, solve)
            state = replace(state, far_gradient=far_gradient)
        state, stopped = self.stopping.check(state, anchor, decrease, view)
        if stopped:
            converged = state.status is Status.CONVERGED
            return replace(state, onward=anchor.point + step) if converged else state

        point = anchor.point + self.acceptance.step_length(state, problem, step, view) * step
        state = replace(state, epoch=(state.epoch + 1) % self.inner.epochs)
        if state.epoch == 0:
            state, point = self.extrapolation.advance(state, anchor, self.noise(state, point))
        return self._try(state, point, view)

    def report(self, state: State, cache: Cache) -> Report:
        best, bound, view = state.incumbent, self.stopping.bound(state), self.view(state, cache)
        converged = state.status is Status.CONVERGED
        scale = self.stopping.scale(state, view) if converged else state.gain

        def relative(gap: float) -> float:
            return gap / scale if scale > 0 and gap >= 0 else 0.0 if converged else math.inf

        return Report(
            state.request,
            best.point,
            state.status,
            best.value,
            best.slope,
            relative(state.gap),
            None if bound is None else relative(bound),
            self.metric.weight(state, view),
            certified=converged
            and bound is not None
            and bound <= self.stopping.target(state, view),
            solver=self.name,
            onward=state.onward,
        )

    def interrupted(self, state: State, evaluation: Evaluation) -> Report:
        best = self._best(state, Iterate.of(state.request.point, evaluation, self.penalty))
        return Report(state.request, best.point, objective=best.value, solver=self.name)

    def loss_gradient(self, state: State) -> Tensor | None:
        best = state.best
        return None if best is None else best.gradient - self.penalty.l2 * best.point

    def _best(self, state: State, trial: Iterate) -> Iterate:
        """The point that the model should hold, now that ``trial`` has been evaluated."""
        if state.best is None or state.purpose == "repeat":
            return trial
        better = state.purpose != "certify" and is_better(state, trial, self.penalty)
        return trial if better else state.best

    def _record(
        self, state: State, trial: Iterate, evaluation: Evaluation, view: CacheView
    ) -> State:
        best = self._best(state, trial)
        baseline = state.baseline or Baseline.from_cache(view, self.penalty, trial.point)
        baseline = baseline.observe(evaluation, best.value)
        # The same point may come out a little higher in other arithmetic.
        ceiling = max(state.ceiling, trial.value) if state.purpose == "repeat" else state.ceiling
        if best is trial and state.best is not None and state.purpose != "repeat":
            fall = -state.best.change(trial, self.penalty)
            state = replace(state, record=state.record.fallen(fall))
        return replace(
            state, best=best, baseline=baseline, ceiling=ceiling, passes=state.passes + 1
        )

    def _try(self, state: State, point: Tensor, view: CacheView) -> State:
        """Request a pass at a point, rounded as the model would store it."""
        point = self.objective.representable(
            self.penalty.project(point), self.metric.moments(state, view)
        )
        # Looking makes a device wait, and a point that cannot move soon shows as a failure.
        doubtful = point.is_cpu or state.failures or state.gap <= self.stopping.tol * state.gain
        stuck = bool(doubtful) and torch.equal(point, state.incumbent.point)
        return self.stopping.on_failure(state, stuck, view) or self._request(state, point, view)

    def _request(
        self, state: State, point: Tensor, view: CacheView, purpose: Purpose = "step"
    ) -> State:
        baseline = state.reference.following(view, point)
        detail = self.metric.detail(state, point, view)
        request = replace(
            state.request,
            point=point,
            detail=detail,
            gather=self.metric.gather(state, point, view) if detail >= MOMENTS else None,
            constant=baseline.request,
            shift=view.shift(state.request.shift),
            draw=state.epoch == 0,
            newton=self.metric.newton,
        )
        return replace(state, request=request, purpose=purpose, baseline=baseline)
