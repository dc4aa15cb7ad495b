"""The model that ignores its inputs. ``tol`` is relative to how far the optimum lies below it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse._objective.cache import Cache, LocalLoss
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Evaluation
from torch_reuse._objective.penalty import Penalty

_FITTING_ROWS = 1024


@dataclass
class Baseline:
    """Fits one constant output by safeguarded Newton steps, one step a pass.

    Attributes:
        trial: the output for the next pass to evaluate, or None once the fit is good enough.
        value: the lowest objective found, at ``best``.
        slack: about how much lower it could still go.
        decay: the penalty on the constant, or None if the model cannot move it.
        centred: only differences between outputs matter, so their mean stays at 0.
    """

    trial: Tensor | None
    best: Tensor
    decay: float | None
    centred: bool = False
    value: float = math.inf
    slack: float = math.inf
    reach: float = 4.0
    settled: bool = False

    @staticmethod
    def from_cache(cache: Cache, penalty: Penalty, point: Tensor) -> Baseline:
        objective = cache.objective
        if not isinstance(objective, LinearObjective):
            output = mean_output(cache.at(point))
            return Baseline(output, output, None)
        if not objective.has_bias:
            return Baseline(objective.fixed_bias, objective.fixed_bias, None)
        few = cache.every(-(-cache.rows // _FITTING_ROWS))
        origin = objective.zeros(objective.outputs)
        decay = float(penalty.l2[-1])
        # A class that the cache missed would otherwise send its output to minus infinity.
        prior = few.scale / 10 if objective.loss.classifies else 0.0
        rough = Baseline(origin, origin, decay + prior, objective.loss.shift_invariant)
        for _ in range(40):
            assert rough.trial is not None
            terms = few.scale * objective.constant_terms(rough.trial, few.parts[0])
            rough._step(float(terms[0]), *terms[1:].reshape(2, -1))
            if rough.slack <= 1e-4 * abs(rough.value) < math.inf:
                break
        return Baseline(rough.trial, rough.best, decay, rough.centred)

    def _step(self, value: float, gradient: Tensor, curvature: Tensor) -> None:
        trial = self.trial
        assert trial is not None
        if self.decay is None:
            self.value, self.slack, self.trial = min(self.value, value), 0.0, None
            return
        value += self.decay * float(trial @ trial) / 2
        if not value <= self.value or value == math.inf:
            self.trial = self.best + (trial - self.best) / 3
            self.reach, self.slack = self.reach / 3, self.slack / 3
            if self.value == math.inf:  # outside the loss's domain
                self.trial = trial + 1
            return
        gradient = gradient + self.decay * trial
        step = (-gradient / (curvature + self.decay)).nan_to_num(0)
        # The reach grows fast, so that a large target mean is still found in a few steps.
        limited = step.clamp(-self.reach, self.reach)
        self.reach *= 8 if (limited != step).any() else 1
        limited -= limited.mean() if self.centred else 0
        self.best, self.value, self.trial = trial, value, trial + limited
        self.slack = min(-float(gradient @ step) / 2, 1e300)

    def observe(self, evaluation: Evaluation, objective: float) -> None:
        """Take in a pass. ``objective`` is the fit's best so far."""
        if evaluation.at_constant is not None and self.trial is not None:
            self._step(*evaluation.at_constant)
        good_enough = max(0.02 * (self.value - objective), evaluation.rounding)
        self.settled = self.slack <= good_enough < math.inf

    def compare_with(self, output: Tensor) -> None:
        """Have the next pass evaluate another constant."""
        self.trial = output

    @property
    def request(self) -> Tensor | None:
        return None if self.settled and self.decay is not None else self.trial

    def scale(self, objective: float) -> float:
        """How far ``objective`` lies below the baseline, or 0 while that is unknown."""
        if not self.settled:
            return 0.0
        if self.decay is None:  # the model may be unable to match the constant
            return abs(self.value - objective)
        return max(self.value - 2 * self.slack - objective, 0.0)


def mean_output(local: LocalLoss) -> Tensor:
    """The constant to compare a model with when it has no bias that could be fitted alone."""
    z = local.predictors.to(local.point.dtype)
    offsets = [part.offset for part in local.cache.parts if part.offset is not None]
    return (z - torch.cat(offsets) if offsets else z).mean(0)
