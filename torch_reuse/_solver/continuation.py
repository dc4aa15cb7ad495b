"""Carries APP's state from one penalty to the next, so that a path builds its metric seldom."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from torch_reuse._objective.objective import Objective
from torch_reuse._objective.passes import Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.solver import Neighbour
from torch_reuse._solver.state import Iterate, State
from torch_reuse.framework._result import Status


def continued(
    neighbour: Neighbour, request: Request, objective: Objective, penalty: Penalty
) -> State | None:
    """The neighbour's best point, metric and baseline under a new penalty, if they can be used."""
    old, before = neighbour.state, neighbour.penalty
    usable = isinstance(old, State) and old.status is Status.CONVERGED and objective.convex
    if not (usable and isinstance(old, State) and old.metric and old.metric.built_at.root is None):
        return None
    best, baseline = old.incumbent, old.reference
    if old.request.precise != request.precise or torch.equal(best.point, request.point):
        return None
    loss, gradient = best.value - before.value(best.point), best.gradient - before.l2 * best.point
    best = Iterate.of(
        best.point, Evaluation(loss, best.rounding, gradient, 1.0, best.moments), penalty
    )
    if baseline.is_fitted and baseline.decay != (decay := float(penalty.l2[-1])):
        anew = {"trial": baseline.best, "value": math.inf, "slack": math.inf, "settled": False}
        baseline = replace(baseline, decay=decay, **anew)  # type: ignore[arg-type]
    metric = replace(old.metric, progress=min(old.metric.progress, tuning.NEIGHBOURS_GAP))
    return State(
        replace(old.request, point=request.point, newton=None),
        passes=1,
        best=best,
        baseline=baseline,
        gap=tuning.NEIGHBOURS_GAP * old.gain,
        ceiling=best.value,
        metric=metric,
    )
