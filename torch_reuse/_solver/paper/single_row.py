"""SVRG steps on single rows, where a CPU kernel can take them."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._kernels.single_row import single_row_steps
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._solver import tuning
from torch_reuse._solver.paper.batches import draw_weights
from torch_reuse._solver.sub_problem import SubProblem


def compiled_epoch(
    problem: SubProblem, gradient: Tensor, order: Tensor, step_size: float
) -> Tensor | None:
    """The mean move over the second half of the steps, or None if no kernel fits the problem."""
    cache, penalty = problem.view.cache, problem.penalty
    objective, rows = cache.objective, cache.parts[0]
    if not (isinstance(objective, LinearObjective) and _kernels.enabled(objective.device)):
        return None
    x = rows.inputs
    too_wide = x.strided is None and len(x) * objective.width > tuning.MOST_EXPANDED_VALUES
    if too_wide or not (penalty.smooth or penalty.l1 is not None):
        return None
    weight = draw_weights(cache) if rows.weight is None else draw_weights(cache) * rows.weight
    form = objective.loss.kernel_form(rows.targets, weight, differences=True)
    if form is None:
        return None
    assert form.weights is not None
    z = objective.linearise(rows, problem.anchor, None).z.double()
    y, weight = (part.double().expand_as(z) for part in (form.targets, form.weights))
    l1 = torch.zeros_like(gradient) if penalty.l1 is None else penalty.l1
    vectors = map(objective.by_output, (problem.anchor, gradient, penalty.l2 + problem.prox, l1))
    # A step moves every coordinate anyway, so sparse rows lose little by being dense.
    tensors = x.dense(x.arithmetic(False)), y, weight, z, order, *vectors
    arrays = (tensor.contiguous().numpy() for tensor in tensors)
    tail = len(order) - len(order) // 2
    move = single_row_steps(*arrays, form.address, form.parameter, step_size, tail)
    return objective.from_outputs(torch.from_numpy(move))
