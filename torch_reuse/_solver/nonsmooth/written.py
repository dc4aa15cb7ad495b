"""A small softmax's Hessian as an explicit matrix, which solves each face of an L1 problem.

The metric's blocks leave out how the classes couple, and on a face they precondition badly.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.objective import Objective
from torch_reuse._solver import tuning


def is_small_softmax(objective: Objective) -> bool:
    softmax = objective.convex and objective.loss.couples
    return softmax and objective.size <= tuning.MOST_WRITTEN_PARAMETERS


def affordable_rows(objective: Objective) -> int:
    """The most of which :func:`cache_hessian` should be asked."""
    return int(tuning.MOST_WRITTEN_OPERATIONS / objective.size**2)


def wanted_rows(objective: Objective) -> int:
    """How many to cache, for steps that follow their Hessian."""
    wanted = min(tuning.ROWS_A_PARAMETER * objective.size, affordable_rows(objective))
    return wanted if is_small_softmax(objective) else 0


def cache_hessian(local: LocalLoss) -> Tensor:
    """The matrix of ``local.hvp``."""
    cache, objective = local.cache, local.cache.linear
    x = cache.features.dense(objective.wide)
    x = x if cache.shift is None else x + cache.shift
    x = torch.cat([x, torch.ones_like(x[:, :1])], 1) if objective.has_bias else x
    softmax = local.softmax_form(objective.wide)  # in full precision: its entries have to cancel
    assert softmax is not None
    order = objective.by_output(torch.arange(objective.size, device=x.device)).flatten().argsort()
    return cache.scale * softmax.hessian().of_weights(x)[order][:, order]
