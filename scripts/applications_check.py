"""Check the eigenvector and average-reward solvers on seeded problems with known answers.

Run from the repository root: python scripts/applications_check.py {spectra,mdps}
"""

from __future__ import annotations

import argparse
import warnings
from collections import Counter
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from torch_reuse.eigen import top_eigenvector
from torch_reuse.mdp import solve_average_reward

EPS = 1e-4
# Eigenvalues from the second on, relative to the second.
TAILS = {
    "flat": lambda count: np.ones(count),
    "nearly flat": lambda count: np.linspace(1, 1 - 1e-6, count),
    "plateau": lambda count: np.where(np.arange(count) <= count // 4, 1, 0.1),
    "linear": lambda count: np.linspace(1, 0.01, count),
    "decaying": lambda count: 0.6 ** np.arange(count),
}


def spectrum_problem(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A matrix and its top right singular vector. Half the gaps are 1e-4, the rest up to 1e-1."""
    rng = np.random.default_rng(seed)
    width = int(np.exp(rng.uniform(np.log(3), np.log(300))))
    gap = 10 ** max(-4, rng.uniform(-7, -1))
    tail = list(TAILS.values())[seed % len(TAILS)](width - 1)
    roots = np.sqrt(np.r_[1 + gap, tail])
    if rng.random() < 0.5:
        return np.diag(roots), np.eye(width)[0]
    left, right = (np.linalg.qr(rng.normal(size=(n, width)))[0] for n in (2 * width, width))
    return left * roots @ right.T, right[:, 0]


def spectrum_outcome(seed: int, **options: Any) -> tuple[str, int]:
    """What became of one spectrum, and the products it took."""
    A, top = spectrum_problem(seed)
    result = top_eigenvector(A, seed=seed, **options)
    right = abs(top @ result.vector.numpy()) > 0.999
    verdict = "not converged" if not result.converged else "right" if right else "WRONG"
    return verdict, result.full_queries


def random_mdp(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """``P`` of shape (states, actions, states), and rewards of either sign from 0.1 to 100,000.

    Every action moves a core of states through its phases in turn, so their chains are periodic.
    The other states are never entered from the core, and may have a cheap way to stay put.
    """
    rng = np.random.default_rng(seed)
    period, actions = rng.integers(1, 5), rng.integers(1, 5)
    core = period * rng.integers(1, 8)
    size = core + rng.integers(0, 10)
    P = np.zeros((size, actions, size))
    for state, action in np.ndindex(size, actions):
        allowed = np.arange((state + 1) % period, core, period) if state < core else size
        successors = rng.choice(allowed, rng.integers(1, 4))
        np.add.at(P[state, action], successors, rng.dirichlet(np.ones(len(successors))))
    r = rng.choice([-1, 1], (size, actions)) * 10 ** rng.uniform(-1, 5, (size, actions))
    if actions > 1 and seed % 2:
        # Small earnings, and large one-off costs of reaching the best of them.
        r[:core] = rng.uniform(1, 2, (core, actions))
        r[core:] = -np.abs(r[core:])
        P[core:, 0], r[core:, 0] = np.eye(size)[core:], rng.uniform(0, 1, size - core)
    return P, r


def optimal_gains(P: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Each state's optimal gain: the least g with g >= P g and g + h >= r + P h for some h."""
    size, actions = r.shape
    own = np.eye(size).repeat(actions, axis=0)
    change = P.reshape(-1, size) - own
    found = linprog(
        np.r_[np.ones(size), np.zeros(size)],
        np.block([[change, 0 * own], [-own, change]]),
        np.r_[np.zeros(r.size), -r.ravel()],
        bounds=(None, None),
    )
    if not found.success:
        raise RuntimeError(f"the linear program failed: {found.message}")
    return found.x[:size]


def mdp_outcome(seed: int, **options: Any) -> tuple[str, int]:
    """What became of one MDP, and the products it took. Every third is passed as sparse."""
    P, r = random_mdp(seed)
    given = scipy.sparse.csr_array(P.reshape(r.size, -1)) if seed % 3 == 0 else P
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve_average_reward(given, r, eps=EPS, seed=seed, **options)
    gains = optimal_gains(P, r)
    chosen = np.arange(len(P)), result.policy.numpy()
    earned = optimal_gains(P[chosen][:, None], r[chosen][:, None])
    low, high = result.gain_bounds
    slack = EPS / 100  # the linear program's own error
    if earned.min() < low - slack or gains.max() > high + slack:
        verdict = "WRONG"
    elif result.converged:
        verdict = "right" if high - low <= EPS else "WRONG"
    elif "gain differs" in str(caught[-1].message):
        verdict = "gains differ" if np.ptp(gains) > EPS else "WRONG"
    else:
        verdict = "not converged"
    return verdict, result.full_queries


# The default, and the paper's method, which is far slower on these problems.
CHECKS = {
    "spectra": (spectrum_outcome, {"method": "shift_invert"}),
    "mdps": (mdp_outcome, {"mode": "reuse"}),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=CHECKS)
    parser.add_argument("--count", type=int, default=1000, help="how many problems")
    parser.add_argument("--paper", action="store_true", help="check the paper's method instead")
    arguments = parser.parse_args()
    outcome, paper = CHECKS[arguments.check]
    options = paper if arguments.paper else {}
    outcomes = (outcome(seed, **options) for seed in range(arguments.count))
    verdicts, products = zip(*outcomes, strict=True)
    print(f"{dict(Counter(verdicts))}; products: median {median(products):g}, most {max(products)}")
    raise SystemExit("WRONG" in verdicts)
