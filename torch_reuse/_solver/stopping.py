"""When a fit has finished, and when it needs a better kind of pass."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch

from torch_reuse._objective.objective import Objective
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.state import Iterate, State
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

    def resolution(self, state: State, view: CacheView) -> float:
        """Differences in the objective that are too small to mean anything."""
        best, eps = state.incumbent, torch.finfo(self.objective.dtype).eps
        unavoidable = best.rounding * state.request.precise + tuning.CLEARLY * eps**2 * abs(
            best.value
        )
        return tuning.CLEARLY * unavoidable

    def scale(self, state: State, view: CacheView) -> float:
        """What gaps are relative to."""
        resolution = self.resolution(state, view)
        # When the baseline is itself optimal, all that can be asked is to match it.
        return state.gain if state.gain > resolution else resolution / max(self.tol, 1e-12)

    def bound(self, state: State) -> float | None:
        """A rigorous bound on the absolute suboptimality."""
        best = state.incumbent
        return self.penalty.gap_bound(best.point, best.gradient) if self.objective.convex else None

    @staticmethod
    def _counted(state: State, gap: float) -> State:
        """Note whether ``gap`` is the lowest yet."""
        memory = state.stopping
        idle, lowest = (0, gap) if gap < memory.lowest else (memory.idle + 1, memory.lowest)
        return replace(state, stopping=replace(memory, idle=idle, lowest=lowest))
