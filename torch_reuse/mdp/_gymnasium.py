"""Reads the transition table of a gymnasium toy-text environment."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torch_reuse.mdp._arrays import csr_from_entries
from torch_reuse.mdp._model import Model
from torch_reuse.mdp._transitions import MatrixTransitions

_FORMAT = "P[state][action] must list (probability, next_state, reward, terminated) tuples"


def read_table(table: Mapping[int, Any]) -> Model:
    """The table's MDP, in which terminating transitions lead to an added absorbing state."""
    size = len(table)
    if size == 0 or set(table) != set(range(size)):
        raise ValueError("the keys of a transition table must be the states 0, 1, ..., S - 1")
    pairs: list[tuple[int, int]] = []
    outcomes: list[tuple[int, int, float, float]] = []
    for state in range(size):
        choices = table[state]
        if not choices:
            raise ValueError(f"state {state} has no action; give it a self-loop")
        try:
            for action, row in (
                choices.items() if isinstance(choices, Mapping) else enumerate(choices)
            ):
                for probability, successor, reward, terminated in row:
                    if not terminated and not 0 <= operator.index(successor) < size:
                        raise ValueError(f"next state {successor} is not in the table")
                    target = size if terminated else successor
                    outcomes.append((len(pairs), target, float(probability), float(reward)))
                pairs.append((state, operator.index(action)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{_FORMAT}; in state {state}: {error}") from None
    absorbing = any(outcome[1] == size for outcome in outcomes)
    if absorbing:
        outcomes.append((len(pairs), size, 1.0, 0.0))
        pairs.append((size, 0))

    rows, columns, weights, payoffs = torch.from_numpy(np.array(outcomes).reshape(-1, 4)).T
    if not payoffs.isfinite().all():
        raise ValueError("the table holds a reward that is NaN or infinite; make it finite")
    matrix = csr_from_entries(rows, columns, weights, (len(pairs), size + absorbing))
    mass = weights.new_zeros(len(pairs)).index_add_(0, rows.long(), weights)
    rewards = torch.zeros_like(mass).index_add_(0, rows.long(), weights * payoffs) / mass
    states, actions = torch.from_numpy(np.array(pairs, dtype=np.int64).T.copy())
    return Model(MatrixTransitions(matrix), rewards, states, actions, size + absorbing, size)
