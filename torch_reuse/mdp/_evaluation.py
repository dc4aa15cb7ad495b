"""Policy evaluation: solves ``x = gains + discount * chain @ x``, up to a constant."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse.mdp._certificate import span

# Sweeps stop at this share of the first residual, since the next policy discards anything finer.
_ACCURACY = 0.01
_SWEEPS_PER_TEST = 8
# After this many sweeps the policy is improved, however far its evaluation has come.
_MAX_SWEEPS = 2000
# Times, in units of one stored entry of a sweep: a sweep's own overhead, a sparse factorisation's
# work on each state, and one multiply-add of a dense or a sparse factorisation.
_SWEEP_OVERHEAD = 20_000
_STATE_COST = 1000
_DENSE_STEP, _SPARSE_STEP = 0.15, 0.5
# A factorisation that takes longer than this, about a minute, may not fit in memory either.
_MAX_FACTOR_COST = 1e11


class Evaluator:
    """Sweeps while that is cheaper than an LU factorisation.

    A chain that mixes fast needs few sweeps but may fill its factors, and a slow one is the
    opposite. The longest evaluation so far is the forecast for the next.
    """

    def __init__(self) -> None:
        self._forecast = 0

    def solve(self, chain: Tensor, gains: Tensor, discount: float) -> Tensor:
        """``chain`` is a dense or CSR matrix of probabilities, and may be overwritten."""
        gains = gains - gains.mean()
        tolerance = _ACCURACY * span(gains)
        total, term, factor_cost = gains.clone(), gains, None
        for sweeps in range(0, _MAX_SWEEPS, _SWEEPS_PER_TEST):
            self._forecast = max(self._forecast, sweeps)
            # Estimating the cost takes about as long as the first few sweeps.
            if self._forecast > _SWEEPS_PER_TEST:
                factor_cost = factor_cost or _factor_cost_in_sweeps(chain)
                if factor_cost <= self._forecast:
                    return _solve_by_factors(chain, gains, discount)
            for _ in range(_SWEEPS_PER_TEST):
                last, term = term, torch.addmv(term, chain, term, beta=0, alpha=discount)
                total += term
            if span(term) <= tolerance:
                return total
            # Once all but the slowest mode has died out, the terms left are a geometric series.
            term, last = term - term.mean(), last - last.mean()
            ratio = min(float(term @ last / (last @ last)), discount)
            if span(term - ratio * last) <= (1 - ratio) * tolerance:
                return total + ratio / (1 - ratio) * term
        self._forecast += _MAX_SWEEPS
        return total


def _factor_cost_in_sweeps(chain: Tensor) -> float:
    size = len(chain)
    if chain.layout == torch.strided:
        entries, cost = size**2, _DENSE_STEP * size**3 / 3
    else:
        entries = len(chain.values())
        cost = _STATE_COST * size + _SPARSE_STEP * _elimination_steps(_to_scipy(chain))
    return cost / (entries + _SWEEP_OVERHEAD) if cost <= _MAX_FACTOR_COST else math.inf


def _elimination_steps(chain: Any) -> float:
    """The multiply-adds of a sparse LU under the best of three orders that are easy to bound."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = chain.shape[0]
    # A state with one successor besides itself is eliminated without fill.
    branching = np.diff(chain.indptr) - (chain.diagonal() != 0) > 1
    steps = float(branching.sum()) ** 3 / 3
    if steps <= _STATE_COST * size:
        return steps
    entries = chain.tocoo()
    for place in (np.arange(size), np.argsort(reverse_cuthill_mckee(chain))):
        rows, columns = place[entries.row], place[entries.col]
        steps = min(steps, _front(rows, columns, size) @ _front(columns, rows, size))
    return steps


def _front(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """For each pivot, how many later rows begin at or before its column. Fill stays in those."""
    first = torch.arange(size, device="cpu")
    first.scatter_reduce_(0, torch.from_numpy(rows), torch.from_numpy(columns), "amin")
    return np.cumsum(np.bincount(first.numpy(), minlength=size) - 1.0)


def _solve_by_factors(chain: Tensor, gains: Tensor, discount: float) -> Tensor:
    if chain.layout == torch.strided:
        chain.mul_(-discount).diagonal().add_(1)
        return torch.linalg.solve(chain, gains)
    from scipy.sparse import identity
    from scipy.sparse.linalg import splu

    system = identity(len(chain), format="csr") - discount * _to_scipy(chain)
    # The system is diagonally dominant, so pivoting would only add fill.
    factors = splu(system.tocsc(), diag_pivot_thresh=0)
    return torch.from_numpy(factors.solve(gains.cpu().numpy())).to(gains.device)


def _to_scipy(chain: Tensor) -> Any:
    from scipy.sparse import csr_matrix

    parts = chain.values(), chain.col_indices(), chain.crow_indices()
    return csr_matrix(tuple(part.cpu().numpy() for part in parts), shape=tuple(chain.shape))
