"""The default for transitions that are in memory."""

import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from mdp_cases import assert_bounds_hold, assert_solved, bench, small_mdp

from torch_reuse.mdp import _evaluation, solve_average_reward, solve_discounted


@pytest.fixture
def factored(monkeypatch):
    """The sizes of the systems that were factored."""
    sizes, solve = [], _evaluation._solve_by_factors
    monkeypatch.setattr(
        _evaluation, "_solve_by_factors", lambda *args: sizes.append(len(args[0])) or solve(*args)
    )
    return sizes


def slow_ring(layout):
    problem = bench.ring(40, 2)
    P, r = problem.P.reshape(40, 2, 40), problem.r.reshape(40, 2)
    return P, r, layout(torch.tensor(P))


@pytest.mark.parametrize("name", [*bench.PROBLEMS, "growth"])
def test_matches_quantecon_without_samples(name):
    problem = bench.growth(100) if name == "growth" else bench.PROBLEMS[name]()
    (run,) = bench.checked_runs(problem, 0.999, seeds=[0])
    assert run.sample_queries == 0 and run.full_queries <= 20


@pytest.mark.parametrize(
    "option",
    [
        {"sub_solver": "pooled"},
        {"inner_gamma": 0.9},
        {"samples": 64},
        {"mode": "reuse"},
        {"noise": lambda values: values},
    ],
)
def test_a_sampling_option_selects_the_sampled_method(option):
    assert solve_discounted(*small_mdp(), 0.9, seed=0, **option).sample_queries == 64 * 36


def test_long_rows_are_sampled():
    P = np.full((2001, 1, 2001), 1 / 2001)
    assert solve_discounted(P, np.linspace(0, 1, 2001)[:, None], 0.9, seed=0).sample_queries


def test_a_sparse_tensor_is_solved_without_scipy(monkeypatch):
    P, r, sparse = slow_ring(torch.Tensor.to_sparse)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "scipy", None)
        result = solve_discounted(sparse, r, 0.99, seed=0)
    assert result.sample_queries
    assert_solved(result, P, r, 0.99)


def test_a_slow_chain_is_factored_however_its_states_are_numbered(factored):
    size, rng = 5000, np.random.default_rng(0)
    order, r = rng.permutation(size), rng.random(size)
    cells = np.tile(order, 2), np.r_[np.roll(order, 1), np.roll(order, -1)]
    walk = scipy.sparse.csr_array((np.full(2 * size, 0.5), cells))
    result = solve_average_reward(walk, r[:, None], eps=1e-6)
    assert result.converged and result.gain == pytest.approx(r.mean(), abs=1e-6)
    assert factored and result.full_queries <= 10


def test_chains_that_would_fill_their_factors_are_not_factored(factored):
    # Two random graphs, and a costly way from one state of the poorer to the richer.
    size, rng = 2000, np.random.default_rng(0)
    rows = np.arange(2 * size).repeat(8)
    columns = rng.integers(size, size=len(rows)) + size * (rows >= size)
    stay = scipy.sparse.csr_array((np.full(len(rows), 1 / 8), (rows, columns)), (2 * size,) * 2)
    P = scipy.sparse.vstack([stay, stay[[size]]])
    r = np.r_[np.zeros(size), np.ones(size), -1e5]
    result = solve_average_reward(P, r, states=np.r_[np.arange(2 * size), columns[0]])
    assert result.converged and result.gain == pytest.approx(1, abs=1e-4)
    assert result.policy[columns[0]] == 1 and not factored


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_factoring_keeps_to_the_device_and_leaves_the_input_alone(layout, cuda, factored):
    P, r, given = slow_ring(layout)
    given = given.to(cuda)
    result = solve_discounted(given, r, 0.999)
    assert factored and result.values.is_cuda and result.policy.is_cuda
    assert np.array_equal(given.cpu().to_dense(), P)
    assert_solved(result, P, r, 0.999)


def test_rows_that_sum_to_nearly_one_are_normalised():
    P, r, _ = slow_ring(torch.Tensor.clone)
    off = P * np.random.default_rng(0).uniform(1 - 9e-6, 1 + 9e-6, (40, 2, 1))
    for given in (off, scipy.sparse.csr_array(off.reshape(80, 40))):
        result = solve_discounted(given, r, 0.999)
        assert_solved(result, P, r, 0.999)
        assert result.error_bound < 1e-9


@pytest.mark.parametrize(
    "options, reason", [({"max_queries": 2}, "max_queries=2"), ({"eps": 1e-15}, "rounding")]
)
def test_falling_short_is_reported_with_valid_bounds(options, reason):
    P, r, _ = slow_ring(torch.Tensor.clone)
    with pytest.warns(RuntimeWarning, match=reason):
        result = solve_discounted(P, r, 0.999, **options)
    assert not result.converged and result.full_queries <= options.get("max_queries", 20)
    assert_bounds_hold(result, P, r, 0.999)
    with pytest.warns(RuntimeWarning, match=reason):
        assert not solve_average_reward(P, r, **options).converged
