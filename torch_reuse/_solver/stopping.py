"""Decides when the default solver has finished, and when it needs a better kind of pass."""

from __future__ import annotations

import math
from enum import Enum, auto

import torch

from torch_reuse._solver.catalyst_state import CatalystState
from torch_reuse._solver.second_opinion import cautious_gap
from torch_reuse._solver.solver import Solver
from torch_reuse._solver.subproblems import Subproblems
from torch_reuse.framework._result import Status

_SLOW_PASSES = 40
_IDLE_PASSES = 12
# With an estimate this far below the target, even a badly wrong metric leaves the gap within it.
_BEYOND_DOUBT = 1e-5


class Remedy(Enum):
    """Evaluate the best point again: as before, in float64, or with all rows' curvature."""

    REPEAT = auto()
    FLOAT64 = auto()
    EXACT_CURVATURE = auto()


Verdict = Status | Remedy


class Referee:
    """Judges one state of a solver."""

    def __init__(self, solver: Solver, state: CatalystState, inner: Subproblems, rows: int) -> None:
        self._solver, self._state, self._inner, self._rows = solver, state, inner, rows
        self._objective, self._best = solver.objective, solver.best

    def quantisation(self, dtype: torch.dtype) -> float:
        """About how much the objective rises when the parameters are rounded to ``dtype``."""
        curvature = self._inner.geometry.curvature.diagonal() + self._solver.penalty.l2
        return torch.finfo(dtype).eps ** 2 * float(curvature @ self._best.point**2)

    def within_rounding(self) -> bool:
        rounding = 100 * self._best.noise + self.quantisation(self._objective.dtype)
        return self._state.estimate <= rounding

    def _weights_are_free(self) -> bool:
        penalty = self._solver.penalty
        return float(penalty.l2[0]) == 0 and (penalty.l1 is None or float(penalty.l1[0]) == 0)

    def _target(self) -> float:
        target = self._solver.tol * self._solver.scale()
        if self._objective.loss.classifies and self._weights_are_free():
            # Near zero loss, go on until it is clear whether there is a minimum at all.
            return min(target, 0.01 * self._best.value)
        return target

    def _separated(self) -> bool:
        loss, baseline = self._objective.loss, self._solver.baseline
        if not loss.classifies:
            return False
        # A summed loss below log 2 means that every row is on its own side.
        per_row = 1 / self._rows if loss.averages else 1
        nothing = min(0.01 * per_row / self._objective.outputs, max(self._solver.tol, 1e-12))
        alike = baseline.decay == 0 and baseline.value < nothing
        return self._best.value < nothing and (alike or self._weights_are_free())

    def _looks_kinked(self) -> bool:
        """Secants across a kink shrink the estimate without limit, while the gradient stays."""
        if self._objective.convex:  # the built-in losses, which are all smooth
            return False
        return self._state.doubt[0] > 1e6 or not self._inner.geometry.local.curvature.any()

    def _float64(self) -> Remedy | None:
        return None if self._state.request.precise else Remedy.FLOAT64

    def _exact_curvature(self, affordable_passes: float) -> Remedy | None:
        plan = self._inner.geometry.plan
        known = self._state.exact or (self._inner.view.cache.whole and plan.form == "blocks")
        return None if known or plan.exact_cost > affordable_passes else Remedy.EXACT_CURVATURE

    def verdict(self) -> Verdict | None:
        """None says to take the step whose promise is the state's estimate."""
        state, target, noise = self._state, self._target(), self._best.noise
        collinear = self._inner.geometry.curvature.smallest_pivot < 1e-5
        if not state.request.precise and (collinear or max(state.estimate, 1e3 * target) < noise):
            return Remedy.FLOAT64
        if self._separated():
            return Status.SEPARABLE
        bound = self._solver.bound()
        if bound is not None and bound <= target:
            state.estimate = min(state.estimate, bound)
            return Status.CONVERGED
        ratio, doubted = state.doubt
        still_doubted = ratio * state.estimate > target and 30 * state.estimate > doubted > 0
        if state.estimate <= 0.6 * target and not still_doubted and (found := self._check(target)):
            return found
        state.idle = 0 if state.estimate < state.lowest else state.idle + 1
        state.lowest = min(state.estimate, state.lowest)
        idling = state.idle >= _IDLE_PASSES and self.within_rounding()
        if idling or not 0 < state.estimate < math.inf:
            return self.on_stall()
        return self._exact_curvature(state.passes / 4) if state.passes >= _SLOW_PASSES else None

    def _check(self, target: float) -> Verdict | None:
        """The estimate meets the target. Is it to be believed?"""
        state, inner = self._state, self._inner
        cautious = cautious_gap(
            inner.view.at(self._best.point),
            self._best.gradient,
            self._solver.penalty,
            inner.metric(),
            inner.geometry.curvature,
            inner.geometry.plan.checking_steps,
            1e3 * target,
        )
        if cautious <= target:
            state.estimate = max(state.estimate, cautious)
            return Status.CONVERGED
        ratio = cautious / max(state.estimate, 1e-300)
        state.doubt = (ratio, state.estimate)
        last_chance = state.estimate <= _BEYOND_DOUBT * target
        if ratio > 100:
            affordable = 500 if last_chance else max(20, state.passes)
            if remedy := self._exact_curvature(affordable) or self._float64():
                return remedy
        if not last_chance:
            return None
        return Status.STALLED if self._looks_kinked() else Status.CONVERGED

    def on_stall(self) -> Verdict:
        """No step helps: take up a better tool, or stop."""
        state, rounding = self._state, self.within_rounding()
        if not state.request.precise:
            return Remedy.FLOAT64
        if rounding and not self._solver.baseline.settled and state.passes < 100:
            return Remedy.REPEAT
        reached = rounding and state.estimate <= self._target()
        if (reached or not rounding) and (remedy := self._exact_curvature(500)):
            return remedy
        if self._looks_kinked() or not rounding:
            return Status.STALLED
        return Status.CONVERGED if reached else Status.PRECISION_LIMIT
