"""Step lengths: from the cache before a pass, and from the pass after a rejected step."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._solver import tuning


def on_cache(local: LocalLoss, direction: Tensor, descent: float, calibrated: bool) -> float:
    """How far to go along a step of planned length 1, along which the slope is ``-descent``.

    The cache supplies the loss's departure from a parabola. The parabola itself comes from the
    step if that is ``calibrated``, since it has then seen the full data's curvature.
    """
    moves = local.jvp(direction)
    measures = moves.abs().max(), local.cache.scale * (local.loss_hvp(moves) * moves).sum()
    furthest, shown = torch.stack(measures).tolist()
    if calibrated and furthest < tuning.NEARLY_LINEAR:
        return 1.0
    unseen = max(descent - shown, 0.0)
    share = descent / shown if calibrated and shown > descent else 1.0
    short, long, length = 0.0, math.inf, 1.0
    for _ in range(tuning.MOST_TRIALS):
        grown = unseen * length + share * local.slope(moves, length)
        # The logarithm of the slope's growth over what is wanted, limited to tame the next trial.
        error = math.log(min(max(grown / descent, 1 / math.e), math.e**2)) if grown == grown else 2
        if abs(error) < tuning.LENGTH_ACCURACY:
            break
        short, long = (length, long) if error < 0 else (short, length)
        if short >= tuning.LONGEST_STEP or long < (1 + tuning.LENGTH_ACCURACY) * short:
            return short
        length = min(length * math.exp(-error), tuning.LONGEST_STEP)
        if not short < length < long:
            length = math.sqrt(short * long)
    return length


def past_kink(descent: float, rise: float, ascent: float) -> float | None:
    """The best fraction of a failed step, if the loss is straight up to a kink and then a parabola.

    A far-out row makes such a wall. Only a point just past the kink shows the solver its curvature.
    """
    beyond = 2 * (rise + descent) / (ascent + descent) if descent > 0 and ascent > 0 else 1.0
    if not 0 < beyond < 1 - tuning.SHORTEST_STEP:
        return None
    return 1 - beyond + beyond * descent / (ascent + descent)


def backtrack(descent: float, rise: float, ascent: float, failures: int) -> float:
    """The fraction of a failed step to try next, from the slopes at its ends and the rise between.

    A parabola suits mild failures, but overreacts to steeper growth, hence a floor and the fit of
    an exponential. Where the loss grows linearly both shorten too little, and the crossing of the
    two tangents is the better guide.
    """
    least = tuning.BACKTRACK ** (1 + failures // tuning.FAILURES_A_DECADE)
    # Only a loss that is not convex has less slope than rise, and then its tangents say nothing.
    if not (descent > 0 and 0 < rise < ascent and math.isfinite(rise + ascent)):
        return least
    parabola = descent / (2 * (rise + descent))
    exponential = 1 - math.log1p(ascent / descent) * (rise + descent) / (ascent + descent)
    crossing = (ascent - rise) / (ascent + descent)
    return min(max(parabola, min(exponential, 0.5), least), max(crossing, tuning.SHORTEST_STEP))
