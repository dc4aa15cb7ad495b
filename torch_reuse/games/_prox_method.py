"""The conceptual prox method, with sampled sub-problems or with mirror-prox's single step."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Literal, get_args

import torch
from torch import Tensor

from torch_reuse._checks import check_count
from torch_reuse._matrix import ROUNDING, check_choice
from torch_reuse.framework import Loop, Mode, Queries
from torch_reuse.framework._noise import NoiseHook
from torch_reuse.games._estimators import ENTRIES, ROWS, Entries, Estimator, RowsAndColumns
from torch_reuse.games._game import Bracket, Game, Point
from torch_reuse.games._players import Simplex

Method = Literal["variance_reduced", "mirror_prox"]

# Proximal weights as fractions of the Lipschitz constant. Inner work grows as the weight falls.
_FIRST_WEIGHT = 0.2
_LEAST_WEIGHT = 0.05
_INNER_STEP = 0.7
_INNER_LENGTH = 2
_RESTART_PROGRESS = 0.3
_SHRINK = 0.9


class ProxMethod:
    """The settings of a run, and its source of samples."""

    def __init__(
        self,
        method: Method,
        samples: int | None,
        mode: Mode,
        noise: NoiseHook | None,
        seed: int | None,
        max_queries: int,
        queries: Queries | None = None,
    ) -> None:
        check_choice("method", method, get_args(Method))
        check_count("max_queries", max_queries)
        if samples is not None:
            check_count("samples", samples)
        self._sampled = method == "variance_reduced"
        self._samples, self._max_queries = samples, max_queries
        self._loop: Loop[Estimator] = Loop(
            self._draw, mode=mode, noise=noise, seed=seed, queries=queries
        )
        self.queries = self._loop.queries

    @property
    def exhausted(self) -> bool:
        return self.queries.full >= self._max_queries

    def _draw(self, generator: torch.Generator) -> Estimator:
        matrix = self._game.matrix
        if isinstance(self._game.maximiser, Simplex):
            return Entries(matrix, self._samples or ENTRIES, generator)
        return RowsAndColumns(matrix, self._samples or ROWS, generator)

    def brackets(self, game: Game) -> Iterator[Bracket]:
        """Yield the best bounds so far after every full query, until the budget is spent."""
        self._game, self._loop.current = game, None
        if self._sampled:
            readers = ["rows"] if isinstance(game.maximiser, Simplex) else ["rows", "columns"]
            game.matrix.require(*readers, otherwise=", or use method='mirror_prox'")
        best = None
        for bracket in self._steps(game):
            best = bracket if best is None else best.tightened(bracket)
            yield best
            if self.exhausted:
                return

    def _steps(self, game: Game) -> Iterator[Bracket]:
        point = mean = game.start()
        first = game.bracket(point)
        yield first
        # At or above `lipschitz` one exact step solves the sub-problem, so nothing is sampled.
        # Without samples the first gap sets the scale, and halving soon finds the right one.
        lipschitz, weight, shrink, estimator = 0.0, first.gap, 0.5, None
        if self._sampled and game.matrix.row_squares.max() > 0:
            estimator = self._loop.sample()
            lipschitz = estimator.lipschitz
            weight, shrink = _FIRST_WEIGHT * lipschitz, _SHRINK
        least = _LEAST_WEIGHT * lipschitz or ROUNDING * weight
        total, restart_gap = 0.0, first.gap
        while True:
            if weight < lipschitz:
                solve = partial(_solve_sampled, game, point, weight)
                state = game.project(self._loop.perturb(solve(estimator or self._loop.sample())))
                estimator = None
            else:
                state = game.prox(point.state, point.field, weight)
            half = game.visit(state)
            following = game.prox(point.state, half.field, weight)
            if not game.keeps_guarantee(point, half, following, weight):
                # This test is why a poor sample can slow a run but cannot stall it.
                weight, shrink = 2 * weight, _SHRINK
                yield game.bracket(half)
                continue
            total += 1 / weight
            mean = game.blend(mean, half, 1 / (weight * total))
            averaged = game.bracket(mean)
            yield averaged.tightened(game.bracket(half))
            weight = max(shrink * weight, least)
            if averaged.gap <= _RESTART_PROGRESS * restart_gap:
                point, total, restart_gap = mean, 0.0, averaged.gap
            else:
                point = game.visit(following)
                yield game.bracket(point)


def _solve_sampled(game: Game, origin: Point, weight: float, estimator: Estimator) -> Tensor:
    """Extragradient steps on the sub-problem at ``origin``, with the field anchored there."""
    inertia = estimator.lipschitz / _INNER_STEP
    state = origin.state
    for _ in range(max(1, round(_INNER_LENGTH * estimator.lipschitz / weight))):
        # Two divergences, from the origin and from the last state, add up to one from their mix.
        anchor = origin.state.lerp(state, inertia / (inertia + weight))
        for _ in range(2):
            move = game.split(game.strategy(state) - origin.strategy)
            field = origin.field + estimator.change(*move, weight)
            state = game.prox(anchor, field, inertia + weight)
    return state
