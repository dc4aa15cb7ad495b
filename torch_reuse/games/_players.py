"""The two strategy sets, each with its distance and its player's composite cost.

A player minimises ``<field, strategy> + <linear, strategy> + penalty * regulariser(strategy)``.
Steps act on a *state*: the strategy itself on the ball, and its logarithm on the simplex, where
probabilities would underflow and never recover.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Player(ABC):
    linear: Tensor
    penalty: float

    @abstractmethod
    def project(self, state: Tensor) -> Tensor:
        """The nearest feasible state. That of zero is the centre of the set."""

    @abstractmethod
    def strategy(self, state: Tensor) -> Tensor: ...

    @abstractmethod
    def state(self, strategy: Tensor) -> Tensor: ...

    @abstractmethod
    def regulariser(self, strategy: Tensor) -> Tensor: ...

    @abstractmethod
    def divergence(self, origin: Tensor, state: Tensor) -> Tensor:
        """The regulariser's Bregman divergence between two states."""

    @abstractmethod
    def least_cost(self, field: Tensor) -> float:
        """The cost of the best response to a field."""

    def composite(self, strategy: Tensor) -> Tensor:
        """The part of the cost that does not depend on the opponent."""
        cost = self.linear @ strategy
        return cost + self.penalty * self.regulariser(strategy) if self.penalty else cost

    def prox(self, origin: Tensor, field: Tensor, weight: float) -> Tensor:
        """The state that minimises the cost plus ``weight * divergence(origin, .)``."""
        return self.project((weight * origin - field - self.linear) / (weight + self.penalty))


class Ball(Player):
    """The Euclidean unit ball, regularised by half the squared norm."""

    def project(self, state: Tensor) -> Tensor:
        return state / state.norm().clamp(min=1)

    def strategy(self, state: Tensor) -> Tensor:
        return state

    def state(self, strategy: Tensor) -> Tensor:
        return strategy

    def regulariser(self, strategy: Tensor) -> Tensor:
        return strategy @ strategy / 2

    def divergence(self, origin: Tensor, state: Tensor) -> Tensor:
        return self.regulariser(state - origin)

    def least_cost(self, field: Tensor) -> float:
        pull = float((field + self.linear).norm())
        return self.penalty / 2 - pull if pull >= self.penalty else -(pull**2) / (2 * self.penalty)


class Simplex(Player):
    """The probability simplex, regularised by negative entropy."""

    def project(self, state: Tensor) -> Tensor:
        return state.log_softmax(0)

    def strategy(self, state: Tensor) -> Tensor:
        return state.exp()

    def state(self, strategy: Tensor) -> Tensor:
        return strategy.clamp(min=math.ulp(1.0) ** 2).log()

    def regulariser(self, strategy: Tensor) -> Tensor:
        return torch.xlogy(strategy, strategy).sum()

    def divergence(self, origin: Tensor, state: Tensor) -> Tensor:
        return state.exp() @ (state - origin)

    def least_cost(self, field: Tensor) -> float:
        costs = field + self.linear
        least = costs.min()
        if self.penalty:
            least = least - self.penalty * ((least - costs) / self.penalty).logsumexp(0)
        return float(least)
