"""Sub-problems whose penalty is not smooth: a quadratic model plus the penalty's term."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.metric import Metric
from torch_reuse._solver.newton.hessian import Hessian
from torch_reuse._solver.nonsmooth.active_set import Model, Position, active_set
from torch_reuse._solver.steps.krylov import Operator, conjugate_gradients


def composite_step(
    start: Tensor,
    gradient: Tensor,
    hvp: Operator,
    metric: Metric,
    penalty: Penalty,
    accurate: bool = False,
    guess: Tensor | None = None,
) -> tuple[Tensor, float]:
    """The step that minimises ``gradient @ s + s @ hvp(s) / 2 + term``, and the fall in that.

    ``start + step`` lies exactly on any kink that holds it. The search begins at the point
    ``guess``, if that is better than ``start``.
    """
    model = Model(hvp, metric, penalty, tuning.NEGLIGIBLE_GAIN[accurate])
    at = Position(start, gradient, 0.0)
    if guess is not None and (moved := model.move(at, guess - start, guess)).fall > 0:
        at = moved
    linear_pieces = penalty.pieces(start, gradient) is not None
    at = active_set(model, at) if linear_pieces else _ProjectedNewton(model).minimise(at)
    return at.point - start, at.gain


@dataclass(frozen=True)
class _ProjectedNewton:
    """For any penalty: a proximal gradient step finds a face, and a Newton step crosses it."""

    model: Model

    def minimise(self, at: Position) -> Position:
        for _ in range(tuning.COMPOSITE_ROUNDS):
            before, face = at, self.model.penalty.face(at.point, torch.zeros_like(at.point))
            assert face is not None
            # Those on a kink go apart from the others, which may be scaled quite differently.
            at = self._newton_step(self._gradient_step(self._gradient_step(at, ~face), face))
            if at.gain - before.gain <= self.model.negligible**2 * at.gain:
                break
        return at

    def _search(self, at: Position, step: Callable[[float], Tensor]) -> Position:
        for halvings in range(tuning.COMPOSITE_HALVINGS):
            trial = self.model.move(at, step(0.5**halvings))
            if trial.fall > 0:
                return trial
        return at

    def _gradient_step(self, at: Position, moving: Tensor) -> Position:
        penalty = self.model.penalty
        slope = penalty.least_subgradient(at.point, at.gradient) * moving
        if not slope.any():
            return at
        size = float(slope @ slope / (slope @ self.model.hvp(slope)))

        def step(length: float) -> Tensor:
            scaled = length * size
            return (penalty.prox(at.point - scaled * at.gradient, scaled) - at.point) * moving

        return self._search(at, step)

    def _newton_step(self, at: Position) -> Position:
        model, penalty = self.model, self.model.penalty
        face = penalty.face(at.point, torch.zeros_like(at.point))
        assert face is not None
        metric, bend = model.metric, penalty.bend(at.point)
        if isinstance(metric, Hessian) and bend is not None:  # it may be all that a face has
            metric = metric.plus(bend)
        direction = conjugate_gradients(
            lambda vector: (model.hvp(vector) + penalty.hvp(at.point, vector)) * face,
            -penalty.least_subgradient(at.point, at.gradient) * face,
            metric.restricted(face).solve,
            tuning.COMPOSITE_CG_STEPS,
            model.negligible**2,
        )[0]
        return self._search(at, lambda length: penalty.stop(at.point, length * direction))
