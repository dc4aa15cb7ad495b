import functools

import numpy as np
import pytest
import torch
from mdp_cases import assert_bounds_hold, assert_solved, bench, oracles, small_mdp

from torch_reuse.framework import UniformNoise
from torch_reuse.mdp import solve_discounted

SUB_SOLVERS = ["pooled", "tvrvi"]


@functools.cache
def reused_runs(name, gamma):
    return bench.checked_runs(bench.PROBLEMS[name](), gamma, mode="reuse")


@pytest.mark.parametrize("gamma", [0.99, 0.999])
@pytest.mark.parametrize("name", bench.PROBLEMS)
def test_matches_policy_iteration_in_few_products(name, gamma):
    assert max(run.full_queries for run in reused_runs(name, gamma)) <= 120


@pytest.mark.parametrize("name", ["FrozenLake8x8", "blocks", "ring"])
def test_reuse_saves_samples_over_fresh_and_products_over_value_iteration(name):
    problem = bench.PROBLEMS[name]()
    full, samples = bench.medians(reused_runs(name, 0.999))
    fresh_runs = bench.checked_runs(problem, 0.999, seeds=[0], mode="standard")
    fresh_full, fresh_samples = bench.medians(fresh_runs)
    assert 15 * full <= bench.value_iteration_products(problem, 0.999)
    assert full <= 1.5 * fresh_full
    assert 15 * samples <= fresh_samples


@pytest.mark.parametrize("name", ["Taxi, rainy", "FrozenLake8x8", "dense", "sparse"])
def test_safeguard_rescues_four_samples(name):
    problem = bench.PROBLEMS[name]()
    runs = bench.checked_runs(problem, 0.99, samples=4, max_queries=200)
    per_pair = {run.sample_queries / len(problem.r) for run in runs}
    # Redrawing in place of topping up would give 4 + 8 + ...
    assert max(per_pair) > 4 and per_pair <= {4 << doublings for doublings in range(9)}


@pytest.mark.parametrize("mode", ["standard", "noisy", "reuse"])
@pytest.mark.parametrize("sub_solver", SUB_SOLVERS)
def test_counts_are_what_the_oracles_saw(sub_solver, mode):
    P, r = small_mdp()
    callables, tally = oracles(P)
    result = solve_discounted(
        r=r,
        gamma=0.99,
        sub_solver=sub_solver,
        mode=mode,
        noise=UniformNoise(1e-7),
        seed=0,
        **callables,
    )
    assert_solved(result, P, r, 0.99)
    assert tally == {"full": result.full_queries, "samples": result.sample_queries}


def test_tvrvi_reuses_its_blocks_and_beats_value_iteration():
    problem = bench.blocks(30, 2)
    reused, fresh = (
        problem.discounted(0.99, sub_solver="tvrvi", mode=mode, seed=0)
        for mode in ("reuse", "standard")
    )
    assert reused.converged and fresh.converged
    assert 15 * reused.sample_queries < fresh.sample_queries
    assert reused.full_queries < bench.value_iteration_products(problem, 0.99)


@pytest.mark.parametrize("gamma", [0, 0.3, 0.9, 0.9999])
@pytest.mark.parametrize("sub_solver", [None, *SUB_SOLVERS])
def test_any_discount(sub_solver, gamma):
    P, r = small_mdp()
    assert_solved(solve_discounted(P, r, gamma, sub_solver=sub_solver, seed=0), P, r, gamma)


def test_inner_gamma_zero_is_value_iteration():
    problem = bench.sparse(50)
    result = problem.discounted(0.99, inner_gamma=0)
    assert result.sample_queries == 0
    assert result.full_queries == bench.value_iteration_products(problem, 0.99)


@pytest.mark.parametrize("sub_solver", SUB_SOLVERS)
def test_wrong_simulator_and_heavy_noise_cannot_spoil_the_answer(sub_solver):
    P, r = small_mdp()
    callables, _ = oracles(P)
    callables["simulator"] = oracles(P[::-1].copy())[0]["simulator"]
    result = solve_discounted(
        r=r, gamma=0.99, sub_solver=sub_solver, noise=UniformNoise(10), seed=0, **callables
    )
    assert_solved(result, P, r, 0.99)


@pytest.mark.parametrize(
    ("mode", "applied"), [("standard", False), ("noisy", True), ("reuse", True)]
)
def test_noise_follows_the_mode(mode, applied):
    seen = []
    solve_discounted(*small_mdp(), 0.99, mode=mode, noise=lambda v: seen.append(v) or v, seed=0)
    assert bool(seen) == applied


@pytest.mark.parametrize("budget", [1, 3, 9])
@pytest.mark.parametrize("sub_solver", SUB_SOLVERS)
def test_spent_budget_is_reported_with_valid_bounds(sub_solver, budget):
    P, r = small_mdp()
    with pytest.warns(RuntimeWarning, match="max_queries"):
        result = solve_discounted(
            P, r, 0.999, eps=1e-9, sub_solver=sub_solver, max_queries=budget, seed=0
        )
    assert not result.converged and result.full_queries <= budget
    assert_bounds_hold(result, P, r, 0.999)


@pytest.mark.parametrize(("dtype", "eps"), [(torch.float64, 1e-15), (torch.float32, 1e-6)])
def test_accuracy_below_rounding_is_not_claimed(dtype, eps):
    P, r = small_mdp()
    with pytest.warns(RuntimeWarning, match="rounding"):
        result = solve_discounted(r=r, gamma=0.999, eps=eps, seed=0, **oracles(P, dtype)[0])
    assert not result.converged and result.full_queries < 100
    assert_bounds_hold(result, P, r, 0.999)


def test_seed_repeats_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (
        solve_discounted(*small_mdp(), 0.99, noise=UniformNoise(1e-8), seed=seed).values
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("sub_solver", SUB_SOLVERS)
@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_no_tensor_lands_on_the_default_device(layout, sub_solver):
    P, r = small_mdp()
    arguments = layout(torch.tensor(P)), torch.tensor(r), 0.99
    with torch.device("meta"):
        result = solve_discounted(*arguments, sub_solver=sub_solver, samples=1, seed=0)
    assert_solved(result, P, r, 0.99)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("sub_solver", SUB_SOLVERS)
@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_cuda(layout, sub_solver):
    P, r = small_mdp()
    result = solve_discounted(
        layout(torch.tensor(P).cuda()), r, 0.99, sub_solver=sub_solver, seed=0
    )
    assert result.values.is_cuda and result.policy.is_cuda
    assert_solved(result, P, r, 0.99)


def test_one_state():
    result = solve_discounted(np.ones((1, 2, 1)), [[-3, -1]], 0.5)
    assert result.policy.tolist() == [1] and result.values.item() == pytest.approx(-2)
