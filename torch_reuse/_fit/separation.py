"""Finds the levels whose rows all have targets at one end of their range, as counts of 0 are."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch
from torch_reuse._data.matrices.categorical import Categorical
from torch_reuse._fit.problem import Problem
from torch_reuse._losses.loss import Loss
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._penalties.penalty import Penalty

_FAR = 80.0  # a predictor far down any tail, whose exponential float32 still holds
_NO_SHARE = 1e-6  # of a uniform guess; a class's target below it is rounding


def separated_levels(problem: Problem, penalty: Penalty) -> tuple[list[int], set[int]]:
    """The free columns of one sign whose weight can grow for ever, whatever the others are.

    The reference level of categorical column j counts as column ``width + j``. Also gives all the
    columns that run off with them. Takes a pass, in one process.
    """
    objective = cast(LinearObjective, problem.objective)
    width, outputs, sample = objective.width, objective.outputs, objective.encode(problem.sample)
    categories = sample.inputs.codes.shape[1] if isinstance(sample.inputs, Categorical) else 0
    # The sums of the sizes in rows that resist a fall, a rise, and anything; then of the values.
    sums = objective.zeros(2 * outputs + 2, width + categories)
    members = objective.zeros(categories, width + 1).bool()

    def watch(_: Batch, rows: Batch | None) -> None:
        if rows is None:
            return
        x, resisting = rows.inputs, _resisting(objective.loss, rows, objective.zeros(1, outputs))
        counted = resisting.any(1, keepdim=True)
        marks = torch.cat([resisting, counted, counted], 1).to(sums)
        sums[:-1, :width] += x.absolute_rmatmul(marks[:, :-1])
        sums[-1:, :width] += x.rmatmul(marks[:, -1:])
        if categories:
            sums[:, width:] += marks.T @ (x.codes == width).to(sums)
            members.scatter_(1, x.codes.T.long(), True)

    problem.sweep([], watch)
    (weights, bias), members = objective.split(penalty.free), members[:, :width]
    # A reference level moves alone if the bias moves, and all the other levels the opposite way.
    whole = (weights[:, None] | ~members).all(2) & (bias is not None and bool(bias.all()))
    unresisted = (sums[:-2].view(2, outputs, -1) == 0).any(0) & torch.cat([weights, whole], 1)
    found = unresisted.any(0) & (sums[-2] > 0) & (sums[-1].abs() == sums[-2])
    levels = found.nonzero()[:, 0].tolist()
    followers = members[found[width:]].any(0).nonzero()[:, 0].tolist()
    return sorted(levels, key=lambda level: level < width), {*levels, *followers}


def _resisting(loss: Loss, rows: Batch, zero: Tensor) -> Tensor:
    """For each output, whether a row's loss rises in the end as it falls; then as it rises."""
    z, y, weight = zero.expand(len(rows.targets), -1), rows.targets, rows.weight
    if (form := loss.softmax_form(z, y, weight)) is None:
        low, high = (loss.derivatives(z + end, y, weight).residual for end in (-_FAR, _FAR))
        return torch.cat([low < 0, high > 0], 1)
    guess = form.scale * form.mass / z.shape[1]
    held = guess - loss.derivatives(z, y, weight).residual > _NO_SHARE * guess
    return torch.cat([held, held.sum(1, keepdim=True) > held], 1)
