"""All that the solver remembers between passes. A checkpoint stores these records by field name."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torch_reuse._objective.objective import Evaluation, Moments, Request
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver.baseline import Baseline
from torch_reuse._solver.lbfgs import Pairs
from torch_reuse.framework._result import Status

# The requested point is the best one again, a better start, or the end of a step.
Purpose = Literal["repeat", "jump", "step"]


@dataclass(frozen=True)
class Iterate:
    """A point that a pass has evaluated. ``gradient`` has only the penalty's smooth part."""

    point: Tensor
    value: float
    gradient: Tensor
    rounding: float
    moments: Moments | None = None

    @staticmethod
    def of(point: Tensor, evaluation: Evaluation, penalty: Penalty) -> Iterate:
        value, gradient = penalty.value(point), evaluation.gradient + penalty.l2 * point
        rounding = evaluation.rounding + 4 * torch.finfo(point.dtype).eps * value
        return Iterate(point, evaluation.loss + value, gradient, rounding, evaluation.moments)

    @property
    def is_finite(self) -> bool:
        spread = 0.0 if self.moments is None else float(self.moments.spread.sum())
        return math.isfinite(self.value + spread)


@dataclass(frozen=True)
class MetricState:
    """
    Attributes:
        built_at: where the metric was last built, ``age`` accepted steps ago.
        inflation: the factor by which rejected steps have raised λ.
        weights: of the cache and of the metric in the sub-problem, if further inner steps pay.
    """

    built_at: Iterate
    age: int = 0
    inflation: float = 1.0
    weights: tuple[float, float] | None = None


@dataclass(frozen=True)
class History:
    """What extrapolation rests on.

    Attributes:
        x, v: the paper's iterates. ``x`` is the last sub-problem's solution.
        streak: accepted steps since momentum was last restarted.
        anchor: of the latest SVRG epoch, while a sub-problem is under way.
    """

    pairs: Pairs | None = None
    x: Tensor | None = None
    v: Tensor | None = None
    streak: int = 0
    anchor: Iterate | None = None


@dataclass(frozen=True)
class StoppingState:
    """
    Attributes:
        idle: passes since the estimate of the gap was at its ``lowest``.
        refuted: the last estimate that a check found too low, by a factor of ``excess``.
    """

    idle: int = 0
    lowest: float = math.inf
    refuted: float = 0.0
    excess: float = 1.0


@dataclass(frozen=True)
class State:
    """
    Attributes:
        request, purpose: the pass that the solver is waiting for, and why.
        best: the point that the model should hold.
        gap: the absolute suboptimality of ``best``, as far as is known.
        ceiling: the objective at the start, which rounding must not creep above.
        failures: rejected steps since the last accepted one.
        epoch: SVRG epochs done on the present sub-problem.
        exact: the metric comes from the curvature of all rows, not from the cache.
    """

    request: Request
    purpose: Purpose = "repeat"
    status: Status = Status.RUNNING
    passes: int = 0
    best: Iterate | None = None
    baseline: Baseline | None = None
    gap: float = math.inf
    ceiling: float = -math.inf
    failures: int = 0
    epoch: int = 0
    exact: bool = False
    metric: MetricState | None = None
    history: History = History()
    stopping: StoppingState = StoppingState()

    @property
    def incumbent(self) -> Iterate:
        """``best``, once a pass has been made."""
        assert self.best is not None
        return self.best

    @property
    def reference(self) -> Baseline:
        """``baseline``, once a pass has been made."""
        assert self.baseline is not None
        return self.baseline

    @property
    def gain(self) -> float:
        """How far ``best`` lies below the baseline, or 0 while that is unknown."""
        return self.reference.scale(self.incumbent.value)
