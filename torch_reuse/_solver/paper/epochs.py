"""The paper's inner solver: SVRG epochs over the cache's index sequence, with tail averaging."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._solver import tuning
from torch_reuse._solver.paper.batches import Batches, second_moment
from torch_reuse._solver.paper.single_row import compiled_epoch
from torch_reuse._solver.steps.lbfgs import Pairs
from torch_reuse._solver.steps.svrg import SVRG
from torch_reuse._solver.sub_problem import SubProblem
from torch_reuse._solver.view import Memo

EPOCHS = 2
STEPS_PER_CONDITION = 4  # an epoch has this many rows for each unit of L / λ


class _Schedule(NamedTuple):
    """Each epoch's batches. One step on a batch goes as far as ``stride`` steps on single rows."""

    batches: list[Batches]
    stride: float


@dataclass(frozen=True)
class Epochs(SVRG):
    """Each epoch takes its share of the sequence, or all of a reweighted one.

    Attributes:
        smoothness, prox: L and λ. A sub-problem with a multiple of λ has that multiple of L.
        curvature: the loss's part in L.
        decay: the penalty's part in L.
        batch_size: None for single rows if a kernel takes them, and else the largest that pays.
    """

    smoothness: float
    prox: float
    curvature: float
    decay: float
    reweighted: bool
    batch_size: int | None
    _schedules: Memo[_Schedule] = field(default_factory=Memo)
    epochs = EPOCHS

    @property
    def step_size(self) -> float:
        """For a single row."""
        return 1 / (2 * (self.smoothness + self.prox))

    def solve(self, problem: SubProblem, pairs: Pairs | None) -> tuple[Tensor, float]:
        """The steps see to the penalty themselves. No part that goes with them needs a forecast."""
        return self.epoch(problem, problem.gradient), 0.0

    def epoch(self, problem: SubProblem, gradient: Tensor) -> Tensor:
        cache, size = problem.view.cache, self.step_size * (self.prox / problem.prox)
        orders, laps = self._orders(cache), tuning.REWEIGHTED_LAPS if self.reweighted else 1
        turn = problem.epoch % len(orders)
        if self.batch_size in (None, 1):
            move = compiled_epoch(problem, gradient, orders[turn].repeat(laps), size)
            if move is not None:
                return move
        batches, stride = self._schedules.get(self._schedule, cache)
        count = max(1, round(laps * len(orders[turn]) / stride))
        order = islice(batches[turn].cycle(problem.anchor), count)
        return self.steps(problem, gradient, order, stride * size, count // 2)

    def _orders(self, cache: Cache) -> tuple[Tensor, ...]:
        assert cache.sequence is not None
        return cache.sequence.tensor_split(1 if self.reweighted else self.epochs)

    def _schedule(self, cache: Cache) -> _Schedule:
        """b rows have 1/b of the variance, so a step may go b times as far.

        That ends at one over the smoothness of the cache as a whole.
        """
        orders = self._orders(cache)
        of_cache = min(self.curvature * second_moment(cache) + self.decay, self.smoothness)
        longest = 2 * (self.smoothness + self.prox) / (of_cache + self.prox)
        size = min(self.batch_size or int(longest), len(orders[-1]))
        return _Schedule([Batches(cache, order, size) for order in orders], min(size, longest))
