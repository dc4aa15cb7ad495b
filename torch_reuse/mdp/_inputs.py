"""Turns every accepted form of ``P`` and ``r`` into a checked model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.matrices import CSR
from torch_reuse.mdp._arrays import (
    as_indices,
    as_tensor,
    csr,
    csr_from_entries,
    row_starts,
    select_rows,
)
from torch_reuse.mdp._gymnasium import read_table
from torch_reuse.mdp._model import Model
from torch_reuse.mdp._transitions import (
    CallableTransitions,
    MatrixTransitions,
    Simulator,
    Transitions,
)


def build_model(P: Any, r: Any, states: Any, simulator: Simulator | None) -> Model:
    """The model that the solvers' arguments describe."""
    if hasattr(P, "unwrapped"):
        raise TypeError("P is an environment; pass its transition table, env.unwrapped.P")
    if callable(P) != callable(simulator) or not (simulator is None or callable(simulator)):
        raise TypeError(
            "a callable P and a callable simulator go together: pass both, as P=lambda v: ... and "
            "simulator=lambda count, generator: ..., or pass a matrix and no simulator"
        )
    if isinstance(P, Mapping):
        if r is not None or states is not None:
            raise ValueError(
                "a transition table holds its own rewards and states; "
                "leave out r and states, and pass gamma by keyword"
            )
        return read_table(P)
    if r is None:
        raise TypeError("r is required unless P is a gymnasium transition table")
    if states is None and isinstance(P, list | tuple) and isinstance(r, list | tuple):
        P, r, states = _stack_ragged(P, r)

    rewards = as_tensor(r, "r").to_dense().double()
    if isinstance(P, Tensor):
        rewards = rewards.to(P.device)
    if rewards.numel() and not rewards.max() < torch.inf:
        raise ValueError(
            "r holds NaN or +inf; rewards must be finite, or -inf for a missing action"
        )
    owners, actions = _label_pairs(rewards, states)
    size = int(owners.max()) + 1
    available = (rewards.reshape(-1) > -torch.inf).nonzero()[:, 0]
    complete = len(available) == rewards.numel()

    transitions: Transitions
    if simulator is not None:
        transitions = CallableTransitions(P, simulator, rewards.shape, available, size)
    else:
        matrix = _read_matrix(P, rewards, size)
        transitions = MatrixTransitions(matrix if complete else select_rows(matrix, available))
    rewards = rewards.reshape(-1)
    if not complete:
        rewards, owners, actions = rewards[available], owners[available], actions[available]
    stuck = (torch.bincount(owners, minlength=size) == 0).nonzero()
    if len(stuck):
        raise ValueError(f"state {int(stuck[0])} has no action; give it a self-loop")
    return Model(transitions, rewards, owners, actions, size, size)


def _stack_ragged(P: Sequence[Any], r: Sequence[Any]) -> tuple[Tensor, Tensor, Tensor]:
    """Rows, rewards and their states, from one (actions, states) block for each state."""
    if not len(P) == len(r) > 0:
        raise ValueError(f"P and r must have one item for each state, got {len(P)} and {len(r)}")
    blocks = [as_tensor(block, f"P[{state}]").double() for state, block in enumerate(P)]
    rewards = [as_tensor(row, f"r[{state}]").double() for state, row in enumerate(r)]
    for state, (block, row) in enumerate(zip(blocks, rewards, strict=True)):
        if row.numel() == 0:
            raise ValueError(f"state {state} has no action; give it a self-loop")
        if row.ndim != 1 or block.shape != (len(row), len(P)):
            raise ValueError(
                f"P[{state}] must have shape (actions, {len(P)}) and r[{state}] shape (actions,), "
                f"got {tuple(block.shape)} and {tuple(row.shape)}"
            )
    counts = torch.tensor([len(row) for row in rewards], device="cpu")
    return torch.cat(blocks), torch.cat(rewards), torch.repeat_interleave(counts)


def _label_pairs(rewards: Tensor, states: Any) -> tuple[Tensor, Tensor]:
    """The state and the action number of each entry of ``rewards``."""
    if rewards.ndim != (2 if states is None else 1) or rewards.numel() == 0:
        raise ValueError(
            "r must be non-empty, of shape (states, actions), or (pairs,) together with states=; "
            f"got {tuple(rewards.shape)}"
        )
    pairs = torch.arange(rewards.numel(), device=rewards.device)
    if states is None:
        return pairs // rewards.shape[1], pairs % rewards.shape[1]
    owners = as_indices(states, "states").to(rewards.device)
    if owners.shape != rewards.shape or owners.min() < 0:
        raise ValueError(
            f"states must give a state number, 0 or more, for each of the {len(rewards)} rewards"
        )
    # Sorting is the slowest part of reading a large sparse model, and is seldom needed.
    in_order = bool((owners.diff() >= 0).all())
    places = pairs if in_order else pairs.scatter(0, owners.argsort(stable=True), pairs)
    return owners, places - row_starts(torch.bincount(owners)).index_select(0, owners)


def _read_matrix(P: Any, rewards: Tensor, size: int) -> Tensor:
    """``P`` as a dense or CSR float64 matrix with one row for each pair."""
    is_scipy = hasattr(P, "tocoo")
    if not is_scipy:
        P = as_tensor(P, "P")
    flat = (rewards.numel(), size)
    shapes = dict.fromkeys([(*rewards.shape, size), flat])
    if tuple(P.shape) not in shapes:
        raise ValueError(
            f"for {size} states and r of shape {tuple(rewards.shape)}, P must have shape "
            f"{' or '.join(map(str, shapes))}, with next states last; got {tuple(P.shape)}"
        )
    if not is_scipy and (P.layout == torch.strided or P.dense_dim()):
        return P.to_dense().to(rewards).reshape(flat)
    if is_scipy or P.ndim == 2:
        rows = CSR.of(P.reshape(flat) if P.ndim == 3 else P).to(rewards.device)
        return csr(rows.starts, rows.columns, as_tensor(rows.values, "P").double(), size)
    P = P.to_sparse_coo().coalesce()
    states, actions, successors = P.indices()
    return csr_from_entries(states * P.shape[1] + actions, successors, P.values(), flat)
