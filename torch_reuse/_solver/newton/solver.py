"""Newton's method is APP's outer loop under the Hessian of all rows, with no proximal term."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, cast

from torch import Tensor

from torch_reuse._losses.families import Huber, LogLink
from torch_reuse._objective.cache import Cache, LocalLoss
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import MOMENTS, Evaluation, Newton, Request, SecondOrder
from torch_reuse._solver import tuning
from torch_reuse._solver.app import APP
from torch_reuse._solver.metric.curvature import Curvature
from torch_reuse._solver.metric.metric import Metric
from torch_reuse._solver.metric.proximal import CurvatureTerm
from torch_reuse._solver.newton.hessian import Hessian, least_norm, null_space
from torch_reuse._solver.state import History, Iterate, Purpose, State
from torch_reuse._solver.stopping.certificate import Outcome
from torch_reuse._solver.stopping.convergence import Convergence
from torch_reuse._solver.view import CacheView, Memo
from torch_reuse.framework._result import Status


class ExactCurvature(Curvature):
    is_crude = False

    def __init__(self, local: LocalLoss, at: Iterate, l2: Tensor, hessian: Hessian) -> None:
        super().__init__(local, l2, build=0.0)  # every pass brings it
        objective = local.cache.linear
        assert at.moments
        self.hessian, self.moments = hessian, at.moments
        self._diagonal = objective.join(at.moments.spread, at.moments.total)

    def _metric(self, damping: float) -> Metric:
        return self.hessian

    def diagonal(self) -> Tensor:
        return self._diagonal


@dataclass(frozen=True)
class HessianTerm(CurvatureTerm):
    """Every pass gathers the metric anew."""

    newton = Newton()
    _hessians: Memo[Hessian] = field(default_factory=Memo)

    def _build(  # type: ignore[override]
        self, view: CacheView, at: Iterate, progress: float, rough: bool, l2: Tensor, rows: int
    ) -> Curvature:
        if at.root is None:  # the last solver's, until the first pass
            return CurvatureTerm._build(view, at, progress, rough, l2, rows)
        hessian = self._hessians.get(Hessian.of, view.cache.linear, at.root, at.borders, l2)
        return ExactCurvature(view.at(at.point), at, l2, hessian)

    def learn(self, state: State, previous: Iterate, view: CacheView) -> State:
        """Pairs only spoil a true Hessian. Huber's is a stand-in."""
        state = super().learn(state, previous, view)
        exact = state.incumbent.borders and not isinstance(view.cache.objective.loss, Huber)
        return replace(state, history=History()) if exact else state

    def weight(self, state: State, view: CacheView) -> float:
        return 0.0

    def is_settled(self, state: State, view: CacheView) -> bool:
        """A cache holds too few rows of each level to correct a small step's length."""
        return bool(state.incumbent.borders) and state.gap < tuning.SETTLED_GAP * state.gain

    def _sees_all_rows(self, view: CacheView) -> bool:
        return True

    def _keeps_up(self, state: State, view: CacheView) -> bool:
        return True

    def gather(self, state: State, point: Tensor, view: CacheView) -> None:
        return None


class Certification(Convergence):
    """Believes no estimate: it converges on a certificate, at the optimum of least norm."""

    _newton_cost, _successor_cost = 0.0, math.inf

    def _confirm(self, state: State, target: float, view: CacheView) -> tuple[State, bool]:
        assert self.certifier is not None
        point, memory = state.incumbent.point, state.stopping
        if (
            memory.null is not None
            and len(memory.null)
            and memory.projections < tuning.MOST_PROJECTIONS
        ):
            shortest = least_norm(self.certifier.objective, point, memory.null)
            if (shortest - point).norm() > tuning.SAME_POINT * point.norm():
                state = state.remembering(projections=memory.projections + 1)
                return self.again(state, shortest), True
        if self.certify is False and state.incumbent.borders:
            return replace(state, status=Status.CONVERGED), True
        curvature = self.metric.curvature(state, view)
        current = isinstance(curvature, ExactCurvature) and curvature.local.point is point
        hessian = cast(ExactCurvature, curvature).hessian if current else None
        return self._concluded(*self.certifier.start(state, target, True, hessian), view)

    def _refused(self, state: State, outcome: Outcome, view: CacheView) -> tuple[State, bool]:
        """Take the large step that saturated rows had hidden, if there is one."""
        state = self._postponed(state, 0.0)
        if outcome.step is None or not math.isfinite(outcome.decrease):
            return state, False
        point = state.incumbent.point + outcome.step
        return self.again(replace(state, gap=outcome.decrease), point, "step"), True

    def again(
        self, state: State, point: Tensor | None = None, purpose: Purpose = "repeat"
    ) -> State:
        state = super().again(state, point, purpose)
        return replace(state, request=replace(state.request, newton=self.wanted(state)))

    def wanted(self, state: State) -> Newton:
        return Newton(design=self.unpenalised and state.stopping.null is None)


@dataclass(frozen=True)
class NewtonSolver(APP):
    name = "newton"
    stopping: Certification

    def take_over(self, state: State) -> State:
        """Go on from APP's best point."""
        return self.stopping.again(replace(state, gives_way=False))

    @staticmethod
    def first_request(objective: Any, request: Request) -> Request:
        """From zero, it pays to find a better start first, unless all have one Hessian."""
        warm = replace(request, detail=MOMENTS, precise=True, newton=Newton())
        return warm if request.point.any() or objective.quadratic else request

    def step(self, state: State, evaluation: Evaluation, cache: Cache) -> State:
        found, newton, best = evaluation.second_order, state.request.newton, state.best
        if found is None and best is not None and best.borders and self.objective.quadratic:
            found = SecondOrder(
                evaluation.gradient, best.gradient, 0, 0.0, 0.0, best.root, None, best.borders
            )
            evaluation = replace(evaluation, second_order=found)
        if found is None:
            return self._begin(state, evaluation, cache)
        if found.design is not None:
            state = state.remembering(null=null_space(found.design[0], found.design_borders))
        if newton and newton.halfway:
            return self._least_squares_start(state, found)
        state = super().step(state, evaluation, cache)
        if state.purpose == "certify":
            return state
        newton = self.stopping.wanted(state)
        constant = state.incumbent.borders and self.objective.quadratic and not newton.design
        return replace(state, request=replace(state.request, newton=None if constant else newton))

    def _try(self, state: State, point: Tensor, view: CacheView) -> State:
        """Newton's steps down an exponential have unit length. If nothing else moves, hurry."""
        if (
            state.incumbent.borders
            and not state.failures
            and self.objective.loss.domain != "finite"
        ):
            step = point - state.incumbent.point
            units = step.round()
            point = point + tuning.TAIL_LENGTH * units * (
                (step - units).abs().max() < tuning.ONLY_TAILS
            )
        return super()._try(state, point, view)

    def _begin(self, state: State, evaluation: Evaluation, cache: Cache) -> State:
        """Ask for the first Hessian, at the bias-only model if that is the better start."""
        view = self.view(state, cache)
        trial = Iterate.of(state.request.point, evaluation, self.penalty)
        state = self._record(state, trial, evaluation, view)
        start = self.acceptance.better_start(state, view)
        if start is None and not state.incumbent.point.any():
            state = self.stopping.again(state, state.reference.point(self.objective, self.penalty))
        else:
            state = self.stopping.again(state, start, "repeat" if start is None else "jump")
        cold = not cache.linear.split(state.request.point)[0].any()
        if not (cold and self.penalty.smooth and isinstance(self.objective.loss, LogLink)):
            return state
        assert state.request.newton is not None
        halfway = replace(state.request.newton, halfway=True)
        return replace(state, request=replace(state.request, newton=halfway, constant=None))

    def _least_squares_start(self, state: State, found: SecondOrder) -> State:
        """From a constant, Newton would overshoot large counts and creep towards small ones."""
        objective, point = cast(LinearObjective, self.objective), state.request.point
        assert found.root is not None
        if found.root.isfinite().all():
            hessian = Hessian.of(objective, found.root, found.borders, self.penalty.l2)
            point = point - hessian.solve(found.gradient + self.penalty.l2 * point).nan_to_num(0)
        return self.stopping.again(state, point, "jump")
