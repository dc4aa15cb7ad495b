"""exp and log1p as branch-free polynomials, so that loops over them vectorise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from torch_reuse._kernels.jit import OPTIONS, inlined
from torch_reuse._kernels.simd import power_of_two

_LOG2 = math.log(2)
# Taylor coefficients, highest first and in pairs, to float64's resolution on the reduced ranges.
_EXP = tuple((1 / math.factorial(k), 1 / math.factorial(k + 1)) for k in range(12, -1, -2))
_ATANH = tuple((1 / k, 1 / (k + 2)) for k in range(29, 0, -4))
_NARROW_EXP = tuple(np.float32(1 / math.factorial(k)) for k in range(7, -1, -1))
# The log of the least float32 probability kept. Products with it stay clear of the slow denormals.
NARROW_TAIL = -60.0


@inlined
def _polynomial(pairs: tuple[tuple[float, float], ...], x: float) -> float:
    """Horner's rule on the even and the odd terms, which halves the chain of dependencies."""
    (even, odd), square = pairs[0], x * x
    for low, high in pairs[1:]:
        even, odd = even * square + low, odd * square + high
    return even + x * odd


@inlined
def exp(x: float) -> float:
    """The relative error is about (2 + |x|) rounding units."""
    bounded = x if x > -708.0 else -708.0
    bounded = bounded if bounded < 709.0 else 709.0
    twos = np.rint(bounded * (1 / _LOG2))
    value = _polynomial(_EXP, bounded - twos * _LOG2) * power_of_two(twos)
    return x * math.inf if not x < 709.0 else value if x > -708.0 else 0.0


def decay(x: float) -> float:
    """``exp(x)`` for x up to 0, in x's dtype. For compiled code only."""
    raise NotImplementedError


@overload(decay, {"forceinline": True, **OPTIONS}, strict=False)
def _decay(x: Any) -> Any:
    def narrow(x: Any) -> Any:
        tail = np.float32(NARROW_TAIL)
        bounded = x if x > tail else tail
        twos = np.rint(bounded * np.float32(1 / _LOG2))
        reduced, value = bounded - twos * np.float32(_LOG2), _NARROW_EXP[0]
        for coefficient in _NARROW_EXP[1:]:
            value = value * reduced + coefficient
        return value * power_of_two(twos) if x > tail else np.float32(0) if x <= tail else x

    return narrow if x == types.float32 else lambda x: exp(x)


@inlined
def log1p(x: float) -> float:
    """For x from 0 to 1."""
    ratio = x / (2 + x)
    return 2 * ratio * _polynomial(_ATANH, ratio * ratio)


@inlined
def any_log1p(x: float) -> float:
    """For any x from 0 up."""
    twos = np.float64((np.float64(1 + x).view(np.int64) >> 52) - 1023)
    return twos * _LOG2 + log1p(x if twos == 0 else (1 + x) * power_of_two(-twos) - 1)
