"""What one exact Bellman backup proves, however its values were found."""

from __future__ import annotations

import enum
import math
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse.mdp._model import Model

_ROUNDING_UNITS = 4
# Wide enough to hold a whole closed class, and too narrow for most states that feed it.
_DRIFT_BAND = 1 / 400


class Failure(enum.Enum):
    """Why a method stopped short of ``eps``."""

    BUDGET = "it reached max_queries={max_queries}. Raise that, or eps."
    ROUNDING = "rounding error hides any further progress. Raise eps."
    GAINS_DIFFER = (
        "the optimal gain differs between states. "
        "Solve each closed class of states alone, or use solve_discounted."
    )


def span(vector: Tensor) -> float:
    """The largest entry less the smallest."""
    low, high = torch.aminmax(vector)
    return float(high - low)


class Backup:
    """The Bellman residual of ``values``; ``gamma = 1`` stands for average reward.

    The residual's range ``[low, high]`` holds the optimal gain and that of the greedy ``pairs``.
    Scaled by ``gamma / (1 - gamma)``, it brackets their values around ``values + residual``.
    """

    def __init__(self, model: Model, values: Tensor, gamma: float) -> None:
        self.values = values
        self._states = model.states
        self._scores = model.expect(gamma * values).add_(model.rewards)
        best, self.pairs = model.greedy(self._scores)
        self.residual = best - values
        self.low, self.high = map(float, torch.aminmax(self.residual))
        self.span = self.high - self.low
        largest = float(best.abs().max())
        # Without this allowance a residual that rounds to a constant would certify any eps.
        self.rounding = _ROUNDING_UNITS * (
            model.transitions.precision * float(values.abs().max())
            + torch.finfo(best.dtype).eps * largest
        )
        self.scale = 1.0 if gamma == 1 else gamma / (1 - gamma)
        self.error_bound = self.scale * (self.span + 2 * self.rounding)
        if not math.isfinite(self.error_bound + self.scale * largest):
            raise ValueError("the values overflow float64; scale the rewards down")

    @cached_property
    def advantages(self) -> Tensor:
        """Each pair's score less the value of its state."""
        return self._scores - self.values.index_select(0, self._states)

    def lost_in_rounding(self, eps: float) -> bool:
        """Whether the residual is all rounding error, and that is too large to certify ``eps``."""
        return self.span <= self.rounding and 2 * self.scale * self.rounding > eps / 2

    def lower_values(self) -> Tensor:
        """A lower bound on the discounted value of the greedy policy."""
        return self.values + self.residual + self.scale * (self.low - self.rounding)

    def gain_bounds(self) -> tuple[float, float]:
        """An interval around the optimal gain and the greedy policy's, from every state."""
        return self.low - self.rounding, self.high + self.rounding


def gains_differ(model: Model, backup: Backup, drift: Tensor, eps: float) -> bool:
    """Whether two products prove that some states' optimal gains are more than ``eps`` apart.

    They do if no action leaves the states whose values ``drift`` least, the greedy policy never
    leaves those that drift most, and the two sets' residuals are that far apart.
    """
    band = _DRIFT_BAND * span(drift)
    poor, rich = drift <= drift.min() + band, drift >= drift.max() - band
    if backup.residual[rich].min() - backup.residual[poor].max() <= eps + 2 * backup.rounding:
        return False
    if model.expect((~poor).double())[poor[model.states]].any():
        return False
    return not model.expect((~rich).double())[backup.pairs[rich]].any()
