"""A small softmax's Hessian written out, so that each face of an L1 problem is solved exactly.

The metric's blocks leave out how the classes couple, and on a face they precondition badly.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Objective
from torch_reuse._solver.metric.factors import Cholesky
from torch_reuse._solver.metric.metric import FlatMetric, Metric

_MOST_PARAMETERS = 512  # a factorisation then takes about as long as a product with the cache
_MOST_OPERATIONS = 2e9  # for the cache's Hessian: some tens of milliseconds
# Near separation only the few rows at the classes' borders have curvature.
_ROWS_A_PARAMETER = 100
_SATURATED = 1e-12  # a row with less curvature would add only its rounding
_BLOCK_VALUES = 1 << 18  # stays in the processor's cache


def is_small_softmax(objective: Objective) -> bool:
    linear = isinstance(objective, LinearObjective)
    return linear and objective.loss.shift_invariant and objective.size <= _MOST_PARAMETERS


def affordable_rows(objective: Objective) -> int:
    """The most of which :func:`cache_hessian` should be asked."""
    return int(_MOST_OPERATIONS / objective.size**2)


def wanted_rows(objective: Objective) -> int:
    """How many to cache, for steps that follow their Hessian."""
    wanted = min(_ROWS_A_PARAMETER * objective.size, affordable_rows(objective))
    return wanted if is_small_softmax(objective) else 0


def cache_hessian(local: LocalLoss) -> Tensor:
    """The matrix of ``local.hvp``."""
    cache, objective = local.cache, local.cache.objective
    assert isinstance(objective, LinearObjective)
    x = cache.parts[0].inputs.dense(objective.wide)
    x = x if cache.shift is None else x + cache.shift
    places, of_bias = objective.split(torch.arange(objective.size, device=x.device))
    if of_bias is not None:
        x = torch.cat([x, torch.ones_like(x[:, :1])], 1)
        places = torch.cat([places, of_bias[:, None]], 1)
    # A row's Hessian is its mass times diag(p) - p p', here in full precision: it has to cancel.
    p = local.predictors.to(x).softmax(1)
    mass = local.curvature.sum(1) / (p * (1 - p)).sum(1).clamp(min=_SATURATED)
    roots = mass.sqrt()[:, None] * x
    size, width = objective.size, x.shape[1]
    hessian, blocks = x.new_zeros(size, size), x.new_zeros(size, width)
    for shares, rows in zip(*(t.split(_BLOCK_VALUES // size) for t in (p, roots)), strict=True):
        spread = (shares[:, :, None] * rows[:, None]).flatten(1)
        hessian.addmm_(spread.T, spread, alpha=-1)
        blocks.addmm_(spread.T, rows)
    hessian += torch.block_diag(*blocks.split(width))
    order = places.flatten().argsort()
    return hessian[order][:, order]


class Written(Metric):
    """It only has to ``solve`` once restricted, so nothing is factored until then."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix

    def restricted(self, free: Tensor) -> Metric:
        kept = self._matrix * (free[:, None] & free)
        return FlatMetric(Cholesky(kept, (~free).to(kept.dtype)), free)
