"""Each built-in loss with its first two derivatives, written once for torch and for numba.

Every formula maps a predictor ``z``, a target ``y`` and one shape parameter to the loss, the
residual and the curvature. They work on tensors, and on scalars inside compiled kernels.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from numba.extending import overload, register_jitable

from torch_reuse._kernels import elementary
from torch_reuse._kernels.jit import OPTIONS

SQUARED, LOGISTIC, POISSON, GAMMA, TWEEDIE, NEGATIVE_BINOMIAL, HUBER, SQUARED_HINGE = range(8)
SOFTMAX = -1  # not pointwise, but the kernels know it

# exp(-60) is far below any resolution, yet products with it stay clear of slow denormals.
TAIL = -60.0


def tweedie_kind(power: float) -> int:
    return {1.0: POISSON, 2.0: GAMMA}.get(power, TWEEDIE)


def exp(x: Any) -> Any:
    return torch.exp(x)


def log1p(x: Any) -> Any:
    return torch.log1p(x)


def where(condition: Any, x: Any, y: Any) -> Any:
    return torch.where(condition, x, y)


_INLINE = {"forceinline": True, **OPTIONS}
overload(exp, _INLINE)(lambda x: lambda x: elementary.exp(x))
overload(log1p, _INLINE)(lambda x: lambda x: elementary.log1p(x))
overload(where, _INLINE)(lambda condition, x, y: lambda condition, x, y: x if condition else y)


@register_jitable(**_INLINE)
def logistic(z: Any, y: Any) -> tuple[Any, Any, Any]:
    positive = z > 0
    below = where(positive, -z, z)
    odds = exp(where(below < TAIL, TAIL, below))
    rarer = odds / (1 + odds)
    # Working with the rarer outcome keeps both tails accurate.
    linear = where(positive, 1 - y, -y)
    return log1p(odds) + linear * z, linear + where(positive, -rarer, rarer), rarer * (1 - rarer)


@register_jitable(**_INLINE)
def poisson(z: Any, y: Any) -> tuple[Any, Any, Any]:
    mean = exp(z)
    return mean - y * z, mean - y, mean


@register_jitable(**OPTIONS)
def terms(kind: int, z: Any, y: Any, shape: float) -> tuple[Any, Any, Any]:
    if kind == SQUARED:
        error = z - y
        return error * error, 2 * error, 0 * error + 2
    if kind == LOGISTIC:
        return logistic(z, y)
    if kind == POISSON:
        return poisson(z, y)
    if kind == GAMMA:
        ratio = y * exp(-z)
        return ratio + z, 1 - ratio, ratio
    if kind == TWEEDIE:
        observed, expected = y * exp((1 - shape) * z), exp((2 - shape) * z)
        curvature = (shape - 1) * observed + (2 - shape) * expected
        loss = observed / (shape - 1) + expected / (2 - shape)
        return loss, expected - observed, where(curvature < 0, 0.0, curvature)
    if kind == NEGATIVE_BINOMIAL:
        # A logistic loss in z + log(dispersion), with y + 1/dispersion trials.
        trials = y + 1 / shape
        loss, residual, curvature = logistic(z + math.log(shape), y / trials)
        return trials * loss + y * math.log(shape), trials * residual, trials * curvature
    if kind == HUBER:
        error = z - y
        clipped = where(error > shape, shape, where(error < -shape, -shape, error))
        # The true curvature is 0 outside the threshold; a fast decay keeps the metric invertible.
        share = shape / where(abs(error) > shape, abs(error), shape)
        return clipped * (error - clipped / 2), clipped, share * share
    sign = where(y > 0, 1.0, -1.0)
    slack = 1 - sign * z
    slack = where(slack < 0, 0.0, slack)
    return slack * slack, -2 * sign * slack, where(slack > 0, 0 * slack + 2, 0.0)
