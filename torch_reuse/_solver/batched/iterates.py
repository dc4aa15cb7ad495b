"""What the problems that are still running remember of their steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_reuse._solver import tuning


@dataclass(frozen=True)
class Iterates:
    """
    Attributes:
        which: the problems, in order.
        points: the best so far, with their objectives' ``values`` and ``gradients``.
        trials: the points that are being evaluated, ``lengths`` of a whole step away.
        limits: the longest that the next step may be, since the last ones failed.
        idle: steps since the estimate of the gap was at its ``lowest``.
        steps, changes: the L-BFGS pairs, oldest first, scaled to unit curvature. A problem that
            learnt nothing from a step has zeros.
    """

    which: Tensor
    points: Tensor
    values: Tensor
    gradients: Tensor
    trials: Tensor
    lengths: Tensor
    limits: Tensor
    lowest: Tensor
    idle: Tensor
    steps: tuple[Tensor, ...] = ()
    changes: tuple[Tensor, ...] = ()

    @staticmethod
    def at(which: Tensor, points: Tensor, values: Tensor, gradients: Tensor) -> Iterates:
        far, none = torch.full_like(values, math.inf), torch.zeros_like(values)
        return Iterates(which, points, values, gradients, points, none, far, far, none)

    def take(self, kept: Tensor) -> Iterates:
        def take(part: Any) -> Any:
            return tuple(map(take, part)) if isinstance(part, tuple) else part.index_select(0, kept)

        return Iterates(*map(take, vars(self).values()))

    def moved(self, values: Tensor, gradients: Tensor, rounding: Tensor, pairs: int) -> Iterates:
        """Take the trials at which the objective fell. ``points`` is ``trials`` if all did."""
        step, change = self.trials - self.points, gradients - self.gradients
        descent, curvature = -vecdot(self.gradients, step), vecdot(step, change)
        # Where the values agree to rounding, the two gradients still give the change.
        rise = values - self.values
        rise = rise.where(~(rise.abs() <= rounding), curvature / 2 - descent)
        fell = rise < 0
        memory: dict[str, Any] = {}
        if pairs:
            scale = curvature.rsqrt().nan_to_num(0, 0)[:, None]
            # A mild failure still measures the curvature.
            learnt = (rise < tuning.MILD_RISE * descent)[:, None]
            memory["steps"] = (*self.steps, (step * scale).where(learnt, 0))[-pairs:]
            memory["changes"] = (*self.changes, (change * scale).where(learnt, 0))[-pairs:]
        points, limits = self.trials, torch.full_like(values, math.inf)
        if not fell.all():
            parabola = (descent / (2 * (rise + descent))).nan_to_num(0)
            limits = limits.where(fell, self.lengths * parabola.clamp(tuning.BACKTRACK, 0.5))
            points, values = (
                points.where(fell[:, None], self.points),
                values.where(fell, self.values),
            )
            gradients = gradients.where(fell[:, None], self.gradients)
            # A step that the model's rounding swallows will not be helped by a shorter one.
            memory["idle"] = self.idle.where(step.any(1), tuning.IDLE_STEPS)
        return replace(
            self, points=points, values=values, gradients=gradients, limits=limits, **memory
        )

    def directions(self, solve: Callable[[Tensor], Tensor], scaled: bool) -> Tensor:
        """The two-loop recursion around ``solve``, ``scaled`` to the latest step's curvature."""
        vector, multiples = -self.gradients, []
        for step, change in zip(self.steps[::-1], self.changes[::-1], strict=True):
            multiples.append(vecdot(step, vector)[:, None])
            vector = vector.addcmul(multiples[-1], change, value=-1)
        vector = solve(vector)
        if scaled and self.steps:
            size = vecdot(self.changes[-1], solve(self.changes[-1]))
            vector = vector / size.where(size > 0, 1)[:, None]
        for step, change, first in zip(self.steps, self.changes, multiples[::-1], strict=True):
            vector = vector.addcmul(first - vecdot(change, vector)[:, None], step)
        return vector
