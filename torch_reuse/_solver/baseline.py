"""The model that ignores its inputs. ``tol`` is relative to how far the optimum lies below it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_reuse._objective.objective import Objective
from torch_reuse._objective.passes import Evaluation
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.view import CacheView


@dataclass(frozen=True)
class Baseline:
    """Fits one constant output by safeguarded Newton steps, one step a pass.

    Attributes:
        trial: the output for the next pass to evaluate, if any.
        value: the lowest objective found, at ``best``.
        slack: about how much lower it could still go.
        decay: the penalty on the constant, or None if the model cannot move it.
        centred: only differences between outputs matter, so their mean stays at 0.
        radius: of the trust region.
        feasible: whether the bounds, if any, allow weights of zero.
    """

    trial: Tensor | None
    best: Tensor
    decay: float | None
    centred: bool = False
    value: float = math.inf
    slack: float = math.inf
    radius: float = tuning.BASELINE_RADIUS
    settled: bool = False
    feasible: bool = True

    @staticmethod
    def from_cache(view: CacheView, penalty: Penalty, point: Tensor) -> Baseline:
        objective = view.cache.objective
        if not objective.has_bias:
            output = objective.fixed_bias
            output = _mean_output(view, point) if output is None else output
            return Baseline(output, output, None)
        few = view.cache.every(-(-view.cache.rows // tuning.BASELINE_ROWS))
        origin, decay = objective.zeros(objective.outputs), float(penalty.l2[-1])
        # A class that the cache missed would otherwise send its output to minus infinity.
        prior = tuning.BASELINE_PRIOR * few.scale if objective.loss.classifies else 0.0
        if few.batch.offset is not None:
            median = few.batch.offset.sort(0).values[few.rows // 2]
            origin = objective.loss.without_shift(origin - median)
        rough = Baseline(origin, origin, decay + prior, objective.loss.shift_invariant)
        for _ in range(tuning.MOST_TRIALS):
            assert rough.trial is not None
            terms = few.scale * objective.constant_terms(rough.trial, few.batch)
            rough = rough._step(terms[0], *terms[1:].reshape(2, -1))
            if rough.slack <= tuning.ROUGH_BASELINE * abs(rough.value) < math.inf:
                break
        feasible = penalty.term(torch.zeros_like(point)) < math.inf
        return Baseline(rough.trial, rough.best, decay, rough.centred, feasible=feasible)

    @property
    def is_fitted(self) -> bool:
        return self.decay is not None

    @property
    def request(self) -> Tensor | None:
        return None if self.settled and self.is_fitted else self.trial

    def _step(self, loss: float | Tensor, gradient: Tensor, curvature: Tensor) -> Baseline:
        trial, radius = self.trial, self.radius
        assert trial is not None
        if self.decay is None:
            return replace(self, value=min(self.value, float(loss)), slack=0.0, trial=None)
        gradient = gradient.add(trial, alpha=self.decay)
        step = (-gradient / (curvature + self.decay)).nan_to_num(0)
        measures = loss + self.decay / 2 * (trial @ trial), gradient @ step, step.abs().max()
        value, slope, longest = torch.stack(measures).tolist()
        if not value <= self.value or value == math.inf:
            # With nothing finite to go back to, the trial is outside the loss's domain.
            trial = trial + 1 if self.value == math.inf else self.best.lerp(trial, 1 / 3)
            return replace(self, trial=trial, radius=radius / 3, slack=self.slack / 3)
        if math.inf > self.value > 2 * value > 0:
            # Newton's steps down an exponential are all as long, so they are doubled instead.
            last, size = trial - self.best, step.abs()
            creeping = (step * last > 0) & (size > tuning.CREEP) & (size < 2 * last.abs())
            step = (2 * last).where(creeping, step)
            longest = float(step.abs().max())
        limited = step.clamp(-radius, radius)
        radius *= tuning.BASELINE_GROWTH if longest > radius else 1
        moved = trial + (limited - limited.mean() if self.centred else limited)
        slack = min(-slope / 2, 1e300)
        return replace(self, best=trial, value=value, trial=moved, slack=slack, radius=radius)

    def observe(self, evaluation: Evaluation, objective: float) -> Baseline:
        """Take in a pass. ``objective`` is the fit's best so far."""
        evaluated = evaluation.at_constant if self.trial is not None else None
        new = self if evaluated is None else self._step(*evaluated)
        good_enough = max(tuning.BASELINE_ACCURACY * (new.value - objective), evaluation.rounding)
        return replace(new, settled=new.slack <= good_enough < math.inf)

    def following(self, view: CacheView, point: Tensor) -> Baseline:
        """A model that is not linear has no bias to fit alone, so its mean output stands in."""
        known = view.cache.objective.fixed_bias is not None
        return self if known else replace(self, trial=_mean_output(view, point))

    def point(self, objective: Objective, penalty: Penalty) -> Tensor | None:
        """The parameters that give the constant, if the model is linear."""
        point = objective.constant_model(self.best)
        return None if point is None else objective.representable(penalty.project(point))

    def scale(self, objective: float) -> float:
        """How far ``objective`` lies below the baseline, or 0 while that is unknown."""
        if not self.settled:
            return 0.0
        if not (self.is_fitted and self.feasible):  # the model may be unable to match the constant
            return abs(self.value - objective)
        return max(self.value - 2 * self.slack - objective, 0.0)


def _mean_output(view: CacheView, point: Tensor) -> Tensor:
    z = view.at(point).predictors.to(point.dtype)
    offsets = [part.offset for part in view.cache.parts if part.offset is not None]
    return (z - torch.cat(offsets) if offsets else z).mean(0)
