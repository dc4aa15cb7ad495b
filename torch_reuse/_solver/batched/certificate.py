"""A rigorous bound on the gap of one problem whose rows are all at hand."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_reuse._losses.duality import Dual
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.rows import Rows


def dual_bound(rows: Rows, point: Tensor, direction: Tensor, l2: Tensor) -> float:
    """As :class:`Certifier` has it, but without passes.

    The dual values are those after a step along ``direction`` that then levels the bias. The nearer
    that is to Newton's step, the tighter the bound.
    """
    point, direction, l2 = map(rows.per_output, (point, direction, l2))
    z, along = rows.predictors(point).T, rows.moves(direction).T
    dual = Dual.of(rows.objective.loss, z, rows.batch.targets, rows.batch.weight)
    decay, bias = l2[:, -1], point[:, -1] + direction[:, -1]
    for _ in range(tuning.MOST_ROUNDS):
        hessian = rows.scale * dual.hessian()[0] + decay.diag()
        slope = rows.scale * dual.after(along)[0].sum(0) + decay * bias
        step = -torch.linalg.pinv(hessian, hermitian=True) @ slope
        if not dual.saturate(along + step):
            break
    else:
        return math.inf
    values, gap = dual.after(along + step)
    step = step + direction[:, -1]
    gradient = rows.per_output(rows.gradient(values.T)) + l2 * point
    rounding = (
        tuning.LEVEL
        * torch.finfo(z.dtype).eps
        * (rows.scale * values.abs().sum() + slope.abs().sum())
    )
    level = (gradient[:, -1] + decay * step).abs().max() <= rounding
    of_penalty = (gradient[:, :-1].square() / l2[:, :-1]).sum() + decay @ step.square()
    return float(
        (rows.scale * gap + of_penalty / 2).where(level, math.inf).nan_to_num(math.inf, math.inf)
    )
