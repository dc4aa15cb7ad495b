"""Each problem's bias-only model. Its ``tol`` is relative to how far it gets below that."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_reuse._data.batch import Batch
from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._solver import tuning


@dataclass(frozen=True)
class Baselines:
    """Safeguarded Newton steps on the biases, as :class:`Baseline` takes for one problem.

    Attributes:
        trial: the biases to evaluate next.
        value: the lowest objective found, at ``best``.
        slack: about how much lower it could still go.
    """

    trial: Tensor
    best: Tensor
    value: Tensor
    slack: Tensor
    radius: Tensor

    @staticmethod
    def at(guess: Tensor) -> Baselines:
        unknown = torch.full_like(guess[:, 0], math.inf)
        radius = torch.full_like(guess[:, :1], tuning.BASELINE_RADIUS)
        return Baselines(guess, guess, unknown, unknown, radius)

    @staticmethod
    def fitted(cache: Cache, decay: Tensor | None, wanted: Tensor | bool = True) -> Baselines:
        """To a cache of all the rows, as closely as float64 shows for the ``wanted`` problems."""
        objective, rows, loss = cache.linear, cache.batch, cache.objective.loss
        guess = first_guess(objective, *rows[1:]).view(loss.independent_sets(objective.outputs), -1)
        if rows.offset is None and loss.separates:
            rows = Batch(None, *loss.pooled(rows.targets, rows.weight))
        found = Baselines.at(guess)
        for _ in range(tuning.MOST_TRIALS):
            if loss.separates:
                value, *slopes = cache.scale * objective.constant_by_output(found.trial[:, 0], rows)
            else:
                sums = cache.scale * objective.constant_terms(found.trial[0], rows)
                value, *slopes = sums.split([1, objective.outputs, objective.outputs])
            slope, curvature = (part.view_as(guess) for part in slopes)
            found = found.step(value, slope, curvature, decay)
            if not ((found.slack > tuning.NO_GAIN * found.value.abs()) & wanted).any():
                break
        return found

    def step(
        self, loss: Tensor, slope: Tensor, curvature: Tensor, decay: Tensor | None
    ) -> Baselines:
        """Take in the loss at ``trial``. ``decay`` is the biases', or None if they cannot move."""
        trial = self.trial
        if decay is None:
            return replace(self, value=loss, slack=torch.zeros_like(loss))
        value, slope = loss + vecdot(decay * trial, trial) / 2, slope + decay * trial
        step = (-slope / (curvature + decay)).nan_to_num(0, 0, 0)
        # Not a strict fall, or rounding would shorten the step for ever.
        fell = (value <= self.value + 4 * torch.finfo(value.dtype).eps * value.abs())[:, None]
        limited = step.clamp(-self.radius, self.radius)
        growth = 1 + (tuning.BASELINE_GROWTH - 1) * (limited != step).any(1, keepdim=True)
        return Baselines(
            (trial + limited).where(fell, self.best.lerp(trial, 1 / 3)),
            trial.where(fell, self.best),
            value.where(fell[:, 0], self.value),
            (-vecdot(slope, step) / 2).where(fell[:, 0], self.slack),
            (self.radius * growth).where(fell, self.radius / 3),
        )

    @property
    def surely(self) -> Tensor:
        """A value that the bias-only models do not go below."""
        return self.value - 2 * self.slack


def first_guess(
    objective: LinearObjective, y: Tensor, weight: Any, offset: Tensor | None
) -> Tensor:
    """One an output. It is exact for an exponential family without offsets."""
    guess = objective.loss.best_constant(y, weight) if objective.has_bias else objective.fixed_bias
    assert guess is not None
    if offset is None or not objective.has_bias:
        return guess
    return objective.loss.without_shift(guess - offset.mean(0))
