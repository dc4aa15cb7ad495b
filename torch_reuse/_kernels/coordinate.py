"""Coordinate descent on a quadratic under L1 and bounds."""

from __future__ import annotations

from typing import Any

from torch_reuse._kernels.jit import compiled


@compiled
def descend(hessian: Any, l1: Any, lower: Any, upper: Any, w: Any, slope: Any, sweeps: int) -> None:
    """Move ``w`` in place. ``slope`` is minus the quadratic's gradient, and is kept so."""
    for _ in range(sweeps):
        for j in range(len(w)):
            pull = slope[j] + hessian[j, j] * w[j]
            excess = abs(pull) - l1[j]
            new = (excess if pull > 0 else -excess) / hessian[j, j] if excess > 0 else 0.0
            new = min(max(new, lower[j]), upper[j])
            change, w[j] = new - w[j], new
            if change != 0:
                for i in range(len(w)):
                    slope[i] -= change * hessian[j, i]


@compiled
def descend_low_rank(
    point: Any,
    moved: Any,
    gradient: Any,
    diagonal: Any,
    factor: Any,
    signs: Any,
    pivots: Any,
    l1: Any,
    lower: Any,
    upper: Any,
    sweeps: int,
    negligible: float,
) -> float:
    """Move ``point`` in place until a sweep adds a ``negligible`` share to the fall it returns.

    The matrix is ``diag(diagonal) + factor @ diag(signs) @ factor.T``, with ``pivots`` on its
    diagonal. The quadratic's gradient is kept as ``gradient + factor @ moved``.
    """
    gain = 0.0
    for _ in range(sweeps):
        before = gain
        for j in range(len(point)):
            slope, old = gradient[j], point[j]
            for k in range(len(moved)):
                slope += factor[j, k] * moved[k]
            target, limit = old - slope / pivots[j], l1[j] / pivots[j]
            new = min(max(target - min(max(target, -limit), limit), lower[j]), upper[j])
            if new != old:
                step, point[j] = new - old, new
                gain -= step * (slope + step * pivots[j] / 2) + l1[j] * (abs(new) - abs(old))
                gradient[j] += diagonal[j] * step
                for k in range(len(moved)):
                    moved[k] += signs[k] * factor[j, k] * step
        if not gain - before > negligible * gain:
            break
    return gain
