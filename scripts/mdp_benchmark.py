"""Measure the MDP solvers: `python scripts/mdp_benchmark.py {counts,safeguard,average,timing}`.

Every answer is checked against policy iteration and exact policy evaluation.
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import scipy.sparse
from quantecon.markov import DiscreteDP  # type: ignore[import-untyped]

from torch_reuse.mdp import solve_average_reward, solve_discounted

EPS = 1e-4
GAIN_EPS = 1e-6
SEEDS = range(5)


@dataclass
class Problem:
    """An MDP with one row of ``P`` for each pair, sorted by state."""

    P: Any
    r: np.ndarray
    states: np.ndarray

    @property
    def first_pairs(self) -> np.ndarray:
        return np.searchsorted(self.states, np.arange(self.P.shape[1]))

    def discounted(self, gamma: float, **options: Any) -> Any:
        return solve_discounted(self.P, self.r, gamma, states=self.states, eps=EPS, **options)

    def average(self, **options: Any) -> Any:
        return solve_average_reward(self.P, self.r, states=self.states, eps=GAIN_EPS, **options)

    def quantecon(self, gamma: float) -> DiscreteDP:
        actions = np.arange(len(self.r)) - self.first_pairs[self.states]
        return DiscreteDP(self.r, self.P, gamma, self.states, actions)

    def chain(self, pairs: np.ndarray) -> np.ndarray:
        return self.P[pairs].toarray() if scipy.sparse.issparse(self.P) else self.P[pairs]

    def policy_values(self, policy: Any, gamma: float) -> np.ndarray:
        pairs = self.first_pairs + np.asarray(policy)
        return np.linalg.solve(np.eye(len(pairs)) - gamma * self.chain(pairs), self.r[pairs])

    def gain_and_bias(self, policy: Any) -> tuple[float, np.ndarray]:
        """Solves g + h = r + P h with h[0] = 0, for a policy with one recurrent class."""
        pairs = self.first_pairs + np.asarray(policy)
        system = np.eye(len(pairs)) - self.chain(pairs)
        system[:, 0] = 1
        solution = np.linalg.solve(system, self.r[pairs])
        return solution[0], np.r_[0, solution[1:]]

    def optimal_gain(self) -> float:
        """Howard's policy iteration."""
        policy = np.zeros(self.P.shape[1], dtype=int)
        while True:
            gain, bias = self.gain_and_bias(policy)
            scores = self.r + self.P @ bias
            if (scores - bias[self.states]).max() <= gain + 1e-10:
                return gain
            policy = np.array([row.argmax() for row in np.split(scores, self.first_pairs[1:])])


def _rectangular(weights: np.ndarray, r: np.ndarray) -> Problem:
    size, actions = r.shape
    weights /= weights.sum(-1, keepdims=True)
    return Problem(weights.reshape(-1, size), r.ravel(), np.arange(size).repeat(actions))


def dense(size: int = 300, actions: int = 5) -> Problem:
    """Uniform random rows, which mix at once."""
    rng = np.random.default_rng(0)
    return _rectangular(rng.random((size, actions, size)), rng.random((size, actions)))


def sparse(size: int = 500) -> Problem:
    """One to seven actions a state, with three successors each."""
    rng = np.random.default_rng(0)
    states = np.arange(size).repeat(rng.integers(1, 8, size))
    pairs = len(states)
    cells = (np.arange(pairs).repeat(3), rng.integers(size, size=3 * pairs))
    P = scipy.sparse.csr_matrix((rng.dirichlet(np.ones(3), pairs).ravel(), cells), (pairs, size))
    return Problem(P, rng.uniform(-1, 1, pairs), states)


def ring(size: int = 300, actions: int = 5) -> Problem:
    """A slow Gaussian walk on a circle, whose drift the actions set."""
    rng = np.random.default_rng(0)
    x = np.arange(size) / size
    offsets = (x - np.linspace(-0.005, 0.005, actions)[:, None] + 0.5) % 1 - 0.5
    kernel = np.exp(-0.5 * (offsets / 0.02) ** 2)
    weights = np.stack([np.roll(kernel, state, axis=1) for state in range(size)])
    landscape = 0.4 + 0.25 * np.sin(2 * np.pi * x) + 0.15 * np.sin(6 * np.pi * x)
    return _rectangular(weights, landscape[:, None] + 0.05 * rng.random((size, actions)))


def blocks(size: int = 300, actions: int = 5) -> Problem:
    """Ten dense clusters joined by a 1% leak."""
    rng = np.random.default_rng(0)
    cluster = np.arange(size) * 10 // size
    inside = rng.random((size, actions, size)) * (cluster[:, None] == cluster)[:, None]
    weights = 0.99 * inside / inside.sum(-1, keepdims=True) + 0.01 / size
    return _rectangular(weights, (rng.random(10)[cluster, None] + rng.random((size, actions))) / 2)


def growth(size: int = 500) -> Problem:
    """Optimal growth with log utility and output k^0.65. The action is next period's capital."""
    capital = np.linspace(1e-6, 2, size)
    consumption = capital[:, None] ** 0.65 - capital
    states, saved = np.nonzero(consumption > 0)
    pairs = len(states)
    P = scipy.sparse.csr_matrix((np.ones(pairs), saved, np.arange(pairs + 1)), (pairs, size))
    return Problem(P, np.log(consumption[states, saved]), states)


def cycle(size: int) -> Problem:
    """A chain of period ``size``."""
    P = scipy.sparse.csr_matrix((np.ones(size), (np.arange(size), (np.arange(size) + 1) % size)))
    return Problem(P, np.random.default_rng(0).random(size), np.arange(size))


def bipartite(size: int = 40, actions: int = 3) -> Problem:
    """Random rows that alternate between odd and even states."""
    rng = np.random.default_rng(0)
    crosses = (np.arange(size)[:, None] + np.arange(size)) % 2
    weights = rng.random((size, actions, size)) * crosses[:, None]
    return _rectangular(weights, rng.random((size, actions)) + np.arange(size)[:, None] % 2)


def toy_text(name: str, **options: Any) -> Problem:
    """A gymnasium table with an absorbing last state, read without the library's help."""
    table = gymnasium.make(name, **options).unwrapped.P  # type: ignore[attr-defined]
    size, actions = len(table), len(table[0])
    P, r = np.zeros((size * actions + 1, size + 1)), np.zeros(size * actions + 1)
    P[-1, -1] = 1
    for pair in range(size * actions):
        for probability, successor, reward, terminated in table[pair // actions][pair % actions]:
            P[pair, size if terminated else successor] += probability
            r[pair] += probability * reward
    return Problem(scipy.sparse.csr_matrix(P), r, np.arange(len(r)) // actions)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "Taxi": partial(toy_text, "Taxi-v4"),
    "Taxi, rainy": partial(toy_text, "Taxi-v4", is_rainy=True),
    "FrozenLake8x8": partial(toy_text, "FrozenLake8x8-v1"),
    "CliffWalking": partial(toy_text, "CliffWalking-v1"),
    "dense": dense,
    "sparse": sparse,
    "ring": ring,
    "blocks": blocks,
}


def value_iteration_products(problem: Problem, gamma: float, damping: float = 1.0) -> int | None:
    """Products until value iteration meets the solvers' own stopping rule; None past 20,000."""
    tolerance = GAIN_EPS if gamma == 1 else EPS * (1 - gamma) / gamma
    values, first_pairs = np.zeros(problem.P.shape[1]), problem.first_pairs
    for products in range(1, 20_001):
        scores = problem.r + gamma * (problem.P @ values)
        residual = np.maximum.reduceat(scores, first_pairs) - values
        if np.ptp(residual) <= tolerance:
            return products
        values += damping * residual
    return None


def checked_runs(
    problem: Problem, gamma: float, seeds: Iterable[int] = SEEDS, **options: Any
) -> list[Any]:
    """One result a seed. Raises unless each is right; ``gamma = 1`` means average reward."""
    if gamma == 1:
        gain = problem.optimal_gain()
        runs = [problem.average(seed=seed, **options) for seed in seeds]
        for run in runs:
            low, high = run.gain_bounds
            assert run.converged and high - low <= GAIN_EPS and low - 1e-10 <= gain <= high + 1e-10
            assert problem.gain_and_bias(run.policy)[0] >= gain - GAIN_EPS
        return runs
    optimal = problem.quantecon(gamma).solve("policy_iteration", max_iter=50).v
    runs = [problem.discounted(gamma, seed=seed, **options) for seed in seeds]
    for run in runs:
        error = optimal - run.values.numpy()
        assert run.converged and error.min() >= -1e-9 and error.max() <= EPS
        assert (optimal - problem.policy_values(run.policy, gamma)).max() <= EPS
    return runs


def medians(runs: list[Any]) -> tuple[int, int]:
    """The median numbers of full and of sample queries."""
    return (
        statistics.median_low(run.full_queries for run in runs),
        statistics.median_low(run.sample_queries for run in runs),
    )


def _summary(problem: Problem, gamma: float, **options: Any) -> str:
    runs = checked_runs(problem, gamma, **options)
    full, samples = medians(runs)
    return f"{full} ({max(run.full_queries for run in runs)}) | {samples // len(problem.r)}"


def counts() -> None:
    print("problem | gamma | VI | reuse (worst) | samples a pair | fresh (worst) | samples a pair")
    for name, make in PROBLEMS.items():
        problem = make()
        for gamma in (0.99, 0.999):
            cells = [_summary(problem, gamma, mode=mode) for mode in ("reuse", "standard")]
            print(name, gamma, value_iteration_products(problem, gamma), *cells, sep=" | ")
    for mode in ("reuse", "standard"):
        cells = [_summary(dense(100), 0.99, sub_solver="tvrvi", mode=mode)]
        cells.append(_summary(blocks(100), 0.99, sub_solver="tvrvi", mode=mode))
        print(f"tvrvi, {mode}, gamma 0.99, 100 states: dense, then blocks", *cells, sep=" | ")


def safeguard() -> None:
    print("problem | gamma | products (worst) from samples=4 | samples a pair")
    for name, make in PROBLEMS.items():
        for gamma in (0.99, 0.999):
            print(name, gamma, _summary(make(), gamma, samples=4), sep=" | ")


def average() -> None:
    print("problem | RVI | damped RVI | reuse (worst) | samples a pair | fresh (worst) | samples")
    problems = {f"cycle {size}": cycle(size) for size in (2, 10, 200)}
    problems |= {"bipartite": bipartite(), "ring 100": ring(100), "blocks 100": blocks(100)}
    for name, problem in problems.items():
        classical = [value_iteration_products(problem, 1, damping) for damping in (1, 0.5)]
        cells = [_summary(problem, 1, mode=mode) for mode in ("reuse", "standard")]
        print(name, *classical, *cells, sep=" | ")


def _seconds(solve: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = solve()
        times.append(time.perf_counter() - start)
    return min(times), result


TIMED: dict[str, tuple[Callable[[], Problem], float]] = {
    "growth": (growth, 0.95),
    "Taxi": (PROBLEMS["Taxi"], 0.999),
    "FrozenLake8x8": (PROBLEMS["FrozenLake8x8"], 0.999),
    "sparse 2000": (partial(sparse, 2000), 0.999),
    "dense 1000": (partial(dense, 1000), 0.999),
    "ring 1000": (partial(ring, 1000), 0.999),
    "ring 4000": (partial(ring, 4000, 4), 0.999),
}


def timing(names: Iterable[str] = TIMED, repeats: int = 2) -> None:
    print(f"problem | method | seconds, best of {repeats} | value error")
    for warm_up in (dense(10), sparse(10)):  # quantecon compiles on first use
        warm_up.quantecon(0.9).solve("modified_policy_iteration")
    for name in names:
        make, gamma = TIMED[name]
        problem = make()
        peer = partial(problem.quantecon(gamma).solve, epsilon=EPS)
        # Ties between actions can keep policy iteration going long after its values are right.
        seconds, exact = _seconds(partial(peer, "policy_iteration", max_iter=30), repeats)
        print(name, "quantecon PI", f"{seconds:.4f}", "reference", sep=" | ")
        ours = partial(problem.discounted, gamma, seed=0)
        methods = {"default": ours, "reuse": partial(ours, mode="reuse")}
        for k in (5, 20, 100, 300):
            methods[f"quantecon MPI, k={k}"] = partial(
                peer, "modified_policy_iteration", k=k, max_iter=10_000
            )
        for method, solve in methods.items():
            seconds, result = _seconds(solve, repeats)
            values = result.values.numpy() if method in ("default", "reuse") else result.v
            error = np.abs(values - exact.v).max()
            print(name, method, f"{seconds:.4f}", f"{error:.1e}", sep=" | ", flush=True)


if __name__ == "__main__":
    parts: dict[str, Callable[[], None]] = {
        part.__name__: part for part in (counts, safeguard, average, timing)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
