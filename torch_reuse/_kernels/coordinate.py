"""Coordinate descent on a quadratic under an elastic net."""

from __future__ import annotations

from typing import Any

from torch_reuse._kernels.jit import compiled


@compiled
def descend(hessian: Any, l1: Any, w: Any, slope: Any, sweeps: int) -> None:
    """Move ``w`` in place. ``slope`` is minus the quadratic's gradient, and is kept so."""
    for _ in range(sweeps):
        for j in range(len(w)):
            pull = slope[j] + hessian[j, j] * w[j]
            excess = abs(pull) - l1[j]
            new = (excess if pull > 0 else -excess) / hessian[j, j] if excess > 0 else 0.0
            change, w[j] = new - w[j], new
            if change != 0:
                for i in range(len(w)):
                    slope[i] -= change * hessian[j, i]
