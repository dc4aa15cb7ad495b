"""The momentum of the accelerated proximal point method."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor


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
