"""Leaves a bad starting point in one step."""

from __future__ import annotations

import math

from torch import Tensor

from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Objective
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver.baseline import Baseline
from torch_reuse._solver.geometry import View
from torch_reuse._solver.solver import Iterate


def plain_model(objective: Objective, baseline: Baseline) -> Tensor:
    """The parameters of the bias-only model."""
    assert isinstance(objective, LinearObjective)
    weights = objective.zeros(objective.outputs, objective.width)
    return objective.representable(objective.join(weights, baseline.best))


def better_start(view: View, start: Iterate, baseline: Baseline, penalty: Penalty) -> Tensor | None:
    """A point that the cache rates above ``start``, for the next pass to check."""
    objective = view.cache.objective
    overflowed = not math.isfinite(start.value)

    def rating(point: Tensor) -> float:
        value = view.at(point).value + penalty.value(point)
        return value if math.isfinite(value) else math.inf

    if isinstance(objective, LinearObjective):
        if not (overflowed or start.point.any()):
            return None
        plain = plain_model(objective, baseline)
        return plain if overflowed or rating(plain) < rating(start.point) else None
    # Zero is a saddle point of most networks, so only shrink, and only while that helps hugely.
    point, value = start.point, math.inf if overflowed else rating(start.point)
    for _ in range(20):
        smaller = objective.representable(point / 10)
        lower = rating(smaller)
        if value < math.inf and lower > value - 0.8 * abs(value):
            break
        point, value = smaller, lower
    return None if point is start.point else point
