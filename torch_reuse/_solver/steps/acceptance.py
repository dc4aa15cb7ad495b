"""Which evaluated point anchors the next sub-problem, and what to do about a bad one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.proximal import CurvatureTerm
from torch_reuse._solver.state import History, Iterate, State
from torch_reuse._solver.steps import line_search
from torch_reuse._solver.steps.lbfgs import with_pair
from torch_reuse._solver.sub_problem import SubProblem
from torch_reuse._solver.view import CacheView


def is_better(state: State, trial: Iterate, penalty: Penalty) -> bool:
    best = state.incumbent
    if not abs(trial.value - best.value) <= best.rounding + trial.rounding < math.inf:
        return trial.value < best.value
    return best.change(trial, penalty) < 0 and trial.value <= state.ceiling


class Acceptance:
    """The paper's: every step is taken whole, and accepted."""

    def anchor(self, state: State, trial: Iterate) -> Iterate:
        return trial

    def better_start(self, state: State, view: CacheView) -> Tensor | None:
        return None

    def step_length(
        self, state: State, problem: SubProblem, step: Tensor, view: CacheView
    ) -> float:
        return 1.0

    def retreat(self, state: State, trial: Iterate, view: CacheView) -> tuple[State, Tensor | None]:
        """After a rejected step: a point nearer the anchor, or None to solve again."""
        return state, None


@dataclass(frozen=True)
class Descent(Acceptance):
    """Accepts a point only if the exact objective fell, so a poor cache can only cost passes."""

    metric: CurvatureTerm

    def anchor(self, state: State, trial: Iterate) -> Iterate:
        return state.incumbent

    def better_start(self, state: State, view: CacheView) -> Tensor | None:
        """The bias-only model beats most random starts."""
        best, baseline, penalty = state.incumbent, state.reference, self.metric.penalty
        objective = view.cache.objective

        def rating(point: Tensor) -> float:
            value = view.at(point).value + penalty.value(point)
            return value if math.isfinite(value) else math.inf

        if state.passes > 1:  # a small cache may have hidden that at first
            ahead = baseline.value + baseline.slack + tuning.CLEARLY * best.rounding < best.value
            due = ahead and baseline.is_fitted and baseline.feasible and state.purpose == "step"
            return baseline.point(objective, penalty) if due else None
        plain, point = baseline.point(objective, penalty), penalty.project(best.point)
        moved = not (penalty.smooth or torch.equal(point, best.point))
        point = point if moved else best.point
        value = rating(point) if moved or math.isfinite(best.value) else math.inf
        if plain is not None and (value == math.inf or (point.any() and rating(plain) < value)):
            return plain
        # Zero is a saddle point of most networks, so only shrink, and only while that helps hugely.
        for _ in range(tuning.MOST_SHRINKS if plain is None else 0):
            smaller = objective.representable(penalty.project(point / 10))
            if value < math.inf and rating(smaller) > value - tuning.SHRINK_GAIN * abs(value):
                break
            point, value = smaller, rating(smaller)
        return None if point is best.point else point

    def step_length(
        self, state: State, problem: SubProblem, step: Tensor, view: CacheView
    ) -> float:
        crude = self.metric.curvature(state, view).is_crude
        calibrated = state.history.pairs is not None or problem.cache_weight > 0 or not crude
        if calibrated and (view.cache.objective.quadratic or self.metric.is_settled(state, view)):
            return 1.0
        length = line_search.on_cache(view.at(problem.anchor), step, 2 * state.gap, calibrated)
        if view.reach is not None:  # a whole step ends at the far-out rows' walls
            length = min(length, 1.0)
        # Only a whole step lands on the penalty's kinks.
        return length if problem.penalty.smooth or length <= tuning.NEARLY_WHOLE else 1.0

    def retreat(self, state: State, trial: Iterate, view: CacheView) -> tuple[State, Tensor | None]:
        """Learn from a mild failure, and back away from a bad or repeated one."""
        best, metric, pairs = state.incumbent, state.metric, state.history.pairs
        assert metric is not None
        step, rise = trial.point - best.point, trial.value - best.value
        kinks = best.unmodelled_change(trial, self.metric.penalty)
        before, after = best.modelled_gradient, trial.modelled_gradient
        descent, failures = -float(before @ step) - kinks, state.failures + 1
        if descent <= 0 or (failures == 1 and rise < tuning.MILD_RISE * descent):
            pairs = with_pair(pairs, step, after - before)
            return replace(state, failures=failures, history=History(pairs)), None
        if failures > 1:
            pairs, metric = None, replace(metric, weights=None)
        ascent = float(after @ step) + kinks
        length = line_search.backtrack(descent, rise, ascent, failures)
        if failures >= tuning.FAILURES_A_DECADE and view.cache.objective.loss.smoothness:
            length = max(length, line_search.past_kink(descent, rise, ascent) or 0)
        state = replace(state, failures=failures, history=History(pairs), metric=metric)
        return state, best.point + length * step
