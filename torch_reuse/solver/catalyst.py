"""The default solver: proximal point in the cache's metric, extrapolated and safeguarded.

Each pass evaluates one trial point. If the objective fell, that point anchors the next
sub-problem. Otherwise the solver retreats, so a poor cache costs passes and nothing else.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from torch_reuse.framework._result import Status
from torch_reuse.objectives.cache import Cache
from torch_reuse.objectives.linear import LinearObjective
from torch_reuse.objectives.objective import GRADIENT, GRAM, MOMENTS, Evaluation, Objective, Request
from torch_reuse.objectives.penalty import Penalty
from torch_reuse.solver import inner
from torch_reuse.solver.baseline import Baseline, mean_output
from torch_reuse.solver.geometry import Geometry, View
from torch_reuse.solver.krylov import conjugate_gradients
from torch_reuse.solver.lasso import lasso_step
from torch_reuse.solver.secants import Secants
from torch_reuse.solver.solver import Iterate, Perturb, Solver, State
from torch_reuse.solver.start import better_start, plain_model
from torch_reuse.solver.stopping import cautious_gap

Acceleration = Literal["quasi_newton", "momentum"]

_REBUILD_DRIFT = 0.3
_REBUILD_EVERY = 15
_SLOW_PASSES = 40
# With an estimate this far below the target, even a badly wrong metric leaves the gap within it.
_BEYOND_DOUBT = 1e-5


@dataclass
class CatalystState(State):
    """
    Attributes:
        awaiting: what the requested point is: ``best`` again, a jump to a better start, or a step.
        anchor: where the metric was last built.
        exact: the metric comes from curvature gathered over all rows, not from the cache.
        blend: how far inner steps beyond the first follow the cache.
        doubt: by how much the cautious gap last exceeded the estimate, and that estimate.
        idle: passes since the estimate was at its ``lowest``.
        solution: the last sub-problem's solution, for momentum.
        streak: accepted steps since momentum was last reset.
    """

    secants: Any = None
    awaiting: Literal["best", "jump", "step"] = "best"
    anchor: Iterate | None = None
    start_value: float = math.inf
    exact: bool = False
    blend: inner.Blend | None = None
    doubt: tuple[float, float] = (1.0, 0.0)
    passes: int = 0
    age: int = 0
    failures: int = 0
    idle: int = 0
    lowest: float = math.inf
    caution: float = 1.0
    solution: Tensor | None = None
    streak: int = 0


class Catalyst(Solver):
    state: CatalystState

    def __init__(
        self,
        objective: Objective,
        penalty: Penalty,
        tol: float,
        request: Request,
        rows: int,
        acceleration: Acceleration = "quasi_newton",
        inner_steps: int | None = None,
    ) -> None:
        super().__init__(objective, penalty, tol)
        self._rows, self._acceleration, self._inner_steps = rows, acceleration, inner_steps
        self.load(CatalystState(request, secants=Secants.empty(request.point)))

    def load(self, state: CatalystState) -> None:
        self.state = state
        self._view: View | None = None

    def _look(self, cache: Cache) -> None:
        precise = self.state.request.precise
        if self._view is None or (self._view.source, self._view.precise) != (cache, precise):
            self._view = View(cache, precise, self.penalty.l2, self._rows)
        self.view = self._view

    @property
    def geometry(self) -> Geometry:
        assert self.state.anchor is not None
        return self.view.geometry(self.state.anchor)

    def advance(self, evaluation: Evaluation, cache: Cache, perturb: Perturb) -> None:
        state, trial = self.state, self._iterate(evaluation)
        self._look(cache)
        first = state.best is None
        state.passes += 1
        if first:
            state.baseline = Baseline.from_cache(self.view.cache, self.penalty, trial.point)
        previous, accepted = state.best, self._judge(trial)
        if accepted:
            state.best, state.failures = trial, 0
        self.baseline.observe(evaluation, self.best.value)
        jump = better_start(self.view, self.best, self.baseline, self.penalty) if first else None
        if not first and self._behind_baseline():
            jump = plain_model(self.objective, self.baseline)
        if jump is not None:
            self._request(jump, MOMENTS, "jump")
        elif state.awaiting != "step":
            self._begin(perturb)
        elif accepted:
            assert previous is not None
            self._learn(previous, trial)
            self._solve_subproblem(perturb)
        else:
            self._retreat(trial, perturb)

    def _behind_baseline(self) -> bool:
        """Whether the bias-only model has turned out clearly better than where the fit is."""
        baseline = self.baseline
        ahead = baseline.value + baseline.slack + 10 * self.best.noise < self.best.value
        return ahead and baseline.decay is not None and self.state.awaiting == "step"

    def _judge(self, trial: Iterate) -> bool:
        state = self.state
        if state.awaiting == "best":
            state.start_value = (
                trial.value if state.best is None else max(state.start_value, trial.value)
            )
            return True
        best, step = self.best, trial.point - self.best.point
        noise = best.noise + trial.noise
        if not abs(trial.value - best.value) <= noise < math.inf:
            return trial.value < best.value
        # The values agree to rounding, but the mean of the two gradients still gives the change.
        change = float((best.gradient + trial.gradient) @ step) / 2
        return (
            change + self.penalty.l1_change(best.point, step) < 0
            and trial.value <= state.start_value
        )

    def _begin(self, perturb: Perturb) -> None:
        """Start afresh from ``best``."""
        state, moments = self.state, self.best.moments
        if not math.isfinite(
            self.best.value + (0 if moments is None else float(moments.spread.sum()))
        ):
            if not self._use_float64():
                state.status = Status.STALLED
            return
        self._forget()
        state.anchor, state.age, state.failures = self.best, 0, 0
        if self.geometry.plan.form == "diagonal" and moments is None:
            state.blend = (1.0, 1e-3)
        self._solve_subproblem(perturb)

    def _forget(self) -> None:
        self.state.secants.clear()
        self.state.solution, self.state.streak = None, 0

    def _learn(self, previous: Iterate, current: Iterate) -> None:
        state = self.state
        step, change = current.point - previous.point, current.gradient - previous.gradient
        state.secants.add(step, change)
        state.age, state.streak = state.age + 1, state.streak + 1
        if state.request.detail >= MOMENTS:
            moved = inner.drift(self.view.at(current.point), self.geometry.local)
            # Secants from where the curvature was different mislead more than they teach.
            if moved > (0.02 if self._whole_curvature() else 0.5):
                self._forget()
            state.anchor, state.age, state.caution = current, 0, max(1.0, state.caution / 10)
        if self._metric_is_crude() and len(state.secants) and state.passes % 3 == 0:
            local, metric = self.view.at(current.point), self.geometry.metric(self._prox())
            state.blend = inner.choose_blend(local, metric, self.penalty.l2, step, change)

    def _metric_is_crude(self) -> bool:
        plan = self.geometry.plan
        return self.objective.loss.shift_invariant or not (
            plan.form == "blocks" or self.state.exact
        )

    def _whole_curvature(self) -> bool:
        whole = self.state.exact or self.view.cache.whole
        return whole and not self._metric_is_crude()

    def _prox(self) -> float:
        """λ: negligible for a rich cache, and near 1 when it has fewer rows than columns."""
        state, rows = self.state, self.view.cache.rows
        least = 1e-12 if self.view.precise else 1e-6
        width = self.objective.size / self.objective.outputs
        if not (state.exact or self.view.cache.whole or self.geometry.plan.form == "low_rank"):
            least = max(least, 0.3 * (width / rows) ** 4)
        state.prox = min(1.0, least if state.caution == 1 else max(least, 1e-4) * state.caution)
        return state.prox

    def _direction(self) -> tuple[Tensor, float]:
        """The sub-problem's solution as a step from ``best``, and the decrease it promises."""
        state, best, l2 = self.state, self.best, self.penalty.l2
        metric, secants = self.geometry.metric(self._prox()), state.secants
        gain = 1.0
        if len(secants) and self._acceleration == "quasi_newton":
            change = secants.latest()[1]
            gain = 1 / max(float(change @ metric.solve(change)), 1e-12)
        multiply, solve = (lambda v: metric.multiply(v) / gain), (lambda q: gain * metric.solve(q))
        if self._inner_steps is not None and self._inner_steps > 1:
            local, steps = self.view.at(best.point), self._inner_steps
            solve = lambda q: inner.minibatch_solve(local, metric, l2, gain * q, steps)  # noqa: E731
        elif self._inner_steps is None and state.blend is not None:
            multiply = inner.blended(self.view.at(best.point), metric, l2, state.blend)
            steps = self.geometry.plan.inner_steps
            solve = lambda q: conjugate_gradients(multiply, q, metric.solve, steps, 1e-2)[0]  # noqa: E731
        if self.penalty.l1 is not None:
            return lasso_step(
                best.point, best.gradient, secants.corrected(multiply), metric, self.penalty
            )
        if self._acceleration == "quasi_newton":
            step = -secants.solve(best.gradient, solve)
        else:
            step = -solve(best.gradient)
        return step, -float(best.gradient @ step) / 2

    def _solve_subproblem(self, perturb: Perturb) -> None:
        state, best = self.state, self.best
        step, promise = self._direction()
        if not promise > 0 and (len(state.secants) or state.blend):
            self._forget()
            state.blend = None
            step, promise = self._direction()
        if self.geometry.curvature.smallest_pivot < 1e-5 and self._use_float64():
            return
        state.estimate = promise if promise >= 0 else math.inf
        if self._finished():
            return
        state.idle = 0 if promise < state.lowest else state.idle + 1
        state.lowest = min(promise, state.lowest)
        if not 0 < promise < math.inf or (state.idle >= 12 and promise < self._rounding()):
            self._stall()
            return
        if state.passes % _SLOW_PASSES == 0 and self._use_exact_curvature():
            return
        local = self.view.at(best.point)
        calibrated = bool(len(state.secants) or state.blend) or not self._metric_is_crude()
        length = inner.step_length(local, step, 2 * promise, calibrated)
        if self.penalty.l1 is not None:  # a longer step would carry zeros across
            length = 1.0 if length > 0.7 else length
        point = self._extrapolate(perturb(best.point + length * step))
        self._try(point)

    def _extrapolate(self, solution: Tensor) -> Tensor:
        state = self.state
        if self._acceleration != "momentum" or self.penalty.l1 is not None:
            return solution
        previous, state.solution = state.solution, solution
        if previous is None or float(self.best.gradient @ (solution - previous)) > 0:
            state.streak = 0
            return solution
        return solution + state.streak / (state.streak + 3) * (solution - previous)

    def _try(self, point: Tensor, rebuild: bool = False) -> None:
        state, geometry = self.state, self.geometry
        point = self.objective.representable(point, geometry.curvature.moments)
        if torch.equal(point, self.best.point):
            self._stall()
            return
        cost = geometry.plan.cost
        if not (rebuild or cost < 0.1 or state.age >= max(_REBUILD_EVERY, 3 * cost)):
            rebuild = inner.drift(self.view.at(point), geometry.local) > _REBUILD_DRIFT
        else:
            rebuild = True
        self._request(point, MOMENTS if rebuild else GRADIENT, "step")

    def _request(self, point: Tensor, detail: int, awaiting: Any, **changes: Any) -> None:
        state, baseline = self.state, self.baseline
        if not isinstance(self.objective, LinearObjective):
            baseline.compare_with(mean_output(self.view.at(point)))
        shift = self.view.cache.shift if self.view.cache.rows >= 16 else state.request.shift
        detail = GRAM if state.exact and detail == MOMENTS else detail
        state.awaiting = awaiting
        state.request = replace(
            state.request,
            point=point,
            detail=detail,
            constant=baseline.request,
            shift=shift,
            **changes,
        )

    def _retreat(self, trial: Iterate, perturb: Perturb) -> None:
        """The safeguard: learn from a mild failure, and back away from a bad or repeated one."""
        state, best = self.state, self.best
        state.failures += 1
        if state.failures >= (3 if state.estimate < self._rounding() else 12):
            self._stall()
            return
        step = trial.point - best.point
        kinks = self.penalty.l1_change(best.point, step)
        descent = -float(best.gradient @ step) - kinks
        ascent = float(trial.gradient @ step) + kinks
        least = 0.1 ** (1 + state.failures // 4)
        length = inner.shortened(descent, trial.value - best.value, ascent, least)
        state.solution, state.streak = None, 0
        if descent <= 0 or (state.failures == 1 and trial.value - best.value < 4 * descent):
            state.secants.add(step, trial.gradient - best.gradient)
            self._solve_subproblem(perturb)
            return
        if state.failures >= 2:
            self._forget()
            state.caution, state.blend = min(10 * state.caution, 1e4), None
        self._try(best.point + length * step, rebuild=True)

    def resolution(self) -> float:
        if self.state.anchor is None:
            return super().resolution()
        return super().resolution() + 4 * self._quantisation(self.objective.wide)

    def _quantisation(self, dtype: torch.dtype) -> float:
        """About how much the objective rises when the parameters are rounded to ``dtype``."""
        curvature = self.geometry.curvature.diagonal() + self.penalty.l2
        return torch.finfo(dtype).eps ** 2 * float(curvature @ self.best.point**2)

    def _rounding(self) -> float:
        return 100 * self.best.noise + self._quantisation(self.objective.dtype)

    def _target(self) -> float:
        target = self.tol * self.scale()
        if self.objective.loss.classifies and self._weights_are_free():
            # Near zero loss, go on until it is clear whether there is a minimum at all.
            return min(target, 0.01 * self.best.value)
        return target

    def _weights_are_free(self) -> bool:
        l1 = self.penalty.l1
        return float(self.penalty.l2[0]) == 0 and (l1 is None or float(l1[0]) == 0)

    def _separated(self) -> bool:
        if not self.objective.loss.classifies:
            return False
        # A summed loss below log 2 means that every row is on its own side.
        per_row = 1 / self._rows if self.objective.loss.averages else 1
        nothing = min(0.01 * per_row / self.objective.outputs, max(self.tol, 1e-12))
        alike = self.baseline.decay == 0 and self.baseline.value < nothing
        return self.best.value < nothing and (alike or self._weights_are_free())

    def _finished(self) -> bool:
        """Whether to take no step now: the fit has ended, or has asked for a better pass."""
        state, target = self.state, self._target()
        if self._separated():
            state.status = Status.SEPARABLE
            return True
        bound = self.bound()
        if bound is not None and bound <= target:
            state.estimate, state.status = min(state.estimate, bound), Status.CONVERGED
            return True
        if state.estimate < self.best.noise > 1e3 * target and self._use_float64():
            return True
        ratio, doubted = state.doubt
        if state.estimate > 0.6 * target or (
            ratio * state.estimate > target and 30 * state.estimate > doubted > 0
        ):
            return False
        curvature, local = self.geometry.curvature, self.view.at(self.best.point)
        metric, steps = self.geometry.metric(state.prox), self.geometry.plan.checking_steps
        cautious = cautious_gap(
            local, self.best.gradient, self.penalty, metric, curvature, steps, 1e3 * target
        )
        if cautious <= target:
            state.estimate, state.status = max(state.estimate, cautious), Status.CONVERGED
            return True
        state.doubt = (cautious / max(state.estimate, 1e-300), state.estimate)
        if state.doubt[0] > 100 and (self._use_exact_curvature() or self._use_float64()):
            return True
        if state.estimate <= _BEYOND_DOUBT * target:
            state.status = Status.STALLED if self._looks_kinked() else Status.CONVERGED
        return state.status is not Status.RUNNING

    def _looks_kinked(self) -> bool:
        """Secants across a kink shrink the estimate without limit, while the gradient stays."""
        return not self.objective.convex and self.state.doubt[0] > 1e6

    def _stall(self) -> None:
        """No progress is possible with the present tools: take up a better one, or stop."""
        state = self.state
        if self._use_float64():
            return
        if not self.baseline.settled and state.passes < 100 and state.estimate < self._rounding():
            self._request(self.best.point, MOMENTS, "best")
            return
        within = state.estimate <= self._target() and state.estimate <= self._rounding()
        if (within or state.estimate > self._rounding()) and self._use_exact_curvature():
            return
        if self._looks_kinked():
            state.status = Status.STALLED
        elif within:
            state.status = Status.CONVERGED
        else:
            state.status = (
                Status.PRECISION_LIMIT if state.estimate <= self._rounding() else Status.STALLED
            )

    def _use_float64(self) -> bool:
        if self.state.request.precise:
            return False
        self._reconsider()
        return True

    def _use_exact_curvature(self) -> bool:
        state = self.state
        if (
            state.exact
            or not self.geometry.plan.exact_affordable
            or self.view.cache.whole
            and self.geometry.plan.form == "blocks"
        ):
            return False
        state.exact = True
        self._reconsider()
        return True

    def _reconsider(self) -> None:
        state = self.state
        state.doubt, state.idle, state.lowest, state.caution = (1.0, 0.0), 0, math.inf, 1.0
        self._request(self.best.point, MOMENTS, "best", precise=True)
