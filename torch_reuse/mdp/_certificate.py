"""What one exact Bellman backup proves, however its values were found."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_reuse.mdp._model import Model

_ROUNDING_UNITS = 4


class Backup:
    """The Bellman residual of ``values``; ``gamma = 1`` stands for average reward.

    The residual's range ``[low, high]`` holds the optimal gain and that of the greedy ``pairs``.
    Scaled by ``gamma / (1 - gamma)``, it brackets their values around ``values + residual``.
    """

    def __init__(self, model: Model, values: Tensor, gamma: float) -> None:
        self.values = values
        scores = model.rewards + gamma * model.expect(values)
        best, self.pairs = model.greedy(scores)
        self.advantages = scores - values[model.states]
        self.residual = best - values
        self.low, self.high = map(float, torch.aminmax(self.residual))
        self.span = self.high - self.low
        # Without this allowance a residual that rounds to a constant would certify any eps.
        self.rounding = _ROUNDING_UNITS * (
            model.transitions.precision * float(values.abs().max())
            + torch.finfo(best.dtype).eps * float(best.abs().max())
        )
        self.scale = 1.0 if gamma == 1 else gamma / (1 - gamma)
        self.error_bound = self.scale * (self.span + 2 * self.rounding)
        if not math.isfinite(self.error_bound):
            raise ValueError("the values overflow float64; scale the rewards down")

    def lower_values(self) -> Tensor:
        """A lower bound on the discounted value of the greedy policy."""
        return self.values + self.residual + self.scale * (self.low - self.rounding)

    def gain_bounds(self) -> tuple[float, float]:
        """An interval around the optimal gain and the greedy policy's, from every state."""
        return self.low - self.rounding, self.high + self.rounding


def gains_differ(model: Model, backup: Backup, eps: float) -> bool:
    """Whether two products prove that some states' optimal gains are more than ``eps`` apart.

    They do if no action leaves the states with the lowest residual, and the greedy policy never
    leaves those with the highest.
    """
    band = min(backup.span - eps, backup.span / 100) / 4
    if band <= backup.rounding:
        return False
    poor, rich = backup.residual <= backup.low + band, backup.residual >= backup.high - band
    if model.expect((~poor).double())[poor[model.states]].any():
        return False
    return not model.expect((~rich).double())[backup.pairs[rich]].any()
