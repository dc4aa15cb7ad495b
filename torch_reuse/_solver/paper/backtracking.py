"""Which points the paper's form accepts. If L is a guess, an epoch that climbs doubles L and λ.

The sequence has 8L/λ rows, so it stays as it is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.proximal import ProximalTerm
from torch_reuse._solver.state import History, Iterate, MetricState, State
from torch_reuse._solver.steps.acceptance import Acceptance
from torch_reuse._solver.sub_problem import SubProblem
from torch_reuse._solver.view import CacheView


def inflation(state: State) -> float:
    """The factor on L and λ."""
    return 1.0 if state.metric is None else state.metric.inflation


def _restarted(state: State, factor: float) -> State:
    """From the best point, without momentum."""
    best = state.incumbent
    metric = MetricState(best, inflation=min(max(1.0, factor), tuning.MOST_INFLATION))
    return replace(state, metric=metric, history=History(x=best.point, v=best.point), epoch=0)


@dataclass(frozen=True)
class InflatedTerm(ProximalTerm):
    """Takes the inflation back as the curvature falls, as it does on the way from a far start."""

    def weight(self, state: State, view: CacheView) -> float:
        return self.prox * inflation(state)

    def learn(self, state: State, previous: Iterate, view: CacheView) -> State:
        if state.metric is None or state.metric.inflation == 1 or state.best is previous:
            return state
        points = state.metric.built_at.point, state.incumbent.point
        then, now = (float(view.at(point).curvature.sum()) for point in points)
        return (
            _restarted(state, inflation(state) * now / then)
            if tuning.INFLATION_GROWTH * now < then
            else state
        )

    def sub_problem(
        self, state: State, anchor: Iterate, centre: Tensor, view: CacheView
    ) -> SubProblem:
        term = ProximalTerm(self.penalty, self.weight(state, view))
        return term.sub_problem(state, anchor, centre, view)


@dataclass(frozen=True)
class WithinBounds(Acceptance):
    """Accepts every step, once a start outside the penalty's bounds has been moved inside."""

    penalty: Penalty

    def better_start(self, state: State, view: CacheView) -> Tensor | None:
        start = state.incumbent.point
        if state.passes > 1 or self.penalty.term(start) < math.inf:
            return None
        return view.cache.objective.representable(self.penalty.project(start))


class Backtracking(WithinBounds):
    def anchor(self, state: State, trial: Iterate) -> Iterate:
        best = state.incumbent
        if trial is best or state.purpose != "step":
            return best
        # An epoch must descend. Momentum may climb, though not above where the fit began.
        limit = (state.history.anchor or best).value if state.epoch else state.ceiling
        low_enough = trial.value <= limit + best.rounding + trial.rounding
        return trial if trial.is_finite and low_enough else best

    def retreat(self, state: State, trial: Iterate, view: CacheView) -> tuple[State, Tensor | None]:
        return _restarted(state, tuning.INFLATION_GROWTH * inflation(state)), None

    def better_start(self, state: State, view: CacheView) -> Tensor | None:
        """The bias-only model, whose curvature is about the one that was guessed."""
        best, penalty = state.incumbent, self.penalty
        plain = state.reference.point(view.cache.objective, penalty) if state.passes == 1 else None
        if plain is None:
            return super().better_start(state, view)
        here, there = (view.at(at).value + penalty.value(at) for at in (best.point, plain))
        return None if best.is_finite and here <= there else plain
