"""Policy iteration, for transitions that are in memory.

Average reward becomes a series of discounted problems, ``T v - v = pull * (v - anchor)`` up to a
constant, each anchored at the last one's solution. Any policy has a value in those, even if it is
periodic or has several closed classes, and ``1 / pull`` is the horizon.
"""

from __future__ import annotations

import importlib.util

import torch

from torch_reuse.mdp._certificate import Backup, Failure, gains_differ, span
from torch_reuse.mdp._evaluation import Evaluator
from torch_reuse.mdp._model import Model
from torch_reuse.mdp._transitions import MatrixTransitions

# With more entries a row than this, sweeps over samples beat both a sweep and a factorisation.
_LONGEST_ROW = 2000
# A long horizon inflates the values and so their rounding. It grows only when it falls short.
_FIRST_PULL, _LEAST_PULL, _HORIZON_GROWTH = 1e-3, 1e-13, 30
# Shares of the anchor's residual: what solves a sub-problem, and what that should leave.
_SOLVED, _GOOD_PROGRESS = 0.01, 0.1
# A residual within this many rounding allowances that fails this often to shrink is only noise.
_NOISE, _ALLOWED_MISSES = 100, 4


def suits_policy_iteration(model: Model) -> bool:
    """Whether the transitions are stored, their rows short, and a factorisation is at hand."""
    transitions = model.transitions
    if not isinstance(transitions, MatrixTransitions):
        return False
    return transitions.stored_per_row <= _LONGEST_ROW and (
        transitions.dense or importlib.util.find_spec("scipy") is not None
    )


def policy_iteration(
    model: Model, gamma: float, eps: float, max_queries: int
) -> tuple[Backup, Failure | None]:
    """The best backup found and, if it does not certify ``eps``, the reason."""
    evaluator = Evaluator()
    # One step of value iteration from zero takes no product.
    values = model.maximum(model.rewards)
    best = anchor = current = Backup(model, values - values.mean(), gamma)
    pull, misses = _FIRST_PULL if gamma == 1 else 0.0, 0
    while best.error_bound > eps:
        if current.lost_in_rounding(eps) or misses >= _ALLOWED_MISSES:
            return best, Failure.ROUNDING
        residual = torch.add(current.residual, current.values - anchor.values, alpha=-pull)
        if pull and span(residual) <= max(_SOLVED * anchor.span, current.rounding):
            if current.span > _GOOD_PROGRESS * anchor.span:
                affordable = model.queries.full < max_queries - 2
                if affordable and gains_differ(model, current, current.residual, eps):
                    return current, Failure.GAINS_DIFFER
                pull = max(pull / _HORIZON_GROWTH, _LEAST_PULL)
            anchor, residual = current, current.residual
        if model.queries.full >= max_queries:
            return best, Failure.BUDGET

        chain = model.chain(current.pairs)
        values = current.values + evaluator.solve(chain, residual / (1 + pull), gamma / (1 + pull))
        current = Backup(model, values - values.mean(), gamma)
        if current.error_bound < best.error_bound:
            best = current
        elif current.span <= _NOISE * current.rounding:
            misses += 1
    return best, None
