"""MDPs on which two of the paper's statements, taken as printed, give a bad policy."""

import itertools
import warnings

import numpy as np
import pytest
from mdp_cases import assert_bounds_hold, assert_solved, evaluate, optimal_values

from torch_reuse.mdp import solve_average_reward, solve_discounted

GAMMA, INNER_GAMMA, EPS, STEPS = 0.95, 0.001, 0.05, 134
SHIFT = EPS / 4 * (1 - GAMMA) / (1 - INNER_GAMMA)


def chain_with_a_tempting_loop():
    """States step down to 0 for reward 1; state STEPS + 1 may loop for slightly less.

    A last, isolated state with no reward keeps a solver from stopping at its first residual.
    """
    size = STEPS + 3
    P = np.eye(size)[[0, *range(size - 2), size - 1]][:, None].repeat(2, axis=1)
    r = np.ones((size, 2))
    r[-1] = 0
    P[-2, 1], r[-2, 1] = np.eye(size)[-2], 1 - 0.9 * EPS / 4
    return P, r


def travelling_error(delay=0):
    """A hook whose error, within the paper's tolerance, follows its own effect up the chain."""
    steps = itertools.count(1 + delay)

    def hook(solution):
        state = min(next(steps), STEPS + 2)
        perturbed = solution + SHIFT / 2
        perturbed[state] -= SHIFT
        return perturbed

    return hook


@pytest.mark.parametrize(("monotone", "loss"), [(False, 4.5 * EPS), (True, 0)])
def test_printed_post_process_loses_and_the_monotone_one_does_not(monotone, loss):
    P, r = chain_with_a_tempting_loop()
    values, hook = np.zeros(len(P)), travelling_error()
    for _ in range(STEPS + 1):
        proximal_reward, solution = r + (GAMMA - INNER_GAMMA) * P @ values, values
        for _ in range(5):
            scores = proximal_reward + INNER_GAMMA * P @ solution
            solution = scores.max(1)
        shifted = hook(solution) - SHIFT
        values = np.maximum(values, shifted) if monotone else shifted
    regret = optimal_values(P, r, GAMMA) - evaluate(P, r, GAMMA, scores.argmax(1))
    assert regret.max() == pytest.approx(loss, abs=1e-9)


def test_solver_never_certifies_the_tempting_loop():
    P, r = chain_with_a_tempting_loop()
    options = {"eps": EPS, "inner_gamma": INNER_GAMMA, "samples": 1, "seed": 0}
    for delay in (0, 10, 20, 30):
        assert_solved(
            solve_discounted(P, r, GAMMA, noise=travelling_error(delay), **options),
            P,
            r,
            GAMMA,
            EPS,
        )
        # Stop just as the error reaches the state that has the choice.
        budget = STEPS + 1 - delay
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the MDP solver did not converge")
            cut = solve_discounted(
                P, r, GAMMA, noise=travelling_error(delay), max_queries=budget, **options
            )
        assert_bounds_hold(cut, P, r, GAMMA)
        assert cut.policy[-2] == 0 or not cut.converged


def test_small_discount_does_not_solve_the_average_reward_problem():
    P = np.array([[[0.9, 0.1], [0.1, 0.9]], [[0.1, 0.9], [0.1, 0.9]]])
    r = np.array([[0.3, 0], [1, -np.inf]])
    myopic = solve_discounted(P, r, 0.3, seed=0).policy.numpy()
    long_run = np.linalg.matrix_power(P[[0, 1], myopic], 200) @ r[[0, 1], myopic]
    assert long_run == pytest.approx([0.65, 0.65])
    result = solve_average_reward(P, r, eps=1e-6, seed=0)
    assert result.converged and result.policy.tolist() == [1, 0]
    assert result.gain == pytest.approx(0.9, abs=1e-6)
