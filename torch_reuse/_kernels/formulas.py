"""Compiles a loss's formula, so that one fused pass and one SVRG kernel serve every loss.

A formula is written once, with ``exp``, ``log1p`` and ``where`` from here, and works both on
tensors and on scalars in compiled code. Compiled, it is a C function of a block in float64:
``(outputs, rows, parameter, z, y, out)``. ``z`` and ``y`` have shape (outputs, rows), and ``out``
gets the losses, the residuals and the curvatures, each of that shape.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from numba import types
from numba.core.ccallback import CFunc
from numba.extending import overload, register_jitable
from torch import Tensor

from torch_reuse._kernels import elementary, simd
from torch_reuse._kernels.jit import keep_on_disk

# No "reassoc": the order of a formula's operations keeps it accurate and finite.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}
_INLINE = {"forceinline": True, **_OPTIONS}
_ARGUMENTS = (types.intp, types.intp, types.float64, *[types.CPointer(types.float64)] * 3)

subformula = register_jitable(**_INLINE)  # marks a function that formulas call


class KernelForm(NamedTuple):
    """A loss on some rows, as kernels take it. One column of weights serves every output."""

    address: int | None  # of the compiled formula; None for cross-entropy with class labels
    parameter: float
    targets: Tensor
    weights: Any  # a tensor, or None


def exp(x: Any) -> Any:
    return torch.exp(x)


def log1p(x: Any) -> Any:
    """For x from 0 to 1."""
    return torch.log1p(x)


def where(condition: Any, x: Any, y: Any) -> Any:
    return torch.where(condition, x, y)


overload(exp, _INLINE)(lambda x: lambda x: elementary.exp(x))
overload(log1p, _INLINE)(lambda x: lambda x: elementary.log1p(x))
overload(where, _INLINE)(lambda condition, x, y: lambda condition, x, y: x if condition else y)


def _compile(block: Any, inlines: Any) -> Any:
    function = CFunc(block, (_ARGUMENTS, types.void), {}, {"_nrt": False, **_OPTIONS})
    if inlines.__module__.startswith("torch_reuse."):  # what other code inlines is unknown
        keep_on_disk(function, block, inlines)
    function.compile()
    return function


@cache
def pointwise(formula: Callable[..., Any]) -> Any:
    """``formula(z, y, parameter)`` gives one element's loss, residual and curvature."""
    subformula(formula)

    def block(outputs: int, rows: int, parameter: float, z: Any, y: Any, out: Any) -> None:
        simd.prefer_wide()
        size = outputs * rows
        for i in range(size):
            out[i], out[size + i], out[2 * size + i] = formula(z[i], y[i], parameter)

    block.__qualname__ = formula.__qualname__  # names its machine code and its file
    return _compile(block, formula)


def _probabilities(classes: int, rows: int, _: float, z: Any, y: Any, out: Any) -> None:
    top, total = z[0], 0.0
    for k in range(classes):
        top = max(top, z[k])
    for k in range(classes):
        out[classes + k] = math.exp(z[k] - top)
        total += out[classes + k]
    for k in range(classes):
        out[classes + k] /= total


@cache
def probabilities() -> Any:
    """For one row: its softmax as the residual, which is right up to a constant."""
    return _compile(_probabilities, _probabilities)


def evaluate(formula: Callable[..., Any], parameter: float, z: Tensor, y: Tensor) -> Tensor:
    """A pointwise formula's three results, stacked."""
    function, out = pointwise(formula).ctypes, z.new_empty((3, *z.shape), dtype=torch.float64)
    arrays = [part.detach().double().contiguous().numpy() for part in (z, y.expand_as(z), out)]
    function(1, z.numel(), parameter, *(a.ctypes.data_as(function.argtypes[-1]) for a in arrays))
    return out
