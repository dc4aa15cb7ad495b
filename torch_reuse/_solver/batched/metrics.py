"""The metrics that all the rows can give: a diagonal, a block an output, or the whole Hessian."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import Moments
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.eigenbasis import Eigenbasis, eigenbasis_cost
from torch_reuse._solver.batched.rows import Rows, Terms
from torch_reuse._solver.metric.curvature import thinned_gram, with_floor
from torch_reuse._solver.metric.factors import Cholesky
from torch_reuse._solver.metric.metric import EVERY_OUTPUT, Group, LinearMetric
from torch_reuse._solver.metric.mixtures import MixtureMetric, slow_mixtures


def costs(objective: LinearObjective, rows: int, problems: int) -> dict[str, float]:
    """Of building each form of metric, in steps."""
    width, each = (
        objective.width,
        objective.outputs // objective.loss.independent_sets(objective.outputs),
    )
    outputs, size = problems * each, each * (width + 1)
    step = rows * outputs * (4 * width + tuning.ELEMENT_COST) + tuning.BLOCK_OVERHEAD
    block = (rows * tuning.THINNED + 4 * width) * width**2 + tuning.BLOCK_OVERHEAD
    fits = 8 * outputs * width**2 <= tuning.METRIC_BYTES and width <= rows
    found = {
        "hessian": problems * (4 * rows + size) * size**2,
        "blocks": outputs * block if fits else math.inf,
        "eigenbasis": eigenbasis_cost(rows, width),
    }
    return {form: cost / step for form, cost in found.items()}


def moments_of(rows: Rows, curvature: Tensor) -> tuple[Moments, Tensor]:
    """Without the spreads. Also gives the means of the shifted columns."""
    columns, total = rows.correlations(curvature)
    total = with_floor(total, rows.objective) + tuning.VANISHED
    centre = columns / total
    mean = centre if rows.shift is None else centre + rows.shift
    return Moments(total[:, 0], mean, torch.zeros_like(mean)), centre


def in_eigenbasis(basis: Eigenbasis, rows: Rows, at: Terms) -> tuple[Moments, Tensor]:
    """With each output's spreads along the axes."""
    moments, centre = moments_of(rows, at.curvature)
    return moments, rows.scale * basis.spreads(
        at.curvature, moments.total[:, None] / rows.scale, centre
    )


class Grams(NamedTuple):
    """One matrix an output, then one for each mixture of a softmax's classes."""

    matrices: Tensor
    mixtures: Tensor
    extended: Moments


def grams_of(rows: Rows, at: Terms) -> Grams:
    objective, curvature = rows.objective, at.curvature
    softmax = objective.loss.softmax_form(at.z.T, *rows.batch[1:3])
    mixtures = slow_mixtures(objective, softmax)[0]
    if softmax is not None and len(mixtures):
        curvature = torch.cat([curvature, softmax.hessian().along(mixtures).clamp(min=0)])
    moments, centres = moments_of(rows, curvature)
    weights, dtype = rows.scale * curvature.to(objective.wide), rows.x.dtype
    # Near separation a few rows hold most of the curvature, and light ones span the rest.
    exact = int(tuning.EXACT_ROWS * objective.width)
    pairs = zip(weights, centres, strict=True)
    matrices = [thinned_gram(rows.x, *pair, dtype, exact) for pair in pairs]
    return Grams(torch.stack(matrices), mixtures, moments)


def blocks(objective: LinearObjective, grams: Grams, l2: Tensor) -> LinearMetric:
    """``l2`` has one row an output."""
    l2 = torch.cat([l2, grams.mixtures.square() @ l2])
    least = tuning.LEAST_PROX[grams.matrices.dtype == l2.dtype] * grams.matrices.diagonal(0, 1, 2)
    block = Cholesky(grams.matrices, l2[:, : objective.width] + least)
    on_bias = l2[:, -1:] if objective.has_bias and l2[:, -1].any() else 0.0
    arguments = objective, [Group(EVERY_OUTPUT, block)], grams.extended, on_bias
    return (
        MixtureMetric(grams.mixtures, *arguments)
        if len(grams.mixtures)
        else LinearMetric(*arguments)
    )


def whole_hessian(rows: Rows, at: Terms, l2: Tensor) -> Callable[[Tensor], Tensor]:
    """With it a step is Newton's."""
    x, loss = rows.design, rows.objective.loss
    if softmax := loss.softmax_form(at.z.T.to(x.dtype), *rows.batch[1:3]):
        hessian = softmax.hessian().of_weights(x)[None]
    else:
        hessian = (x.T * at.curvature[:, None]) @ x
    diagonal = hessian.mul_(rows.scale).diagonal(0, 1, 2)
    diagonal.mul_(1 + tuning.LEAST_PROX[True]).add_(l2.view_as(diagonal))
    if rows.objective.has_bias:
        of_bias = diagonal[:, x.shape[1] - 1 :: x.shape[1]]
        of_bias.copy_(with_floor(of_bias, rows.objective) + tuning.VANISHED)
    factor = torch.linalg.cholesky_ex(hessian).L

    def solve(vectors: Tensor) -> Tensor:
        step = torch.cholesky_solve(vectors[:, :, None], factor)
        return loss.without_shift(rows.per_output(step), 0).view_as(vectors)

    return solve
