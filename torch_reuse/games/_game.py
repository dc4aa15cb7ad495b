"""A game as one monotone problem, and the bounds on its value that visited points give."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse._matrix import ROUNDING, CountedMatrix
from torch_reuse.games._players import Player


@dataclass(frozen=True)
class Point:
    """Both players' states and strategies, joined as (x, y), and the field ``(A.T y, -A x)``."""

    state: Tensor
    strategy: Tensor
    field: Tensor


@dataclass(frozen=True)
class Bracket:
    """``x`` concedes at most ``upper`` and ``y`` secures at least ``lower``."""

    x: Tensor
    y: Tensor
    lower: float
    upper: float

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    def tightened(self, other: Bracket) -> Bracket:
        """Each bound depends on one player alone, so the best two may come from two points."""
        low = other if other.lower > self.lower else self
        high = other if other.upper < self.upper else self
        return Bracket(high.x, low.y, low.lower, high.upper)


@dataclass(frozen=True)
class Game:
    """``min_x max_y  y.T A x + minimiser.composite(x) - maximiser.composite(y)``."""

    matrix: CountedMatrix
    minimiser: Player
    maximiser: Player

    def split(self, joint: Tensor) -> tuple[Tensor, Tensor]:
        return joint[: self.matrix.width], joint[self.matrix.width :]

    def project(self, state: Tensor) -> Tensor:
        x, y = self.split(state)
        return torch.cat([self.minimiser.project(x), self.maximiser.project(y)])

    def strategy(self, state: Tensor) -> Tensor:
        x, y = self.split(state)
        return torch.cat([x, self.maximiser.strategy(y)])

    def start(self) -> Point:
        zero = torch.zeros_like(torch.cat([self.minimiser.linear, self.maximiser.linear]))
        return self.visit(self.project(zero))

    def visit(self, state: Tensor) -> Point:
        """Take one full query."""
        strategy = self.strategy(state)
        product, transposed = self.matrix.pair(*self.split(strategy))
        return Point(state, strategy, torch.cat([transposed, -product]))

    def blend(self, first: Point, second: Point, share: float) -> Point:
        """A mixture of strategies. The field is linear, so this takes no query."""
        strategy = first.strategy.lerp(second.strategy, share)
        x, y = self.split(strategy)
        state = torch.cat([x, self.maximiser.state(y)])
        return Point(state, strategy, first.field.lerp(second.field, share))

    def prox(self, origin: Tensor, field: Tensor, weight: float) -> Tensor:
        (x, y), (on_x, on_y) = self.split(origin), self.split(field)
        steps = self.minimiser.prox(x, on_x, weight), self.maximiser.prox(y, on_y, weight)
        return torch.cat(steps)

    def keeps_guarantee(self, origin: Point, half: Point, following: Tensor, weight: float) -> bool:
        """Whether a step leaves the averaged gap within ``diameter / sum(1 / weight)``."""
        excess, size = 0.0, weight
        parts = map(self.split, (origin.state, half.strategy, half.field, following))
        for player, start, played, field, end in zip(
            (self.minimiser, self.maximiser), *parts, strict=True
        ):
            reached = player.strategy(end)
            regret = field @ (played - reached) + player.composite(played)
            regret = regret - player.composite(reached)
            excess += float(regret - weight * player.divergence(start, end))
            size += _size(player, played, field)
        return excess <= ROUNDING * size

    def bracket(self, point: Point) -> Bracket:
        (x, y), (on_x, on_y) = self.split(point.strategy), self.split(point.field)
        upper = float(self.minimiser.composite(x)) - self.maximiser.least_cost(on_y)
        lower = self.minimiser.least_cost(on_x) - float(self.maximiser.composite(y))
        if not math.isfinite(upper - lower):
            raise ValueError("the game overflows float64; rescale A, b and c")
        size = _size(self.minimiser, x, on_x) + _size(self.maximiser, y, on_y)
        slack = ROUNDING * (size + abs(lower) + abs(upper))
        return Bracket(x, y, lower - slack, upper + slack)


def _size(player: Player, strategy: Tensor, field: Tensor) -> float:
    """The magnitude of the terms in a player's cost, which sets its rounding error."""
    size = strategy.abs() @ (field.abs() + player.linear.abs())
    return float(size + player.penalty * player.regulariser(strategy).abs())
