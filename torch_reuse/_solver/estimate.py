"""The default stopping rule: the predicted decrease, checked against a second estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_reuse._objective.objective import GRAM, MOMENTS
from torch_reuse._solver import tuning
from torch_reuse._solver.krylov import conjugate_gradients
from torch_reuse._solver.proximal import CurvatureTerm
from torch_reuse._solver.state import Iterate, State, StoppingState
from torch_reuse._solver.stopping import Stopping
from torch_reuse._solver.view import CacheView
from torch_reuse.framework._result import Status


@dataclass(frozen=True)
class Estimate(Stopping):
    metric: CurvatureTerm

    def check(
        self, state: State, anchor: Iterate, decrease: float, view: CacheView
    ) -> tuple[State, bool]:
        state = replace(state, gap=decrease if decrease >= 0 else math.inf)
        target, memory = self._target(state, view), state.stopping
        collinear = self.metric.at(state, view).smallest_pivot < tuning.COLLINEAR_PIVOT
        drowned = max(state.gap, tuning.FLOAT32_REACH * target) < anchor.rounding
        if (collinear or drowned) and (wider := self._in_float64(state)):
            return wider, True
        if self._separated(state):
            return replace(state, status=Status.SEPARABLE), True
        if (bound := self.bound(state)) is not None and bound <= target:
            return replace(state, status=Status.CONVERGED, gap=min(state.gap, bound)), True
        refuted = memory.excess * state.gap > target and 0 < memory.refuted < 30 * state.gap
        if state.gap <= tuning.MARGIN * target and not refuted:
            state, stopped = self._confirm(state, target, view)
            if stopped:
                return state, True
        state = self._counted(state, state.gap)
        idle = state.stopping.idle >= tuning.IDLE_PASSES and self._within_rounding(state, view)
        if idle or not 0 < state.gap < math.inf:
            return self._on_stall(state, view), True
        slow = state.passes >= tuning.SLOW_PASSES and self._exactly(state, state.passes / 4, view)
        return slow or state, bool(slow)

    def on_failure(self, state: State, stuck: bool, view: CacheView) -> State | None:
        few, most = tuning.MOST_FAILURES
        hopeless = state.failures >= few and (
            state.failures >= most or self._within_rounding(state, view)
        )
        return self._on_stall(state, view) if stuck or hopeless else None

    def on_overflow(self, state: State) -> State:
        return self._in_float64(state) or super().on_overflow(state)

    def resolution(self, state: State, view: CacheView) -> float:
        rounded = self._quantisation(state, self.objective.wide, view) if state.metric else 0.0
        return super().resolution(state, view) + 4 * rounded

    def _quantisation(self, state: State, dtype: torch.dtype, view: CacheView) -> float:
        """About how much the objective rises when the parameters are rounded to ``dtype``."""
        curvature = self.metric.curvature(state, view).diagonal() + self.penalty.l2
        return torch.finfo(dtype).eps ** 2 * float(curvature @ state.incumbent.point**2)

    def _within_rounding(self, state: State, view: CacheView) -> bool:
        rounded = self._quantisation(state, self.objective.dtype, view)
        return state.gap <= tuning.CLEARLY**2 * state.incumbent.rounding + rounded

    def _target(self, state: State, view: CacheView) -> float:
        target = self.tol * self.scale(state, view)
        if self.objective.loss.classifies and self.penalty.free[0]:
            # Near zero loss, go on until it is clear whether there is a minimum at all.
            return min(target, tuning.NO_LOSS * state.incumbent.value)
        return target

    def _separated(self, state: State) -> bool:
        loss, baseline = self.objective.loss, state.reference
        # A summed loss below log 2 means that every row is on its own side.
        per_row = (1 / self.metric.rows if loss.averages else 1) / self.objective.outputs
        nothing = min(tuning.NO_LOSS * per_row, max(self.tol, 1e-12))
        alike = baseline.decay == 0 and baseline.value < nothing
        vanished = loss.classifies and state.incumbent.value < nothing
        return vanished and (alike or bool(self.penalty.free[0]))

    def _looks_kinked(self, state: State, view: CacheView) -> bool:
        """Pairs across a kink shrink the estimate without limit, while the gradient stays."""
        flat = not self.metric.curvature(state, view).local.curvature.any()
        return not self.objective.convex and (flat or state.stopping.excess > tuning.KINKED)

    def _again(self, state: State) -> State:
        """Evaluate the best point once more, in float64."""
        detail, constant = GRAM if state.exact else MOMENTS, state.reference.request
        point = state.incumbent.point
        request = replace(
            state.request, point=point, detail=detail, constant=constant, precise=True
        )
        return replace(state, request=request, purpose="repeat", stopping=StoppingState())

    def _in_float64(self, state: State) -> State | None:
        return None if state.request.precise else self._again(state)

    def _exactly(self, state: State, affordable: float, view: CacheView) -> State | None:
        """Gather the curvature of all rows from now on, if that takes few enough passes' time."""
        costs = self.metric.curvature(state, view).costs
        known = state.exact or (view.cache.whole and costs.form == "per_output")
        return (
            None if known or costs.exact > affordable else self._again(replace(state, exact=True))
        )

    def _confirm(self, state: State, target: float, view: CacheView) -> tuple[State, bool]:
        """The estimate meets the target. Is it to be believed?"""
        second = self._decrement(state, tuning.FLOAT32_REACH * target, view)
        if second <= target:
            return replace(state, status=Status.CONVERGED, gap=max(state.gap, second)), True
        excess, final = second / max(state.gap, 1e-300), state.gap <= tuning.BEYOND_DOUBT * target
        state = replace(state, stopping=replace(state.stopping, refuted=state.gap, excess=excess))
        if excess > tuning.CLEARLY**2:
            affordable = tuning.LAST_RESORT if final else max(tuning.SLOW_PASSES / 2, state.passes)
            if better := self._exactly(state, affordable, view) or self._in_float64(state):
                return better, True
        status = Status.STALLED if self._looks_kinked(state, view) else Status.CONVERGED
        return replace(state, status=status) if final else state, final

    def _decrement(self, state: State, enough: float, view: CacheView) -> float:
        """Half the Newton decrement under the cache's undamped curvature, or more than ``enough``.

        The cached rows are among the data, so this cannot hide a flat direction as the metric can.
        """
        best, curvature = state.incumbent, self.metric.curvature(state, view)
        slope, local = (
            self.penalty.least_subgradient(best.point, best.gradient),
            view.at(best.point),
        )
        diagonal, face = self.penalty.l2 + curvature.floor(), self.penalty.face(best.point, slope)
        metric = self.metric.at(state, view)
        solve = (metric if face is None else metric.restricted(face)).solve

        def newton(kept: Tensor | None) -> tuple[Tensor, float]:
            def hvp(vector: Tensor) -> Tensor:
                product = local.hvp(vector, kept) + diagonal * vector
                return product if face is None else product * face

            steps = curvature.costs.checking_steps
            return conjugate_gradients(hvp, slope, solve, steps, 1e-4, 2 * enough)

        step, decrement = newton(curvature.trust)
        if decrement <= 2 * enough:
            # An outlier on an exponential tail has curvature that vanishes when the fit moves.
            after = view.cache.at(best.point - step).curvature
            kept = after.sum(1, keepdim=True) >= 0.6 * local.curvature.sum(1, keepdim=True)
            if not kept.all():
                trust = kept if curvature.trust is None else kept * curvature.trust
                decrement = max(decrement, newton(trust)[1])
        return decrement / 2

    def _on_stall(self, state: State, view: CacheView) -> State:
        """No step helps: take up a better tool, or stop."""
        rounding = self._within_rounding(state, view)
        unsettled = rounding and not state.reference.settled and state.passes < 100
        if unsettled or not state.request.precise:
            return self._again(state)
        reached = rounding and state.gap <= self._target(state, view)
        if (reached or not rounding) and (exact := self._exactly(state, tuning.LAST_RESORT, view)):
            return exact
        if self._looks_kinked(state, view) or not rounding:
            return replace(state, status=Status.STALLED)
        return replace(state, status=Status.CONVERGED if reached else Status.PRECISION_LIMIT)
