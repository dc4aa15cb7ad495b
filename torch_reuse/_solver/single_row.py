"""The paper's inner solver: SVRG epochs of single-row steps, with tail averaging."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._data.batch import row_count, take
from torch_reuse._kernels.single_row import single_row_steps
from torch_reuse._objective.cache import Cache, LocalLoss
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._solver.svrg import SVRG, SubProblem

EPOCHS = 2
STEPS_PER_CONDITION = 4  # an epoch has this many steps for each unit of L / λ
_REWEIGHTED_LAPS = 3  # enough to all but minimise the cache's model of the sub-problem
_MOST_EXPANDED_VALUES = 1 << 25


@dataclass(frozen=True)
class SingleRows(SVRG):
    """Each epoch takes its share of the cache's index sequence, and averages its second half."""

    step_size: float
    reweighted: bool
    epochs = EPOCHS

    def epoch(self, problem: SubProblem, gradient: Tensor) -> Tensor:
        cache = problem.view.cache
        assert cache.sequence is not None
        order = cache.sequence.tensor_split(self.epochs)[problem.epoch]
        order = cache.sequence.repeat(_REWEIGHTED_LAPS) if self.reweighted else order
        # The cache's weights count a row once for each time it was drawn; a step counts it once.
        shares = cache.scale * len(cache.sequence) / torch.bincount(cache.sequence).double()
        move = _compiled_epoch(problem, gradient, order, shares, self.step_size)
        if move is not None:
            return move
        places = [(part, i) for part in cache.parts for i in range(row_count(part))]

        def row(index: int) -> LocalLoss:
            part, place = places[index]
            rows = [take(part, slice(place, place + 1))]
            return Cache(cache.objective, rows, float(shares[index])).at(problem.anchor)

        rows = map(row, order.tolist())
        return self.steps(problem, gradient, rows, self.step_size, len(order) // 2)


def _compiled_epoch(
    problem: SubProblem, gradient: Tensor, order: Tensor, shares: Tensor, step_size: float
) -> Tensor | None:
    """The same steps in a kernel, if there is one for these rows."""
    objective, rows = problem.view.cache.objective, problem.view.cache.parts[0]
    if not (isinstance(objective, LinearObjective) and _kernels.enabled(objective.device)):
        return None
    shares = shares if rows.weight is None else shares * rows.weight
    form, x = objective.loss.kernel_form(rows.targets, shares, differences=True), rows.inputs
    if form is None or (x.strided is None and len(x) * objective.width > _MOST_EXPANDED_VALUES):
        return None
    assert form.weights is not None
    z = objective.linearise(rows, problem.anchor, None).z.double()
    of_weights, of_bias = objective.split(gradient)
    joined = of_weights if of_bias is None else torch.cat([of_weights, of_bias[:, None]], 1)
    y, weight = (part.double().expand_as(z) for part in (form.targets, form.weights))
    # A step moves every coordinate anyway, so sparse rows lose little by being dense.
    tensors = x.dense(x.arithmetic(False)), y, weight, z, order, joined
    arrays = (tensor.contiguous().numpy() for tensor in tensors)
    convexity, tail = float(problem.penalty.l2[0]) + problem.prox, len(order) - len(order) // 2
    move = single_row_steps(*arrays, form.address, form.parameter, step_size, convexity, tail)
    return objective.join(*map(torch.from_numpy, (move[:, : objective.width], move[:, -1])))
