"""A rigorous bound on the gap of one problem whose rows are all at hand."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_reuse._losses.duality import Dual
from torch_reuse._losses.softmax_hessian import laplacian
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.rows import Rows, Terms
from torch_reuse._solver.metric.curvature import with_floor
from torch_reuse._solver.metric.factors import Cholesky
from torch_reuse._solver.stopping.certificate import penalty_gap


def dual_bound(
    rows: Rows, z: Tensor, point: Tensor, step: Tensor, penalty: Penalty, budget: float = math.inf
) -> float:
    """As :class:`Certifier` has it, but without passes. ``z`` has the point's predictors.

    The dual values are those after the step, with the bias then levelled. The nearer that is to
    Newton's step, the tighter the bound.
    """
    along, rounding = rows.moves(step).T, torch.zeros_like(step)
    dual = Dual.of(rows.objective.loss, z.T, rows.batch.targets, rows.batch.weight)
    decay, bias = (rows.per_output(part)[:, -1] for part in (penalty.l2, point + step))
    level = slope = torch.zeros_like(bias)
    for _ in range(tuning.MOST_ROUNDS):
        if rows.objective.has_bias:
            hessian = rows.scale * dual.hessian()[0] + decay.diag()
            slope = rows.scale * dual.values(along).sum(0) + decay * bias
            level = -torch.linalg.pinv(hessian, hermitian=True) @ slope
        if not dual.saturate(along + level):
            break
    else:
        return math.inf
    values, gap = dual.after(along + level)
    step = step.clone()
    if rows.objective.has_bias:
        sizes = rows.scale * values.abs().sum() + slope.abs().sum()
        rows.per_output(step)[:, -1] += level
        rows.per_output(rounding)[:, -1] = tuning.LEVEL * torch.finfo(z.dtype).eps * sizes
    of_penalty = penalty_gap(penalty, point, step, rows.gradient(values.T)[0], rounding, budget)
    bound = rows.scale * float(gap) + of_penalty
    return math.inf if math.isnan(bound) else max(bound, 0.0)


def levelled_gaps(rows: Rows, at: Terms, gradients: Tensor, l2: Tensor) -> Tensor:
    """Weight decay's bound on each problem's gap, after Newton's step in the biases alone.

    It is :func:`dual_bound` for no step, with the loss taken as quadratic in the biases.
    """
    objective, (gradients, l2) = rows.objective, map(rows.per_output, (gradients, l2))
    sides, slopes = rows.batch[1:3], gradients[:, -1]
    own = rows.scale * at.curvature.sum(1, dtype=l2.dtype)
    diagonal = with_floor(own, objective) + l2[:, -1] + tuning.VANISHED
    softmax = objective.loss.softmax_form(at.z.T, *sides)
    hessian = softmax and softmax.hessian()
    if hessian and objective.outputs <= tuning.FEW_CLASSES:
        matrix = laplacian(rows.scale * hessian.confusions().to(l2.dtype))
        steps = -Cholesky(matrix, diagonal - own + tuning.LEAST_SPREAD * own).solve(slopes)
    else:
        steps = -slopes / diagonal
    moves = steps.to(at.z.dtype)[:, None].expand_as(at.z)
    changes = hessian.multiplier()(moves.T).T if hessian else at.curvature * moves
    weights = (gradients + rows.per_output(rows.gradient(changes)))[:, :-1]
    return rows.per_problem(vecdot(weights, weights / l2[:, :-1]) / 2 - slopes * steps)
