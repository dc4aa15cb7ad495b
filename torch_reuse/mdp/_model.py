"""An MDP as a flat list of state-action pairs, with counted access to its transitions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_reuse.framework import Queries
from torch_reuse.mdp._arrays import select_rows
from torch_reuse.mdp._transitions import CallableTransitions, MatrixTransitions, Transitions

# Wide enough for rows that were normalised in float32.
_ROW_SUM_TOLERANCE = 1e-5


class Model:
    """Pair ``i`` is action ``actions[i]`` in state ``states[i]`` and earns ``rewards[i]``.

    ``reported`` counts the states that the user knows of; an added absorbing state follows them.
    """

    def __init__(
        self,
        transitions: Transitions,
        rewards: Tensor,
        states: Tensor,
        actions: Tensor,
        size: int,
        reported: int,
    ) -> None:
        self.transitions = transitions
        self.rewards = rewards
        self.states = states
        self.actions = actions
        self.size = size
        self.reported = reported
        self.queries = Queries()
        self._row_sums = self._checked_row_sums()

    def _checked_row_sums(self) -> Tensor:
        sums = self.transitions.product(self.rewards.new_ones(self.size))
        if isinstance(self.transitions, CallableTransitions):
            self.queries.count_full()  # the owner of the callable sees this call too
        defects = (sums - 1).abs_()
        largest = float(defects.max())
        if not math.isfinite(largest):
            raise ValueError("P holds NaN or infinity; it must hold probabilities")
        if largest > _ROW_SUM_TOLERANCE:
            worst = int(defects.argmax())
            raise ValueError(
                f"each row of P must sum to 1, but that of state {int(self.states[worst])}, action "
                f"{int(self.actions[worst])} sums to {float(sums[worst]):.8g}. Normalise P over "
                "its last axis, give terminal states a self-loop, and mark missing actions by "
                "r = -inf."
            )
        return sums

    def expect(self, values: Tensor) -> Tensor:
        """``P @ values``: one full query."""
        self.queries.count_full()
        # The certificate needs rows that sum to exactly 1: any defect grows by 1 / (1 - gamma).
        return self.transitions.product(values).div_(self._row_sums)

    def chain(self, pairs: Tensor) -> Tensor:
        """A copy of the stored rows of these pairs, normalised as in :meth:`expect`."""
        assert isinstance(self.transitions, MatrixTransitions)
        rows, sums = select_rows(self.transitions.matrix, pairs), self._row_sums[pairs]
        if self.transitions.dense:
            return rows.div_(sums[:, None])
        rows.values().div_(sums.repeat_interleave(rows.crow_indices().diff()))
        return rows

    def simulate(self, count: int, generator: torch.Generator) -> Tensor:
        """``count`` next states for every pair."""
        self.queries.count_samples(count * len(self.rewards))
        return self.transitions.simulate(count, generator)

    def maximum(self, scores: Tensor) -> Tensor:
        """Each state's largest score."""
        lowest = scores.new_full((self.size,), -math.inf)
        return lowest.scatter_reduce_(0, self.states, scores, "amax")

    def greedy(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Each state's largest score, and the first pair that has it."""
        best = self.maximum(scores)
        winners = (scores == best.index_select(0, self.states)).nonzero()[:, 0]
        chosen = winners.new_full((self.size,), len(scores) - 1)
        return best, chosen.scatter_reduce_(0, self.states[winners], winners, "amin")

    def policy(self, pairs: Tensor) -> Tensor:
        """The user's action numbers for one chosen pair a state."""
        return self.actions[pairs[: self.reported]]
