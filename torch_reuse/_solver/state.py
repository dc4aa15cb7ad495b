"""All that APP remembers between passes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from torch_reuse._data.matrices.gram import Border
from torch_reuse._objective.cache import Cache
from torch_reuse._objective.passes import Evaluation, Grams, Moments
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.baseline import Baseline
from torch_reuse._solver.solver import SolverState
from torch_reuse._solver.steps.lbfgs import Pairs
from torch_reuse._solver.stopping.record import Record

# The requested point is the best one again, a better start, the end of a step, or a certificate's.
Purpose = Literal["repeat", "jump", "step", "certify"]


@dataclass(frozen=True)
class Iterate:
    """A point that a pass has evaluated. ``gradient`` has only the penalty's smooth part.

    ``root``, ``design`` and ``borders`` are those of :class:`SecondOrder`, if they were gathered.
    ``slope`` and ``bound`` are those of :meth:`Penalty.measure`.
    ``far_loss`` and ``far_gradient`` are the share of the far-out rows that the pass set aside.
    """

    point: Tensor
    value: float
    gradient: Tensor
    rounding: float
    moments: Moments | None = None
    root: Tensor | None = None
    design: Tensor | None = None
    slope: float = math.nan
    bound: float | None = None
    grams: Grams | None = None
    borders: tuple[Border, ...] = ()
    far_loss: float = 0.0
    far_gradient: Tensor | None = None

    @staticmethod
    def of(
        point: Tensor, evaluation: Evaluation, penalty: Penalty, far: Cache | None = None
    ) -> Iterate:
        found = evaluation.second_order
        gradient = (evaluation if found is None else found).gradient.addcmul(penalty.l2, point)
        value, slope, bound = penalty.measure(point, gradient)
        rounding = evaluation.rounding + 4 * torch.finfo(point.dtype).eps * value
        roots = (None, None) if found is None else (found.root, found.design)
        value += evaluation.loss
        moments, rest = evaluation.moments, (evaluation.grams, found.borders if found else ())
        whole = Iterate(point, value, gradient, rounding, moments, *roots, slope, bound, *rest)
        if far is None:
            return whole
        local = far.at(point)
        return replace(whole, far_loss=local.value, far_gradient=local.gradient)

    @property
    def modelled_gradient(self) -> Tensor:
        """That of the part which steps take for a parabola: all but kinks and far-out rows."""
        return self.gradient if self.far_gradient is None else self.gradient - self.far_gradient

    def unmodelled_change(self, to: Iterate, penalty: Penalty) -> float:
        """In the other part."""
        return penalty.change(self.point, to.point - self.point) + to.far_loss - self.far_loss

    def change(self, to: Iterate, penalty: Penalty) -> float:
        """In the objective. Where rounding hides it, the mean of the two gradients gives it."""
        rounding = tuning.CLEARLY * (self.rounding + to.rounding)
        if not abs(to.value - self.value) <= rounding < math.inf:
            return to.value - self.value
        mean = (self.modelled_gradient + to.modelled_gradient) / 2
        return float(mean @ (to.point - self.point)) + self.unmodelled_change(to, penalty)

    @property
    def is_finite(self) -> bool:
        spread = 0.0 if self.moments is None else float(self.moments.spread.sum())
        return math.isfinite(self.value + spread + (0 if self.root is None else self.root.sum()))


@dataclass(frozen=True)
class MetricState:
    """
    Attributes:
        built_at: where the metric was last built, ``age`` accepted steps ago.
        inflation: the factor by which the paper's backtracking has raised L and λ.
        weights: of the cache and of the metric in the sub-problem, if further inner steps pay.
        gathers: whether passes gather the metric's blocks. Free memory has a say.
        progress: the relative gap before the pass at ``built_at``.
        rough: the optimum was then so far off that one block for all outputs would do.
    """

    built_at: Iterate
    age: int = 0
    inflation: float = 1.0
    weights: tuple[float, float] | None = None
    gathers: bool = False
    progress: float = 1.0
    rough: bool = False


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
        retry_below: the estimate at which to check it again, after one was refuted.
        stalled_at: the objective when a stall last called for a check.
        bound: the least that a certificate has given.
        sizes: for each coordinate, the size of the terms behind the certificate's step.
        flat: how much of each coordinate lay along directions of no curvature for that step.
        null: combinations of collinear columns, along which the point was moved ``projections``
            times to shorten it.
    """

    idle: int = 0
    lowest: float = math.inf
    retry_below: float = math.inf
    stalled_at: float = math.inf
    bound: float = math.inf
    sizes: Tensor | None = None
    flat: Tensor | None = None
    null: Tensor | None = None
    projections: int = 0


@dataclass(frozen=True)
class State(SolverState):
    """
    Attributes:
        purpose: why the pass is requested.
        best: the point that the model should hold.
        gap: the absolute suboptimality of ``best``, as far as is known.
        ceiling: the objective at the start, which rounding must not creep above.
        failures: rejected steps since the last accepted one.
        epoch: SVRG epochs done on the present sub-problem.
        searched: whether a pass has looked for far-out rows.
        far_gradient: what theirs will be after the planned step, if any are set aside.
        record: how well the gap has been estimated so far.
    """

    purpose: Purpose = "repeat"
    passes: int = 0
    best: Iterate | None = None
    baseline: Baseline | None = None
    gap: float = math.inf
    ceiling: float = -math.inf
    failures: int = 0
    epoch: int = 0
    metric: MetricState | None = None
    history: History = History()
    stopping: StoppingState = StoppingState()
    searched: bool = False
    far_gradient: Tensor | None = None
    record: Record = Record()

    def remembering(self, **changes: Any) -> State:
        """With changes to ``stopping``."""
        return replace(self, stopping=replace(self.stopping, **changes))

    def reaching(self, reach: Tensor | None) -> State:
        """With passes that set aside the rows beyond ``reach``, or none."""
        request = replace(self.request, reach=reach)
        return replace(self, request=request, searched=True, far_gradient=None)

    @property
    def gathered(self) -> Grams | None:
        return None if self.metric is None else self.metric.built_at.grams

    def with_grams(self, grams: Grams | None) -> State:
        if self.metric is None:
            return self
        metric = replace(self.metric, built_at=replace(self.metric.built_at, grams=grams))
        return replace(self, best=replace(self.incumbent, grams=None), metric=metric)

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
