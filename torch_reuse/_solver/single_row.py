"""One SVRG epoch of single-row steps with tail averaging, as the paper's sub-solver takes them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._data.batch import row_count, take
from torch_reuse._kernels.single_row import single_row_steps
from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._solver.svrg import svrg_steps

_MOST_EXPANDED_VALUES = 1 << 25


class _Steps(NamedTuple):
    order: Tensor
    shares: Tensor  # each cached row's importance weight
    size: float
    pull: float
    tail: int  # how many of the last iterates are averaged


def svrg_epoch(
    cache: Cache, order: Tensor, anchor: Tensor, gradient: Tensor, step: float, pull: float
) -> Tensor:
    """The mean of the iterates over the second half of ``order``.

    ``gradient`` is the sub-problem's at the anchor. ``pull`` is weight decay plus λ.
    """
    assert cache.sequence is not None
    # The cache's weights count a row once for each time it was drawn; a step counts it once.
    shares = cache.scale * len(cache.sequence) / torch.bincount(cache.sequence).double()
    tail, objective = len(order) - len(order) // 2, cache.objective
    x, y = cache.parts[0][:2]
    compiled = (
        isinstance(objective, LinearObjective)
        and (x.strided is not None or cache.rows * objective.width <= _MOST_EXPANDED_VALUES)
        and _kernels.enabled(objective.device)
        and objective.loss.kernel_form(y[:0], None, differences=True) is not None
    )
    run = _compiled_epoch if compiled else _plain_epoch
    return run(cache, anchor, gradient, _Steps(order, shares, step, pull, tail))


def _compiled_epoch(cache: Cache, anchor: Tensor, gradient: Tensor, steps: _Steps) -> Tensor:
    order, shares, step, pull, tail = steps
    objective, (rows,) = cache.objective, cache.parts
    assert isinstance(objective, LinearObjective)
    loss, z = objective.loss, objective.linearise(rows, anchor, None).z
    shares = shares if rows.weight is None else shares * rows.weight
    form = loss.kernel_form(rows.targets, shares, differences=True)
    assert form is not None and form.weights is not None
    of_weights, of_bias = objective.split(gradient)
    joined = of_weights if of_bias is None else torch.cat([of_weights, of_bias[:, None]], 1)
    # A step moves every coordinate anyway, so sparse rows lose little by being dense.
    x = rows.inputs.dense(rows.inputs.arithmetic(False))
    y, weight = (part.double().expand_as(z) for part in (form.targets, form.weights))
    arrays = (array.contiguous().numpy() for array in (x, y, weight, z.double(), order, joined))
    arguments = (*arrays, form.address, form.parameter, step, pull, tail)
    move = torch.from_numpy(single_row_steps(*arguments))
    return anchor + objective.join(move[:, : objective.width], move[:, -1])


def _plain_epoch(cache: Cache, anchor: Tensor, gradient: Tensor, steps: _Steps) -> Tensor:
    order, shares, step, pull, tail = steps
    places = [(part, i) for part in cache.parts for i in range(row_count(part))]
    total = torch.zeros_like(anchor)

    def difference(count: int, point: Tensor) -> Tensor:
        if count > len(order) - tail:
            total.add_(point)
        index = int(order[count])
        part, place = places[index]
        row = Cache(cache.objective, [take(part, slice(place, place + 1))], float(shares[index]))
        return row.at(point).gradient - row.at(anchor).gradient + pull * (point - anchor)

    last = svrg_steps(anchor, gradient, difference, range(len(order)), step)
    return (total + last) / tail
