"""A quadratic of known matrix under L1 and bounds, minimised on the host.

Sweeps of coordinate descent find the support, and a Newton step on it then undoes the columns'
correlation. Only that step is dear, and it leaves out all the coordinates that rest on a kink.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torch_reuse._kernels.coordinate import descend
from torch_reuse._solver import tuning
from torch_reuse._solver.newton.elimination import cholesky_solve, jittered_cholesky


class Kinks(NamedTuple):
    """For each coordinate, its L1 strength and its bounds."""

    l1: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def minimise(
    matrix: np.ndarray, kinks: Kinks, point: np.ndarray, slope: np.ndarray, negligible: float = 0.0
) -> None:
    """Move ``point`` in place. ``slope`` is minus the quadratic's gradient, and is kept so.

    It stops at the minimum, or after a round that adds a ``negligible`` share to the fall.
    """
    (l1, lower, upper), start, first, fall = kinks, point.copy(), slope.copy(), 0.0
    for _ in range(tuning.EXPLICIT_ROUNDS):
        descend(
            matrix,
            *kinks,
            point,
            slope,
            max(tuning.EXPLICIT_SWEEPS, len(point) // tuning.COLUMNS_A_SWEEP),
        )
        for _ in range(len(point)):  # a sweep would free again what cut the last step short
            held = ((point == 0) & (l1 > 0)) | (point == lower) | (point == upper)
            length, complete = _newton_step(matrix, kinks, point, slope, np.flatnonzero(~held))
            if length >= tuning.NEARLY_WHOLE_FACE_STEP:
                break
        pull = slope - l1 * np.sign(point)
        blocked = point == np.where(pull > 0, upper, lower)
        if (
            complete
            and not (held & ~blocked & (abs(pull) > l1 * ((point == 0) + tuning.KINK_SLACK))).any()
        ):
            return
        before, fall = fall, (point - start) @ (first + slope) / 2 - l1 @ (abs(point) - abs(start))
        if not fall - before > negligible * fall:
            return


def _newton_step(
    matrix: np.ndarray, kinks: Kinks, point: np.ndarray, slope: np.ndarray, face: np.ndarray
) -> tuple[float, bool]:
    """Go as far along it as pays. Gives that share of it, and whether it ends at the minimum."""
    # The products are torch's, since NumPy's threads would compete with its own.
    index, now, (l1, lower, upper) = torch.from_numpy(face), point[face], (k[face] for k in kinks)
    rows, pull = torch.from_numpy(matrix).index_select(0, index), slope[face] - l1 * np.sign(now)
    root, _ = jittered_cholesky(lambda: rows.index_select(1, index), tuning.FACE_JITTER, True)
    step = cholesky_solve(root, torch.from_numpy(pull)[None])[0].numpy()
    change = (torch.from_numpy(step) @ rows).numpy()
    descent, curvature = pull @ step, max(change[face] @ step, 0.0)
    if not 0 < descent < np.inf:
        return 1.0, True
    with np.errstate(divide="ignore", invalid="ignore"):
        to_zero = np.where((l1 > 0) & (now * step < 0), -now / step, np.inf)
        bound = np.where(step > 0, upper, lower)
        to_bound = np.where(step != 0, (bound - now) / step, np.inf)
    length = longest = min(1.0, to_bound.min())
    # Each weight that changes its sign makes the descent less steep.
    crossing = np.flatnonzero(to_zero < longest)
    for j in crossing[to_zero[crossing].argsort()]:
        if descent <= to_zero[j] * curvature:
            break
        descent -= 2 * l1[j] * abs(step[j])
        if descent <= to_zero[j] * curvature:
            length = to_zero[j]
            break
    if len(crossing) and length == longest and descent < length * curvature:
        length = descent / curvature
    moved = np.where(to_zero == length, 0, np.where(to_bound == length, bound, now + length * step))
    point[face] = moved.clip(lower, upper)
    slope -= length * change
    return length, length == 1 and not len(crossing)
