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

import numpy as np
import torch
from numba import carray, types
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

    address: int  # of the compiled formula
    parameter: float
    targets: Tensor
    weights: Tensor | None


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
    function = CFunc(block, (_ARGUMENTS, types.void), {}, dict(_OPTIONS))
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


def _softmax(classes: int, rows: int, _: float, logits: Any, labels: Any, out: Any) -> None:
    """The first output holds each row's label, and gets its loss."""
    simd.prefer_wide()
    z, terms = carray(logits, (classes, rows)), carray(out, (3, classes, rows))
    top, ties, rest, r, h = terms[2, 0], terms[2, 1], terms[0, 1], terms[1], terms[2]
    for i in range(rows):
        top[i], ties[i], rest[i] = z[0, i], -1.0, 0.0
    for k in range(1, classes):
        for i in range(rows):
            top[i] = z[k, i] if z[k, i] > top[i] else top[i]
    # The largest term is 1. Summing the rest apart keeps 1 - p accurate where p is nearly 1.
    for k in range(classes):
        for i in range(rows):
            r[k, i] = term = elementary.exp(z[k, i] - top[i])
            ties[i] += 1.0 if term == 1 else 0.0
            rest[i] += 0.0 if term == 1 else term
    for i in range(rows):
        rest[i] += ties[i]
        out[i] = math.log1p(rest[i]) + (top[i] - z[np.intp(labels[i]), i])
    for k in range(classes):
        for i in range(rows):
            scale = 1 / (1 + rest[i])
            p, others = r[k, i] * scale, (rest[i] + (1 - r[k, i])) * scale
            r[k, i], h[k, i] = -others if labels[i] == k else p, p * others
    for i in range(rows):
        rest[i] = 0.0


@cache
def softmax() -> Any:
    return _compile(_softmax, _softmax)


def evaluate(formula: Callable[..., Any], parameter: float, z: Tensor, y: Tensor) -> Tensor:
    """A pointwise formula's three results, stacked."""
    function, out = pointwise(formula).ctypes, z.new_empty((3, *z.shape), dtype=torch.float64)
    arrays = [part.detach().double().contiguous().numpy() for part in (z, y.expand_as(z), out)]
    function(1, z.numel(), parameter, *(a.ctypes.data_as(function.argtypes[-1]) for a in arrays))
    return out
