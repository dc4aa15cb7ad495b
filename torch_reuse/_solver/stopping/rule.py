"""When a fit has finished, and when it needs a better kind of pass."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch

from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Objective
from torch_reuse._objective.passes import SecondOrder
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.state import Iterate, State
from torch_reuse._solver.stopping.certificate import Certifier, Outcome
from torch_reuse._solver.view import CacheView
from torch_reuse.framework._result import Status


@dataclass(frozen=True)
class Stopping(ABC):
    objective: Objective
    penalty: Penalty
    tol: float

    @abstractmethod
    def check(
        self, state: State, anchor: Iterate, decrease: float, view: CacheView
    ) -> tuple[State, bool]:
        """Update the gap from a step's predicted decrease. True if the step is not to be taken."""

    def on_failure(self, state: State, stuck: bool, view: CacheView) -> State | None:
        """What to do instead of the next trial, if steps keep failing or cannot move the point."""
        return None

    def on_overflow(self, state: State) -> State:
        return replace(state, status=Status.STALLED)

    def review(self, state: State, found: SecondOrder, view: CacheView) -> tuple[State, bool]:
        """Take in one of the certificate's passes. True unless the fit is to take another step."""
        assert self.certifier is not None
        target = self.target(state, view)
        return self._concluded(*self.certifier.review(state, found, target), view)

    def _concluded(
        self, state: State, outcome: Outcome | None, view: CacheView
    ) -> tuple[State, bool]:
        if outcome is None:
            return state, True
        state = state.remembering(bound=min(outcome.bound, state.stopping.bound))
        if outcome.bound <= self.target(state, view):
            return replace(state, status=Status.CONVERGED, gap=min(state.gap, outcome.bound)), True
        return self._refused(state, outcome, view)

    def _refused(self, state: State, outcome: Outcome, view: CacheView) -> tuple[State, bool]:
        return state.remembering(retry_below=state.gap / tuning.RETRY), False

    @cached_property
    def certifier(self) -> Certifier | None:
        objective = cast(LinearObjective, self.objective)
        return Certifier(objective, self.penalty) if objective.convex else None

    @cached_property
    def unpenalised(self) -> bool:
        """Whether nothing penalises the weights."""
        bias = self.objective.outputs * self.objective.has_bias
        return bool(self.penalty.free[: self.objective.size - bias].all())

    def quantisation(self, state: State, dtype: torch.dtype, view: CacheView) -> float:
        """About how much the objective rises when the parameters are rounded to ``dtype``."""
        return 0.0

    def scale(self, state: State, view: CacheView) -> float:
        """What gaps are relative to."""
        best, objective = state.incumbent, self.objective
        relative = tuning.CLEARLY * torch.finfo(objective.dtype).eps ** 2
        if state.gain > tuning.CLEARLY * (best.rounding + relative * abs(best.value)):
            return state.gain
        # The baseline may itself be optimal, and then all that can be asked is to match it. One
        # enormous target must not loosen that, so the residuals set the size of the loss.
        local = view.at(best.point)
        size = float((local.residual.abs().sum() ** 2 / local.curvature.sum()).nan_to_num(math.inf))
        size, rounded = min(size, abs(best.value)), self.quantisation(state, objective.wide, view)
        relative += tuning.LEVEL * torch.finfo(objective.wide).eps / tuning.CLEARLY
        least = tuning.CLEARLY * (relative * size + rounded * (size <= rounded))
        return max(least / max(self.tol, tuning.FINEST_TOL), state.gain - best.rounding)

    def target(self, state: State, view: CacheView) -> float:
        """The absolute gap at which to stop."""
        return self.tol * self.scale(state, view)

    def bound(self, state: State) -> float | None:
        """A rigorous bound on the absolute gap. A certificate holds for better points too."""
        plain = state.incumbent.bound if self.objective.convex else None
        bound = min(math.inf if plain is None else plain, state.stopping.bound)
        return bound if bound < math.inf else plain

    @staticmethod
    def _counted(state: State, gap: float) -> State:
        """Note whether ``gap`` is the lowest yet."""
        memory = state.stopping
        idle, lowest = (0, gap) if gap < memory.lowest else (memory.idle + 1, memory.lowest)
        return state.remembering(idle=idle, lowest=lowest)
