"""A quadratic model plus a piecewise linear penalty, such as L1 or bounds, minimised face by face.

On a face, where every coordinate keeps to one linear piece or is held at a kink, the problem is
quadratic and the metric solves it. The work lies in finding the right face.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.metric import Metric
from torch_reuse._solver.steps.krylov import Operator, conjugate_gradients


@dataclass(frozen=True)
class Position:
    """A point, the quadratic's gradient there, and the model's fall in all and in the last move."""

    point: Tensor
    gradient: Tensor
    gain: float
    fall: float = 0.0


@dataclass(frozen=True)
class Model:
    """``negligible`` is the share of the gain so far that is not worth another round."""

    hvp: Operator
    metric: Metric
    penalty: Penalty
    negligible: float

    def move(self, at: Position, step: Tensor, point: Tensor | None = None) -> Position:
        """``point`` is where the step ends, if that must be exact."""
        product = self.hvp(step)
        fall = -float(step @ (at.gradient + product / 2)) - self.penalty.change(at.point, step)
        point = at.point + step if point is None else point
        return Position(point, at.gradient + product, at.gain + fall, fall)


@dataclass(frozen=True)
class _Face:
    """The ``free`` coordinates move from ``lower`` to ``upper``, where the term has ``slopes``."""

    model: Model
    free: Tensor
    lower: Tensor
    upper: Tensor
    slopes: Tensor

    @staticmethod
    def around(model: Model, at: Position, room: int) -> tuple[_Face, int]:
        """Frees up to ``room`` coordinates from their kinks. Also says how many more want to go."""
        penalty = model.penalty
        slope = penalty.least_subgradient(at.point, at.gradient)
        free = penalty.face(at.point, torch.zeros_like(slope))
        assert free is not None
        violation = (slope.abs() / penalty.growth.where(penalty.growth > 0, 1)).masked_fill(free, 0)
        wanting = int(violation.count_nonzero())
        free[violation.topk(min(room, wanting), sorted=False).indices] = True
        pieces = penalty.pieces(at.point, -slope * free)
        assert pieces is not None
        return _Face(model, free, *pieces, slope - at.gradient), max(wanting - room, 0)

    def _leaves(self, point: Tensor) -> Tensor:
        return (point < self.lower) | (point > self.upper)

    def _towards(self, at: Position, step: Tensor) -> Position:
        point = (at.point + step).clamp(self.lower, self.upper)
        return self.model.move(at, point - at.point, point)

    def newton(self, at: Position) -> Tensor:
        """The step to the face's minimum, if its pieces went on for ever."""
        model, free = self.model, self.free
        right, solve = -(at.gradient + self.slopes) * free, model.metric.restricted(free).solve
        return conjugate_gradients(
            lambda vector: model.hvp(vector) * free,
            right,
            solve,
            tuning.ACTIVE_SET_CG_STEPS,
            model.negligible,
        )[0]

    def pivot(self, at: Position, step: Tensor) -> Position:
        """Hold all that ``step`` takes past a kink, and solve again. Fast, but it may go uphill."""
        face, fall = self, 0.0
        for _ in range(tuning.MOST_PIVOTS):
            leaving = self._leaves(at.point + step)
            if not leaving.any():
                break
            face, at = replace(face, free=face.free & ~leaving), self._towards(at, step * leaving)
            step, fall = face.newton(at), fall + at.fall
        at = self._towards(at, step)
        return replace(at, fall=fall + at.fall)

    def descend(self, at: Position, step: Tensor) -> Position:
        """Follow the step as far as pays. Slow, but sure to go downhill."""
        face = self
        while (
            backwards := torch.where(step < 0, self.lower, self.upper).eq(at.point) & (step != 0)
        ).any():
            face = replace(face, free=face.free & ~backwards)
            step = face.newton(at)
        reach = (torch.where(step < 0, self.lower, self.upper) - at.point) / step
        # The margin makes sure that a coordinate does reach its kink.
        margin = 1 + 8 * torch.finfo(step.dtype).eps
        lengths = [*(margin * reach[self._leaves(at.point + step)]).sort().values.tolist(), 1.0]
        best = self._towards(at, lengths[0] * step)
        for kinks in itertools.takewhile(
            lambda k: k < 2 * len(lengths), (2**i for i in range(1, 64))
        ):
            trial = self._towards(at, lengths[min(kinks, len(lengths)) - 1] * step)
            if not trial.fall > best.fall:
                break
            best = trial
        return best

    def holds_more(self, before: Position, after: Position) -> bool:
        on_kink = (after.point == self.lower) | (after.point == self.upper)
        return bool((on_kink & (after.point != before.point)).any())


def active_set(model: Model, at: Position) -> Position:
    # Few coordinates are freed at a time: a face with more of them than the data has rank has no
    # minimum, and its Newton step says little.
    room, blocked = max(tuning.LEAST_ROOM, int(at.point.count_nonzero()) // 2), False
    for _ in range(tuning.ACTIVE_SET_ROUNDS):
        face, waiting = _Face.around(model, at, 0 if blocked else room)
        step = face.newton(at)
        new = face.pivot(at, step)
        if new.fall > 0:
            settled, blocked = not blocked, False
            room *= 2 if settled and waiting else 1
        else:
            new = face.descend(at, step)
            room = room if blocked else max(1, room // 4)
            settled, was_blocked, blocked = False, blocked, face.holds_more(at, new)
            if not (blocked or new.fall > 0):
                if not was_blocked:
                    break
                continue
        at = new
        if settled and not waiting and at.fall <= model.negligible * at.gain:
            break
    return at
