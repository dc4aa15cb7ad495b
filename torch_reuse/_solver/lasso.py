"""The L1 sub-problem: a quadratic model plus the penalty, minimised face by face.

On a face, where every coordinate has a fixed sign or is zero, the problem is quadratic and the
metric solves it. The work lies in finding the right face.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver.krylov import Operator, conjugate_gradients
from torch_reuse._solver.metric import Metric

_MOST_SOLVES = 400
_MOST_PIVOTS = 8
_LEAST_ROOM = 16
_NEGLIGIBLE_GAIN = 0.1
_CG_STEPS = 8
_CG_REDUCTION = 0.1


@dataclass(frozen=True)
class _Position:
    """A point, the quadratic's gradient there, and the model's fall since the start."""

    point: Tensor
    gradient: Tensor
    gain: float


class _Model:
    """A face is given by ``free`` coordinates and their ``signs``, which are 0 if unpenalised."""

    def __init__(self, multiply: Operator, metric: Metric, penalty: Penalty) -> None:
        assert penalty.l1 is not None
        self._multiply, self._metric, self._penalty = multiply, metric, penalty
        self._l1, self.solves = penalty.l1, 0

    def move(self, at: _Position, step: Tensor) -> _Position:
        moved = self._multiply(step)
        rise = float(step @ (at.gradient + moved / 2)) + self._penalty.change(at.point, step)
        return _Position(at.point + step, at.gradient + moved, at.gain - rise)

    def face(self, at: _Position, room: int) -> tuple[Tensor, Tensor, int]:
        """The support and up to ``room`` zeros that want to move; and how many more want to."""
        free = (at.point != 0) | (self._l1 == 0)
        violation = torch.where(free, 0, at.gradient.abs() / self._l1)
        wanting = int((violation > 1).sum())
        free[violation.topk(min(room, wanting), sorted=False).indices] = True
        signs = torch.where(at.point == 0, -at.gradient, at.point).sign() * (free & (self._l1 > 0))
        return free, signs, max(wanting - room, 0)

    def newton(self, at: _Position, free: Tensor, signs: Tensor) -> Tensor:
        """The step to the face's minimum, if signs were free to change."""
        self.solves += 1
        return conjugate_gradients(
            lambda vector: self._multiply(vector) * free,
            -(at.gradient + self._l1 * signs) * free,
            self._metric.restricted(free).solve,
            _CG_STEPS,
            _CG_REDUCTION,
        )[0]

    def pivot(self, at: _Position, free: Tensor, signs: Tensor, step: Tensor) -> _Position:
        """Zero all that ``step`` takes across zero and solve again. Fast, but it may go uphill."""
        for _ in range(_MOST_PIVOTS):
            crossing = (at.point + step) * signs < 0
            if not crossing.any():
                break
            free = free & ~crossing
            at = self.move(at, -at.point * crossing)
            step = self.newton(at, free, signs)
        return self.move(at, _projected(at.point, step, signs))

    def descend(self, at: _Position, free: Tensor, signs: Tensor, step: Tensor) -> _Position:
        """Follow the step as far as pays. Slow, but sure to go downhill."""
        while (backwards := (at.point == 0) & (step * signs < 0)).any():
            free = free & ~backwards
            step = self.newton(at, free, signs)
        crossing = (at.point + step) * signs < 0
        # The margin makes sure that a coordinate does reach zero at its kink.
        margin = 1 + 8 * torch.finfo(step.dtype).eps
        lengths = [*(-margin * at.point[crossing] / step[crossing]).sort().values.tolist(), 1.0]
        best, kinks = None, 1
        while kinks < 2 * len(lengths):
            length = lengths[min(kinks, len(lengths)) - 1]
            trial = self.move(at, _projected(at.point, length * step, signs))
            if best is not None and not trial.gain > best.gain:
                break
            best, kinks = trial, 2 * kinks
        return best or at


def _projected(point: Tensor, step: Tensor, signs: Tensor) -> Tensor:
    return torch.where((point + step) * signs < 0, -point, step)


def lasso_step(
    start: Tensor, gradient: Tensor, multiply: Operator, metric: Metric, penalty: Penalty
) -> tuple[Tensor, float]:
    """The step that minimises ``gradient @ s + s @ multiply(s) / 2 + l1``, and the fall in that.

    ``start + step`` is exactly zero wherever the penalty holds a coordinate there.
    """
    model, at = _Model(multiply, metric, penalty), _Position(start, gradient, 0.0)
    # Few zeros are freed at a time: a face with more coordinates than the data has rank has no
    # minimum, and its Newton step says little.
    room, blocked = max(_LEAST_ROOM, int(start.count_nonzero()) // 2), False
    while model.solves < _MOST_SOLVES:
        free, signs, waiting = model.face(at, 0 if blocked else room)
        step = model.newton(at, free, signs)
        new = model.pivot(at, free, signs, step)
        if new.gain > at.gain:
            settled, blocked = not blocked, False
            room *= 2 if settled and waiting else 1
        else:
            new = model.descend(at, free, signs, step)
            room = room if blocked else max(1, room // 4)
            settled, was_blocked = False, blocked
            blocked = bool(((new.point == 0) & (at.point != 0)).any())
            if not (blocked or new.gain > at.gain):
                if not was_blocked:
                    break
                continue
        at, gain = new, new.gain - at.gain
        if settled and not waiting and gain <= _NEGLIGIBLE_GAIN * at.gain:
            break
    return at.point - start, at.gain
