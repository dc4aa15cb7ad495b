"""The benchmark's problems and independent checks, and a small MDP in (S, A, S) form."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

ROOT = Path(__file__).parents[2]
bench = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "mdp_benchmark.py")))
check = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "applications_check.py")))


def small_mdp(size=12, actions=3):
    rng = np.random.default_rng(1)
    P = rng.random((size, actions, size)) ** 8
    P[P < 1e-3] = 0
    return P / P.sum(-1, keepdims=True), rng.normal(size=(size, actions))


def oracles(P, dtype=torch.float64):
    """Keyword arguments that hide P behind callables, and a tally of what they were asked."""
    P = torch.as_tensor(P).to(dtype)
    tally = {"full": 0, "samples": 0}

    def product(v):
        tally["full"] += 1
        return P @ v.to(dtype)

    def simulator(count, generator):
        drawn = torch.multinomial(P.flatten(0, 1), count, replacement=True, generator=generator)
        tally["samples"] += drawn.numel()
        return drawn.reshape(*P.shape[:2], count)

    return {"P": product, "simulator": simulator}, tally


def evaluate(P, r, gamma, policy):
    chosen = np.arange(len(P)), np.asarray(policy)
    return np.linalg.solve(np.eye(len(P)) - gamma * P[chosen], r[chosen])


def optimal_values(P, r, gamma):
    return bench.DiscreteDP(r, P, gamma).solve("policy_iteration").v


def assert_bounds_hold(result, P, r, gamma):
    values, achieved = result.values.cpu().numpy(), evaluate(P, r, gamma, result.policy.cpu())
    assert (values <= achieved + 1e-9).all()
    assert (optimal_values(P, r, gamma) <= values + result.error_bound + 1e-9).all()


def assert_solved(result, P, r, gamma, eps=1e-4):
    assert result.converged and result.error_bound <= eps
    assert_bounds_hold(result, P, r, gamma)
