"""Solvers of the proximal sub-problem ``d = max_a (advantage + discount * P @ d)``.

The advantages are shifted so that each state's best one is at least 0. Then ``d = 0`` is a lower
bound whose product is known, and samples only have to estimate the small step ``d``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse.mdp._arrays import select_rows
from torch_reuse.mdp._model import Model
from torch_reuse.mdp._samples import Block

# A sub-problem is solved to this share of the outer residual; sampling error swamps anything finer.
_RELATIVE_ACCURACY = 0.1
_POLICY_SWEEPS = 10
_MAX_SWEEPS = 5000


def _pooled(model: Model, advantages: Tensor, discount: float, blocks: Sequence[Block]) -> Tensor:
    """Modified policy iteration on one empirical matrix. It takes no product."""
    empirical = blocks[0].matrix
    step = model.maximum(advantages)
    tolerance = _RELATIVE_ACCURACY * float(step.max())
    sweeps = min(3 / (1 - discount), _MAX_SWEEPS)
    for _ in range(math.ceil(sweeps / (1 + _POLICY_SWEEPS))):
        improved, pairs = model.greedy(torch.addmv(advantages, empirical, step, alpha=discount))
        low, high = torch.aminmax(improved - step)
        step = improved
        if high - low <= tolerance:
            break
        chain, gains = select_rows(empirical, pairs), advantages[pairs]
        for _ in range(_POLICY_SWEEPS):
            step = torch.addmv(gains, chain, step, alpha=discount)
    return step


def _tvrvi_schedule(discount: float) -> tuple[int, int]:
    """The number of rounds, each of which halves the error, and of sweeps in a round."""
    horizon = 1 / (1 - discount)
    return math.ceil(math.log2(horizon / _RELATIVE_ACCURACY)), math.ceil(math.log(8) * horizon)


def _tvrvi(model: Model, advantages: Tensor, discount: float, blocks: Sequence[Block]) -> Tensor:
    """Truncated variance-reduced value iteration: a product a round, a block a sweep."""
    rounds, sweeps = _tvrvi_schedule(discount)
    step = advantages.new_zeros(model.size)
    # Capping each sweep's rise bounds the variance of its estimate.
    cap = float(model.maximum(advantages).max())
    for index in range(rounds):
        expected = model.expect(step) if index else torch.zeros_like(advantages)
        margin = 0.0
        for block in blocks[index * sweeps : (index + 1) * sweeps]:
            target = model.maximum(advantages + discount * (expected - margin))
            rise = (target - step).clamp_(0, cap)
            step = step + rise
            expected = torch.addmv(expected, block.matrix, rise)
            margin = cap / 8  # keeps the estimate below the truth once samples enter it
        cap /= 2
    return step


@dataclass(frozen=True)
class SubSolver:
    """A method, its needs at a given discount, and its default settings."""

    solve: Callable[[Model, Tensor, float, Sequence[Block]], Tensor]
    blocks: Callable[[float], int]
    products: Callable[[float], int]
    samples: int
    discount: float


SUB_SOLVERS = {
    "pooled": SubSolver(
        _pooled, blocks=lambda _: 1, products=lambda _: 0, samples=64, discount=0.99
    ),
    "tvrvi": SubSolver(
        _tvrvi,
        blocks=lambda discount: math.prod(_tvrvi_schedule(discount)),
        products=lambda discount: _tvrvi_schedule(discount)[0] - 1,
        samples=16,
        discount=0.9,
    ),
}
