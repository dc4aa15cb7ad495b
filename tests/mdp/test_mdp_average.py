import numpy as np
import pytest
import scipy.optimize
from mdp_cases import bench, check, oracles, small_mdp

from torch_reuse.mdp import solve_average_reward


@pytest.mark.parametrize("sub_solver", ["pooled", "tvrvi"])
@pytest.mark.parametrize("mode", ["standard", "reuse"])
def test_interval_holds_the_gain_of_the_linear_program(mode, sub_solver):
    P, r = small_mdp()
    size, actions = r.shape
    # Maximise the reward over stationary distributions on pairs.
    balance = P.reshape(-1, size).T - np.eye(size).repeat(actions, axis=1)
    equalities = np.vstack([balance, np.ones(r.size)])
    gain = -scipy.optimize.linprog(-r.ravel(), A_eq=equalities, b_eq=[0] * size + [1]).fun
    result = solve_average_reward(
        r=r, eps=1e-6, mode=mode, sub_solver=sub_solver, seed=0, **oracles(P)[0]
    )
    low, high = result.gain_bounds
    assert result.converged and high - low <= 1e-6
    assert low - 1e-10 <= gain <= high + 1e-10 and abs(result.gain - gain) <= 5e-7


@pytest.mark.parametrize(
    "problem",
    [bench.cycle(2), bench.cycle(10), bench.cycle(200), bench.bipartite(), bench.ring(100)],
    ids=["cycle 2", "cycle 10", "cycle 200", "bipartite", "ring"],
)
def test_periodic_and_slow_chains(problem):
    assert max(run.full_queries for run in bench.checked_runs(problem, 1, mode="reuse")) <= 120
    assert bench.checked_runs(problem, 1, seeds=[0])[0].full_queries <= 20


def test_last_resort_handles_periodic_chains():
    bench.checked_runs(bench.cycle(4), 1, inner_gamma=0, max_queries=200)


@pytest.mark.parametrize("inner_gamma", [None, 0.99, 0])
def test_disconnected_states_are_reported_quickly(inner_gamma):
    with pytest.warns(RuntimeWarning, match="gain differs between states"):
        result = solve_average_reward(
            np.eye(2)[:, None], [[0.2], [0.7]], inner_gamma=inner_gamma, seed=0
        )
    assert not result.converged and result.full_queries < 10
    assert result.gain_bounds == pytest.approx((0.2, 0.7))


@pytest.mark.parametrize("mode", [None, "reuse"])
def test_two_classes_fed_by_a_transient_state_are_reported(mode):
    block, rewards = small_mdp(6)
    P = np.zeros((13, 3, 13))
    P[:6, :, :6] = P[6:12, :, 6:12] = block
    P[12] = 1 / 13
    with pytest.warns(RuntimeWarning, match="gain differs between states"):
        result = solve_average_reward(
            P, np.vstack([rewards, rewards + 1, np.zeros(3)]), mode=mode, seed=0
        )
    poor = bench.Problem(block.reshape(18, 6), rewards.ravel(), np.arange(18) // 3).optimal_gain()
    assert result.gain_bounds[0] <= poor + 1e-10 and poor + 1 <= result.gain_bounds[1] + 1e-10
    assert result.full_queries < 200


@pytest.mark.parametrize("cost, gain", [(1e3, 1), (1e5, 1), (1e6, 1e-3)])
@pytest.mark.parametrize(
    "options", [{}, {"mode": "reuse"}, {"sub_solver": "tvrvi"}, {"inner_gamma": 0}], ids=str
)
def test_costly_exit_is_not_mistaken_for_a_closed_class_or_a_stall(options, cost, gain):
    # The residual stays flat until the values outgrow the price of leaving state 0.
    P = np.array([[[1.0, 0], [0, 1]], [[0, 1], [0, 1]]])
    result = solve_average_reward(P, [[0, -cost], [gain, gain]], max_queries=100, seed=0, **options)
    assert result.converged and result.policy[0] == 1
    assert result.gain == pytest.approx(gain, abs=1e-4)


@pytest.mark.parametrize("mode, count", [(None, 40), ("reuse", 12)])
def test_random_mdps_match_the_linear_program(mode, count):
    verdicts = {check.mdp_outcome(seed, mode=mode, max_queries=1000)[0] for seed in range(count)}
    assert verdicts == {"right", "gains differ"}
