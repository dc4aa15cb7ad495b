"""exp and log1p as branch-free polynomials, so that loops over them vectorise."""

from __future__ import annotations

import math

import numpy as np

from torch_reuse.objectives.cpu.jit import inlined
from torch_reuse.objectives.cpu.simd import power_of_two

_LOG2 = math.log(2)
# Taylor coefficients, highest first, to below float64's resolution on the reduced ranges.
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH = tuple(1 / k for k in range(33, 0, -2))


@inlined
def exp(x: float) -> float:
    """The relative error is about (2 + |x|) rounding units."""
    bounded = x if x > -708.0 else -708.0
    bounded = bounded if bounded < 709.0 else 709.0
    twos = np.rint(bounded * (1 / _LOG2))
    rest, series = bounded - twos * _LOG2, 0.0
    for coefficient in _EXP:
        series = series * rest + coefficient
    value = series * power_of_two(twos) if x > -708.0 else 0.0
    return value if x < 709.0 else x * math.inf


@inlined
def log1p(x: float) -> float:
    """For x from 0 to 1."""
    ratio, series = x / (2 + x), 0.0
    for coefficient in _ATANH:
        series = series * (ratio * ratio) + coefficient
    return 2 * ratio * series
