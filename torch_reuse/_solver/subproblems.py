"""Poses each proximal sub-problem, solves it on the cache, and extrapolates between them."""

from __future__ import annotations

from typing import Literal

from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.objective import MOMENTS
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver import inner
from torch_reuse._solver.catalyst_state import CatalystState
from torch_reuse._solver.geometry import Geometry, View
from torch_reuse._solver.krylov import Operator, conjugate_gradients
from torch_reuse._solver.lasso import lasso_step
from torch_reuse._solver.metric import Metric
from torch_reuse._solver.solver import Iterate, Perturb

Acceleration = Literal["quasi_newton", "momentum"]

_REBUILD_DRIFT = 0.3
_REBUILD_EVERY = 15
_CHEAP = 0.1  # of a pass


class Subproblems:
    view: View

    def __init__(
        self,
        state: CatalystState,
        penalty: Penalty,
        rows: int,
        acceleration: Acceleration,
        inner_steps: int | None,
    ) -> None:
        self._state, self._penalty, self._rows = state, penalty, rows
        self._momentum = acceleration == "momentum" and penalty.l1 is None
        self._inner_steps = inner_steps

    def use(self, cache: Cache) -> None:
        precise = self._state.request.precise
        if not hasattr(self, "view") or (self.view.source, self.view.precise) != (cache, precise):
            self.view = View(cache, precise, self._penalty.l2, self._rows)

    @property
    def geometry(self) -> Geometry:
        assert self._state.anchor is not None
        return self.view.geometry(self._state.anchor)

    def metric(self) -> Metric:
        """Sets λ: negligible for a rich cache, and large enough to cover a poor one's errors."""
        state, cache = self._state, self.view.cache
        prox = 1e-12 if self.view.precise else 1e-6
        if not (state.exact or cache.whole or self.geometry.plan.form == "low_rank"):
            prox = max(prox, min(0.3, 0.1 * self.geometry.columns_per_row**2))
        state.prox = min(1.0, prox if state.caution == 1 else max(prox, 1e-4) * state.caution)
        return self.geometry.metric(state.prox)

    def _metric_is_crude(self) -> bool:
        """Whether it leaves out some of the curvature that the cache shows."""
        coupled = self.view.cache.objective.loss.shift_invariant
        return coupled or not (self.geometry.plan.form == "blocks" or self._state.exact)

    def begin(self, start: Iterate) -> None:
        state = self._state
        state.forget()
        state.anchor, state.age = start, 0
        if self.geometry.plan.form == "diagonal" and start.moments is None:
            state.blend = (1.0, 1e-3)

    def learn(self, previous: Iterate, current: Iterate) -> None:
        """Take in an accepted step."""
        state = self._state
        step, change = current.point - previous.point, current.gradient - previous.gradient
        state.secants.add(step, change)
        state.age, state.streak = state.age + 1, state.streak + 1
        if state.request.detail >= MOMENTS:
            # Secants from where the curvature was different mislead more than they teach.
            newton = (state.exact or self.view.cache.whole) and not self._metric_is_crude()
            moved = inner.drift(self.view.at(current.point), self.geometry.local)
            if moved > (0.02 if newton else 0.5):
                state.forget()
            state.anchor, state.age, state.caution = current, 0, max(1.0, state.caution / 10)
        if self._metric_is_crude() and len(state.secants) and state.passes % 3 == 0:
            local = self.view.at(current.point)
            state.blend = inner.choose_blend(local, self.metric(), self._penalty.l2, step, change)

    def _sub_solver(self, anchor: Iterate, metric: Metric) -> tuple[Operator, Operator]:
        """The sub-problem's curvature, and the map from a gradient to minus its step."""
        state, l2, steps = self._state, self._penalty.l2, self._inner_steps
        if steps is None and state.blend is not None:
            multiply = inner.blended(self.view.at(anchor.point), metric, l2, state.blend)
            most = self.geometry.plan.inner_steps
            return multiply, lambda q: conjugate_gradients(multiply, q, metric.solve, most, 1e-2)[0]
        gain = 1.0
        if len(state.secants) and not self._momentum:
            change = state.secants.latest()[1]
            gain = 1 / max(float(change @ metric.solve(change)), 1e-12)

        def solve(gradient: Tensor) -> Tensor:
            if steps is None or steps == 1:
                return gain * metric.solve(gradient)
            local = self.view.at(anchor.point)
            return inner.minibatch_solve(local, metric, l2, gain * gradient, steps)

        return lambda vector: metric.multiply(vector) / gain, solve

    def _step(self, anchor: Iterate) -> tuple[Tensor, float]:
        metric, secants, gradient = self.metric(), self._state.secants, anchor.gradient
        multiply, solve = self._sub_solver(anchor, metric)
        if self._penalty.l1 is not None:
            corrected = secants.corrected(multiply)
            return lasso_step(anchor.point, gradient, corrected, metric, self._penalty)
        step = -(solve(gradient) if self._momentum else secants.solve(gradient, solve))
        return step, -float(gradient @ step) / 2

    def solve(self, anchor: Iterate) -> tuple[Tensor, float]:
        """The step from ``anchor`` to the sub-problem's solution, and the decrease it promises."""
        state = self._state
        step, promise = self._step(anchor)
        if promise > 0 or not (len(state.secants) or state.blend):
            return step, promise
        state.forget()
        state.blend = None
        return self._step(anchor)

    def is_small(self, promise: float, scale: float) -> bool:
        """Whether a step is too small to leave the parabola, and worth not checking."""
        return promise < 1e-4 * scale and self.geometry.plan.cost >= _CHEAP

    def next_point(
        self, anchor: Iterate, step: Tensor, promise: float, small: bool, perturb: Perturb
    ) -> Tensor:
        state, length = self._state, 1.0
        calibrated = bool(len(state.secants) or state.blend) or not self._metric_is_crude()
        if not (small and calibrated):
            length = inner.step_length(self.view.at(anchor.point), step, 2 * promise, calibrated)
        if self._penalty.l1 is not None and length > 0.7:  # only a full step lands on the zeros
            length = 1.0
        solution = perturb(anchor.point + length * step)
        if not self._momentum:
            return solution
        previous, state.solution = state.solution, solution
        if previous is None or float(anchor.gradient @ (solution - previous)) > 0:
            state.streak = 0
            return solution
        return solution + state.streak / (state.streak + 3) * (solution - previous)

    def is_stale_at(self, point: Tensor, small: bool) -> bool:
        """Whether to build the metric again there."""
        geometry = self.geometry
        cost = geometry.plan.cost
        if cost < _CHEAP or self._state.age >= max(_REBUILD_EVERY, 3 * cost):
            return True
        # Leading directions hardly depend on how the rows are weighted.
        limit = 1.0 if geometry.plan.form == "low_rank" else _REBUILD_DRIFT
        return not small and inner.drift(self.view.at(point), geometry.local) > limit
