"""The default solver's outer loop, with its safeguard.

Each pass evaluates one trial point. If the objective fell, that point anchors the next
sub-problem. Otherwise the solver retreats, so a poor cache costs passes and nothing else.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import GRADIENT, GRAM, MOMENTS, Evaluation, Objective, Request
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver.baseline import Baseline, mean_output
from torch_reuse._solver.catalyst_state import Awaiting, CatalystState
from torch_reuse._solver.inner import shortened
from torch_reuse._solver.secants import Secants
from torch_reuse._solver.solver import Iterate, Perturb, Solver
from torch_reuse._solver.start import better_start, plain_model
from torch_reuse._solver.stopping import Referee, Remedy, Verdict
from torch_reuse._solver.subproblems import Acceleration, Subproblems
from torch_reuse.framework._result import Status

_MOST_FAILURES = 12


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
        self._rows, self._options = rows, (acceleration, inner_steps)
        self.load(CatalystState(request, secants=Secants.empty(request.point)))

    def load(self, state: CatalystState) -> None:
        self.state = state
        self.inner = Subproblems(state, self.penalty, self._rows, *self._options)

    def _referee(self) -> Referee:
        return Referee(self, self.state, self.inner, self._rows)

    def resolution(self) -> float:
        if self.state.anchor is None:
            return super().resolution()
        return super().resolution() + 4 * self._referee().quantisation(self.objective.wide)

    def advance(self, evaluation: Evaluation, cache: Cache, perturb: Perturb) -> None:
        state, trial, previous = self.state, self._iterate(evaluation), self.state.best
        self.inner.use(cache)
        state.passes += 1
        if previous is None:
            state.baseline = Baseline.from_cache(self.inner.view.cache, self.penalty, trial.point)
            state.start_value = trial.value
        elif state.awaiting == "best":  # the same point, in other arithmetic
            state.start_value = max(state.start_value, trial.value)
        accepted = state.awaiting == "best" or self._is_better(trial)
        if accepted:
            state.best, state.failures = trial, 0
        self.baseline.observe(evaluation, self.best.value)
        if (jump := self._better_start(first=previous is None)) is not None:
            self._request(jump, MOMENTS, "jump")
        elif state.awaiting != "step" or previous is None:
            self._begin(perturb)
        elif accepted:
            self.inner.learn(previous, trial)
            self._step(perturb)
        else:
            self._retreat(trial, perturb)

    def _is_better(self, trial: Iterate) -> bool:
        best = self.best
        if not abs(trial.value - best.value) <= best.noise + trial.noise < math.inf:
            return trial.value < best.value
        # The values agree to rounding, but the mean of the two gradients still gives the change.
        step = trial.point - best.point
        change = float((best.gradient + trial.gradient) @ step) / 2
        change += self.penalty.l1_change(best.point, step)
        return change < 0 and trial.value <= self.state.start_value

    def _better_start(self, first: bool) -> Tensor | None:
        best, baseline = self.best, self.baseline
        if first:
            return better_start(self.inner.view, best, baseline, self.penalty)
        # A small cache may have hidden that the bias-only model beats the start.
        ahead = baseline.value + baseline.slack + 10 * best.noise < best.value
        if ahead and baseline.decay is not None and self.state.awaiting == "step":
            return plain_model(self.objective, baseline)
        return None

    def _begin(self, perturb: Perturb) -> None:
        """Start afresh from ``best``."""
        best, state = self.best, self.state
        spread = 0.0 if best.moments is None else float(best.moments.spread.sum())
        if math.isfinite(best.value + spread):
            state.failures = 0
            self.inner.begin(best)
            self._step(perturb)
        else:
            self._obey(Status.STALLED if state.request.precise else Remedy.FLOAT64)

    def _step(self, perturb: Perturb) -> None:
        step, promise = self.inner.solve(self.best)
        self.state.estimate = promise if promise >= 0 else math.inf
        verdict = self._referee().verdict()
        if verdict is not None:
            self._obey(verdict)
            return
        small = self.inner.is_small(promise, self.baseline.scale(self.best.value))
        point = self.inner.next_point(self.best, step, promise, small, perturb)
        self._try(point, rebuild=lambda rounded: self.inner.is_stale_at(rounded, small))

    def _retreat(self, trial: Iterate, perturb: Perturb) -> None:
        """Learn from a mild failure, and back away from a bad or repeated one."""
        state, best, referee = self.state, self.best, self._referee()
        state.failures += 1
        if state.failures >= (3 if referee.within_rounding() else _MOST_FAILURES):
            self._obey(referee.on_stall())
            return
        step, rise = trial.point - best.point, trial.value - best.value
        kinks = self.penalty.l1_change(best.point, step)
        descent = -float(best.gradient @ step) - kinks
        state.solution, state.streak = None, 0
        if descent <= 0 or (state.failures == 1 and rise < 4 * descent):
            state.secants.add(step, trial.gradient - best.gradient)
            self._step(perturb)
            return
        if state.failures >= 2:
            state.forget()
            state.caution, state.blend = min(10 * state.caution, 1e4), None
        ascent = float(trial.gradient @ step) + kinks
        length = shortened(descent, rise, ascent, least=0.1 ** (1 + state.failures // 4))
        self._try(best.point + length * step, rebuild=lambda _: True)

    def _try(self, point: Tensor, rebuild: Callable[[Tensor], bool]) -> None:
        point = self.objective.representable(point, self.inner.geometry.curvature.moments)
        if torch.equal(point, self.best.point):
            self._obey(self._referee().on_stall())
        else:
            self._request(point, MOMENTS if rebuild(point) else GRADIENT, "step")

    def _obey(self, verdict: Verdict) -> None:
        state = self.state
        if isinstance(verdict, Status):
            state.status = verdict
            return
        state.exact = state.exact or verdict is Remedy.EXACT_CURVATURE
        state.doubt, state.idle, state.lowest, state.caution = (1.0, 0.0), 0, math.inf, 1.0
        state.request = replace(state.request, precise=True)
        self._request(self.best.point, MOMENTS, "best")

    def _request(self, point: Tensor, detail: int, awaiting: Awaiting) -> None:
        state, view = self.state, self.inner.view
        if not isinstance(self.objective, LinearObjective):
            self.baseline.compare_with(mean_output(view.at(point)))
        state.awaiting = awaiting
        state.request = replace(
            state.request,
            point=point,
            detail=GRAM if state.exact and detail == MOMENTS else detail,
            constant=self.baseline.request,
            # A handful of cached rows may all be outliers; the first rows' shift is then safer.
            shift=view.cache.shift if view.cache.rows >= 16 else state.request.shift,
        )
