"""What the default solver remembers between passes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torch_reuse._solver.inner import Blend
from torch_reuse._solver.secants import Secants
from torch_reuse._solver.solver import Iterate, State

Awaiting = Literal["best", "jump", "step"]


@dataclass(kw_only=True)
class CatalystState(State):
    """
    Attributes:
        awaiting: what the requested point is: ``best`` again, a jump to a better start, or a step.
        failures: rejected steps since the last accepted one.
        anchor: where the metric was last built, ``age`` accepted steps ago.
        exact: the metric comes from curvature gathered over all rows, not from the cache.
        caution: the factor by which failures have raised λ.
        blend: how far inner steps beyond the first follow the cache.
        solution: the last sub-problem's solution, for momentum.
        streak: accepted steps since momentum was last reset.
        doubt: by what factor the cautious gap last exceeded the estimate, and that estimate.
        idle: passes since the estimate was at its ``lowest``.
    """

    secants: Secants
    awaiting: Awaiting = "best"
    start_value: float = math.inf
    passes: int = 0
    failures: int = 0
    anchor: Iterate | None = None
    age: int = 0
    exact: bool = False
    caution: float = 1.0
    blend: Blend | None = None
    solution: Tensor | None = None
    streak: int = 0
    doubt: tuple[float, float] = (1.0, 0.0)
    idle: int = 0
    lowest: float = math.inf

    def forget(self) -> None:
        """Drop the history that extrapolation rests on."""
        self.secants.clear()
        self.solution, self.streak = None, 0
