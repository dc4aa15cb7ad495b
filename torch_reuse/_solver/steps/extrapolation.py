"""What makes the proximal point method accelerated: the use of earlier sub-problems."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.paper.backtracking import inflation
from torch_reuse._solver.state import History, Iterate, State
from torch_reuse._solver.steps.lbfgs import with_pair
from torch_reuse._solver.steps.svrg import SVRG
from torch_reuse._solver.sub_problem import SubProblem


class Extrapolation:
    """None at all: each sub-problem is centred at its anchor. Subclasses add some."""

    def start(self, point: Tensor) -> History:
        return History()

    def learn(self, state: State, previous: Iterate, current: Iterate) -> State:
        """Take in a step between two evaluated points."""
        return state

    def centre(self, state: State, anchor: Iterate) -> Tensor:
        return anchor.point

    def solve(self, state: State, problem: SubProblem, inner: SVRG) -> tuple[Tensor, float]:
        """The step from the anchor, and the decrease that it predicts."""
        return inner.solve(problem, state.history.pairs)

    def advance(self, state: State, anchor: Iterate, x: Tensor) -> tuple[State, Tensor]:
        """The point to evaluate next, given a sub-problem's solution."""
        return state, x


class LBFGS(Extrapolation):
    """Keeps the pairs, whose two-loop recursion runs around the inner solver."""

    def learn(self, state: State, previous: Iterate, current: Iterate) -> State:
        step = current.point - previous.point
        change = current.modelled_gradient - previous.modelled_gradient
        return replace(state, history=History(with_pair(state.history.pairs, step, change)))


def _with_momentum(history: History, uphill: Tensor, x: Tensor) -> tuple[int, Tensor]:
    """The next streak and point, after a step to ``x``."""
    previous, streak = history.x, history.streak + 1
    if previous is None or float(uphill @ (x - previous)) > 0:
        return 0, x
    return streak, x + streak / (streak + 3) * (x - previous)


class RestartedMomentum(Extrapolation):
    """Nesterov's momentum without knowledge of μ. It restarts when it points uphill."""

    def advance(self, state: State, anchor: Iterate, x: Tensor) -> tuple[State, Tensor]:
        streak, point = _with_momentum(state.history, anchor.gradient, x)
        return replace(state, history=History(x=x, streak=streak)), point


@dataclass(frozen=True)
class Momentum:
    """Places each sub-problem ``F + prox/2 * |. - centre|^2`` for a strongly convex ``F``.

    Start with ``v = x``. Both methods are linear, so they also carry along any linear image of the
    iterates.
    """

    strong_convexity: float
    prox: float

    @property
    def _rho(self) -> float:
        return (self.strong_convexity + 2 * self.prox) / self.strong_convexity

    def centre(self, x: Tensor, v: Tensor) -> Tensor:
        """The centre of the next sub-problem: the paper's y."""
        rate = 1 / math.sqrt(self._rho)
        return (x + rate * v) / (1 + rate)

    def advance(self, v: Tensor, centre: Tensor, solution: Tensor) -> Tensor:
        """The next v. The next x is the solution itself."""
        rate = 1 / math.sqrt(self._rho)
        # The paper's iota * lambda, with iota = 2/mu + 1/lambda, equals rho.
        return (1 - rate) * v + rate * (centre - self._rho * (centre - solution))


@dataclass(frozen=True)
class Nesterov(Extrapolation):
    """The paper's. ``step`` is a safe size for a gradient step."""

    momentum: Momentum
    penalty: Penalty
    step: float

    def _momentum(self, state: State) -> Momentum:
        return replace(self.momentum, prox=self.momentum.prox * inflation(state))

    def start(self, point: Tensor) -> History:
        return History(x=point, v=point)

    def learn(self, state: State, previous: Iterate, current: Iterate) -> State:
        return replace(state, history=replace(state.history, anchor=current))

    def centre(self, state: State, anchor: Iterate) -> Tensor:
        assert state.history.x is not None and state.history.v is not None
        return self._momentum(state).centre(state.history.x, state.history.v)

    def _following(self, state: State, centre: Tensor, x: Tensor) -> History:
        assert state.history.v is not None
        return History(x=x, v=self._momentum(state).advance(state.history.v, centre, x))

    def advance(self, state: State, anchor: Iterate, x: Tensor) -> tuple[State, Tensor]:
        state = replace(state, history=self._following(state, self.centre(state, anchor), x))
        point = self.centre(state, anchor)
        if self.penalty.smooth:
            return state, point
        # Noise and momentum leave the penalty's zeros and bounds. The anchor need not be the
        # centre, so a proximal gradient step puts it back on them.
        step = self.step / inflation(state)
        return state, self.penalty.prox(point - step * anchor.gradient, step)


class RestartedNesterov(Nesterov):
    """Without decay everywhere, the objective may curve far less than μ. ``v`` is the centre."""

    def centre(self, state: State, anchor: Iterate) -> Tensor:
        assert state.history.v is not None
        return state.history.v

    def _following(self, state: State, centre: Tensor, x: Tensor) -> History:
        streak, point = _with_momentum(state.history, centre - x, x)
        return History(x=x, v=point, streak=streak)
