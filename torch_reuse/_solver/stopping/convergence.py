"""The default stopping rule: an estimate of the gap, certified when that is cheap or in doubt."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_reuse._objective.passes import MOMENTS
from torch_reuse._solver import tuning
from torch_reuse._solver.costs import pass_cost
from torch_reuse._solver.metric.proximal import CurvatureTerm
from torch_reuse._solver.newton.cost import newton_cost
from torch_reuse._solver.state import Iterate, Purpose, State, StoppingState
from torch_reuse._solver.stopping.certificate import Outcome
from torch_reuse._solver.stopping.decrement import Decrement
from torch_reuse._solver.stopping.rule import Stopping
from torch_reuse._solver.view import CacheView
from torch_reuse.framework._result import Status


@dataclass(frozen=True)
class Convergence(Stopping):
    """When steps stop helping it moves to float64, and then gives way to Newton's method."""

    metric: CurvatureTerm
    certify: bool | None

    def __post_init__(self) -> None:
        if self.certify and self.certifier is None:
            raise ValueError(
                "certify=True needs a linear layer under a convex built-in loss; no other fit has "
                "a bound on its gap. Leave certify out to stop on an estimate"
            )
        if self.certify and self._newton_cost == math.inf and not self._bounded_by_penalty:
            raise ValueError(
                "certify=True needs weight_decay or l1 on the weights when they are too many to "
                "factor. Add either, or leave certify out to stop on an estimate"
            )

    @property
    def _newton_cost(self) -> float:
        return (
            newton_cost(self.certifier.objective, self.metric.rows) if self.certifier else math.inf
        )

    @property
    def _successor_cost(self) -> float:
        """Of a step of the solver that it can give way to."""
        return self._newton_cost

    @property
    def _bounded_by_penalty(self) -> bool:
        return self.certifier is not None and not self.certifier.needs_factoring

    def check(
        self, state: State, anchor: Iterate, decrease: float, view: CacheView
    ) -> tuple[State, bool]:
        state = replace(state, gap=decrease if decrease >= 0 else math.inf)
        state = replace(state, record=state.record.noting(state.gap))
        target = self.target(state, view)
        below_rounding = max(state.gap, tuning.FLOAT32_REACH * target) < anchor.rounding
        collinear = self.metric.at(state, view).smallest_pivot < tuning.COLLINEAR_PIVOT
        if (collinear or below_rounding) and not state.request.precise:
            return self.again(state), True
        if self._separated(state):
            return replace(state, status=Status.SEPARABLE), True
        if (bound := self.bound(state)) is not None and bound <= target:
            return replace(state, status=Status.CONVERGED, gap=min(state.gap, bound)), True
        if state.gap > tuning.MARGIN * target:
            state = state.remembering(retry_below=math.inf)
        elif state.gap < state.stopping.retry_below:
            state, stopped = self._confirm(state, target, view)
            if stopped:
                return state, True
        state = self._counted(state, state.gap)
        idle = state.stopping.idle >= tuning.IDLE_PASSES and self._within_rounding(state, view)
        if idle or not 0 < state.gap < math.inf:
            return self._on_stall(state, view), True
        slow = state.passes >= tuning.SLOW_PASSES and self._successor_cost < math.inf
        if slow and self._successor_cost <= state.passes * pass_cost(view.cache, self.metric.rows):
            return replace(state, gives_way=True), True
        return state, False

    def _confirm(self, state: State, target: float, view: CacheView) -> tuple[State, bool]:
        """The estimate meets the target. Is it to be believed?"""
        if self.certify is None and self._newton_cost <= tuning.CHEAP_CERTIFICATE:
            return replace(state, gives_way=True), True
        if not self.certify:
            best, optimism = state.incumbent, state.record.optimism(state.gap)
            first, within = optimism * state.gap, tuning.CHECKED_MARGIN * target
            if first > tuning.PESSIMISM * target:
                return state, False
            gradient = best.gradient
            if state.far_gradient is not None:
                gradient = best.modelled_gradient + state.far_gradient
            slope = self.penalty.least_subgradient(best.point, gradient)
            curvature = self.metric.curvature(state, view)
            local = view.at(best.point)
            decrement = Decrement(local, slope, self.penalty, curvature, first, within, optimism)
            second, vanishing = decrement.estimate(self.metric.at(state, view))
            if self._newton_cost < math.inf and (
                (vanishing and not self._bounded_by_penalty) or decrement.looks_collinear()
            ):
                return replace(state, gives_way=True), True
            if second <= within:
                return replace(state, status=Status.CONVERGED, gap=max(state.gap, second)), True
            if self._newton_cost == math.inf and not self._bounded_by_penalty:
                if state.gap <= tuning.BEYOND_DOUBT * target:
                    if self._looks_nonsmooth(state, view):
                        return replace(state, status=Status.STALLED), True
                    if not self.objective.width:
                        return replace(state, status=Status.CONVERGED), True
            elif second > tuning.DOUBTFUL * state.gap:
                return self._certified(state, target, view)
            return self._postponed(state, within / second), False
        return self._certified(state, target, view)

    def _certified(self, state: State, target: float, view: CacheView) -> tuple[State, bool]:
        """Take the cheaper way to a bound: factor the Hessian, or fit more accurately."""
        assert self.certifier is not None
        forecast = self.certifier.forecast(state)
        # Even a step in the bias alone factors a matrix over the outputs that interact.
        small = not self.objective.loss.couples or self.objective.outputs <= tuning.MOST_BIASES
        if forecast <= tuning.MARGIN * target:
            if not (small or self.certify):
                return self._postponed(state, 0.0), False
            return self._concluded(*self.certifier.start(state, target), view)
        # Passes so far have gained the digits of tol, and further digits cost about the same.
        digits = (
            math.log(forecast / target) / -math.log(self.tol) if target * self.tol else math.inf
        )
        if self._newton_cost < digits * state.passes * pass_cost(view.cache, self.metric.rows):
            return replace(state, gives_way=True), True
        return self._postponed(state, target / forecast), False

    def _refused(self, state: State, outcome: Outcome, view: CacheView) -> tuple[State, bool]:
        return self._postponed(state, 0.0), False

    @staticmethod
    def _postponed(state: State, shortfall: float) -> State:
        """Look again once the estimate has fallen by that factor, or by a good deal."""
        return state.remembering(retry_below=state.gap * max(shortfall, 1 / tuning.RETRY))

    def on_failure(self, state: State, stuck: bool, view: CacheView) -> State | None:
        few, most = tuning.MOST_FAILURES
        limit = few if state.failures >= few and self._within_rounding(state, view) else most
        return self._on_stall(state, view) if stuck or state.failures >= limit else None

    def on_overflow(self, state: State) -> State:
        return super().on_overflow(state) if state.request.precise else self.again(state)

    def _on_stall(self, state: State, view: CacheView) -> State:
        """No step helps: take up a better tool, or stop."""
        rounding, target = self._within_rounding(state, view), self.target(state, view)
        unsettled = rounding and not state.reference.settled and state.passes < tuning.PATIENCE
        if unsettled or not state.request.precise:
            return self.again(state)
        if self._successor_cost < math.inf:
            return replace(state, gives_way=True)
        reached, value = state.gap <= target, state.incumbent.value
        if state.request.reach is not None and not reached:
            return self.again(state.reaching(None))
        if reached and value < state.stopping.stalled_at - target:
            state = replace(state.remembering(stalled_at=value), record=state.record.closed())
            state, stopped = self._confirm(state, target, view)
            if stopped:
                return state
        if self._looks_nonsmooth(state, view) or not (rounding or reached):
            return replace(state, status=Status.STALLED)
        believed = reached and not self.objective.width
        return replace(state, status=Status.CONVERGED if believed else Status.PRECISION_LIMIT)

    def again(
        self, state: State, point: Tensor | None = None, purpose: Purpose = "repeat"
    ) -> State:
        """Request a pass in float64; by default at the best point."""
        memory, best = state.stopping, state.incumbent
        if point is not None:
            point = self.objective.representable(self.penalty.project(point), best.moments)
        request = replace(
            state.request,
            point=best.point if point is None else point,
            detail=MOMENTS,
            constant=state.reference.request,
            precise=True,
            newton=None,
            gather=None,
        )
        if purpose == "repeat":
            kept = {name: getattr(memory, name) for name in ("null", "projections", "stalled_at")}
            memory = StoppingState(**kept)
        return replace(state, request=request, purpose=purpose, stopping=memory)

    def quantisation(self, state: State, dtype: torch.dtype, view: CacheView) -> float:
        if state.metric is None:
            return 0.0
        curvature = self.metric.curvature(state, view).diagonal() + self.penalty.l2
        return torch.finfo(dtype).eps ** 2 * float(curvature @ state.incumbent.point**2)

    def _within_rounding(self, state: State, view: CacheView) -> bool:
        rounded = self.quantisation(state, self.objective.dtype, view)
        return state.gap <= tuning.CLEARLY**2 * state.incumbent.rounding + rounded

    def target(self, state: State, view: CacheView) -> float:
        target = super().target(state, view)
        if self.objective.loss.classifies and self.unpenalised:
            # Near zero loss, go on until it is clear whether there is a minimum at all.
            return min(target, tuning.NO_LOSS * state.incumbent.value)
        return target

    def _separated(self, state: State) -> bool:
        loss, baseline = self.objective.loss, state.reference
        # A summed loss below log 2 means that every row is on its own side.
        per_row = (1 / self.metric.rows if loss.averages else 1) / self.objective.outputs
        nothing = min(tuning.NO_LOSS * per_row, max(self.tol, tuning.FINEST_TOL))
        # Extreme class weights also bring the bias-only loss near zero, but not this near.
        alike = baseline.decay == 0 and baseline.value < min(nothing, tuning.FINEST_TOL)
        return loss.classifies and state.incumbent.value < nothing and (alike or self.unpenalised)

    def _looks_nonsmooth(self, state: State, view: CacheView) -> bool:
        """Pairs across a kink shrink the estimate without limit, while the gradient stays."""
        if self.objective.convex:
            return False
        best, curvature = state.incumbent, self.metric.curvature(state, view)
        slope = self.penalty.least_subgradient(best.point, best.gradient)
        plain = float(slope @ self.metric.at(state, view).solve(slope)) / 2
        return (
            plain > tuning.NONSMOOTH * max(state.gap, best.rounding)
            or not curvature.local.curvature.any()
        )
