"""The sub-solver: what the cache can add to a pass.

Its model of the objective is SVRG's: the exact gradient at the anchor, plus the change in the
cached rows' gradient since the anchor.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._solver.krylov import Operator
from torch_reuse._solver.metric import Metric
from torch_reuse._solver.svrg import svrg_steps

_LONGEST = 2.0
_NEARLY_LINEAR = 0.3
_MOST_BATCHES = 4

# Shares of the cache's own curvature and of the metric.
Blend = tuple[float, float]


def blended(local: LocalLoss, metric: Metric, l2: Tensor, blend: Blend) -> Operator:
    """The sub-problem's curvature: the cache's, plus a proximal term in the metric."""
    of_cache, of_metric = blend
    return lambda v: of_cache * (local.hvp(v) + l2 * v) + of_metric * metric.multiply(v)


def choose_blend(
    local: LocalLoss, metric: Metric, l2: Tensor, step: Tensor, change: Tensor
) -> Blend | None:
    """The blend that best explains the last change of gradient; None if the metric alone does.

    Further inner steps follow the cache more closely, sampling error included. They pay only when
    the cache has just predicted the full data clearly better than the metric did.
    """
    cached, modelled = local.hvp(step) + l2 * step, metric.multiply(step)
    solved = metric.solve(cached)
    cc, cm, mm = float(cached @ solved), float(cached @ step), float(modelled @ step)
    cy, my, yy = float(change @ solved), float(change @ step), float(change @ metric.solve(change))
    determinant = cc * mm - cm**2
    if not determinant > 1e-6 * cc * mm > 0:
        return None
    of_cache, of_metric = (cy * mm - my * cm) / determinant, (my * cc - cy * cm) / determinant
    unexplained = yy - of_cache * cy - of_metric * my
    if of_cache <= 0 or unexplained > 0.35 * (yy - my**2 / mm):
        return None
    # What is left unexplained measures the sampling error, which the proximal term must cover.
    return min(of_cache, 2.0), max(of_metric, max(unexplained / yy, 1e-6) * my / mm)


def minibatch_solve(
    local: LocalLoss, metric: Metric, l2: Tensor, gradient: Tensor, steps: int
) -> Tensor:
    """Classical SVRG steps over mini-batches of the cache, following the loss's non-linearity.

    Returns the step, negated. The sub-problem weighs the cache and the proximal term equally.
    """
    cache, anchor = local.cache, local.point
    count = min(_MOST_BATCHES, max(map(len, (part.targets for part in cache.parts))))
    batches = [cache.every(count, first).at(anchor) for first in range(count)]
    first = metric.solve(gradient)
    probe, smoothness = first, 1.0
    for batch in batches:  # a few power iterations find the largest safe step size
        pushed = metric.solve(blended(batch, metric, l2, (0.5, 0.5))(probe))
        smoothness = max(smoothness, float(pushed.norm() / probe.norm()))
        probe = pushed

    def difference(batch: LocalLoss, point: Tensor) -> Tensor:
        moved = point - anchor
        bent = batch.cache.at(point).gradient - batch.gradient
        return (bent + l2 * moved + metric.multiply(moved)) / 2

    order = [batches[step % count] for step in range(steps)]
    solved = anchor - svrg_steps(anchor, gradient, difference, order, 1 / smoothness, metric.solve)
    return solved if 0 < float(solved @ gradient) < math.inf else first


def step_length(local: LocalLoss, direction: Tensor, descent: float, calibrated: bool) -> float:
    """How far to go along a direction of planned length 1, along which the slope is ``-descent``.

    The cache supplies the loss's departure from a parabola. The parabola itself comes from the
    plan if that is ``calibrated``, since the plan has seen the full data's curvature.
    """
    moves = local.jvp(direction)
    if calibrated and float(moves.abs().max()) < _NEARLY_LINEAR:
        return 1.0
    shown = local.cache.scale * float((local.loss_hvp(moves) * moves).sum())
    unseen = max(descent - shown, 0.0)
    share = descent / shown if calibrated and shown > descent else 1.0
    short, long, length = 0.0, math.inf, 1.0
    for _ in range(60):
        grown = unseen * length + share * local.slope(moves, length)
        error = math.log(max(grown / descent, 1e-3)) if math.isfinite(grown) else math.inf
        if abs(error) < 0.1:
            break
        short, long = (length, long) if error < 0 else (short, length)
        if short >= _LONGEST or long < 1.1 * short:
            return short
        length = min(length * math.exp(-max(min(error, 2.0), -1.0)), _LONGEST)
        if not short < length < long:
            length = math.sqrt(short * long)
    return length


def shortened(descent: float, rise: float, ascent: float, least: float) -> float:
    """The fraction of a failed step to try next, from the slopes at its ends and the rise between.

    A parabola suits mild failures, but overreacts to steeper growth, hence ``least`` and the fit of
    an exponential. Where the loss grows linearly both shorten too little, and the crossing of the
    two tangents is the better guide.
    """
    if not (descent > 0 and rise > 0 and ascent > 0 and math.isfinite(rise + ascent)):
        return least
    parabola = descent / (2 * (rise + descent))
    exponential = 1 - math.log1p(ascent / descent) * (rise + descent) / (ascent + descent)
    crossing = (ascent - rise) / (ascent + descent)
    return min(max(parabola, min(exponential, 0.5), least), max(crossing, 1e-8))


def drift(now: LocalLoss, then: LocalLoss) -> float:
    """How much the cached rows' curvature has changed, relative to its size."""
    change, size = (now.curvature - then.curvature).abs().sum(), now.curvature.sum()
    return float(torch.where(change == 0, 0, change / size).nan_to_num(math.inf))
