"""The meta-algorithm: its three loops, its output and its counts."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_reuse.framework import Loop, Queries, UniformNoise, run_outer

START = torch.zeros(2, dtype=torch.float64)


def draw(generator):
    return torch.randint(10**9, (3,), generator=generator)


def add_one(iterate, sample):
    return iterate + 1


@pytest.mark.parametrize(
    ("mode", "draws", "end"), [("standard", 4, 4.0), ("noisy", 4, 6.0), ("reuse", 1, 6.0)]
)
def test_each_loop_draws_and_perturbs_as_defined(mode, draws, end):
    queries, seen = Queries(), set()

    def sampler(generator):
        queries.count_samples(sample := draw(generator))
        return sample

    def sub_solver(iterate, sample):
        queries.count_full()
        seen.add(tuple(sample.tolist()))
        return iterate + 1

    options = {"mode": mode, "noise": lambda u: u + 0.5, "seed": 0, "queries": queries}
    result = run_outer(START, sub_solver, sampler, steps=4, **options)
    assert result.output.tolist() == [end, end] and len(seen) == draws
    assert result.queries is queries
    assert (queries.full, queries.samples, queries.distinct) == (4, 3 * draws, 3 * draws)


def test_post_process_gets_the_last_iterate_and_the_noisy_solution():
    calls = []

    def post_process(iterate, solution):
        calls.append((float(iterate[0]), float(solution[0])))
        return 2 * solution

    result = run_outer(START, add_one, draw, steps=2, post_process=post_process, noise=torch.neg)
    assert calls == [(0, -1), (-2, 1)] and result.output.tolist() == [2, 2]


@pytest.mark.parametrize("weights", [[1, 1, 1, 1], [0, 0, 3, 1], [2, 0, 0, 0], torch.arange(4.0)])
@pytest.mark.parametrize("sub_solver", [add_one, lambda iterate, sample: iterate.add_(1)])
def test_output_is_the_weighted_mean(weights, sub_solver):
    start = START.clone()
    result = run_outer(start, sub_solver, draw, steps=4, weights=weights)
    assert float(result.output[0]) == pytest.approx(np.average([1, 2, 3, 4], weights=weights))
    assert not start.any()


@pytest.mark.parametrize(("target", "steps", "converged"), [(2, 3, True), (99, 5, False)])
def test_only_stop_reports_convergence(target, steps, converged):
    result = run_outer(
        START, add_one, draw, steps=5, weights=[1] * 5, stop=lambda mean: bool(mean[0] >= target)
    )
    assert (result.steps, result.converged) == (steps, converged)


def test_a_seed_fixes_samples_and_noise_and_spares_the_global_generator():
    def run(seed):
        options = {"steps": 3, "mode": "noisy", "noise": UniformNoise(1.0), "seed": seed}
        return run_outer(START, lambda u, sample: u + sample[:2], draw, **options).output

    before = torch.get_rng_state()
    assert torch.equal(run(1), run(1)) and not torch.equal(run(1), run(2))
    assert torch.equal(before, torch.get_rng_state())


def test_loop_can_be_driven_by_hand():
    loop = Loop(draw, noise=torch.neg, seed=0)
    assert loop.current is None
    assert torch.equal(loop.solve(torch.clone), -loop.sample())


def test_queries_count_repeats_once_as_distinct():
    queries = Queries()
    batches = np.random.default_rng(0).integers(90_000, size=(30, 5000))
    for keys in batches:
        queries.count_samples(torch.from_numpy(keys))
    queries.count_samples(np.int64(7))
    assert queries.samples == batches.size + 7
    assert queries.keys().tolist() == np.unique(batches).tolist()
    with pytest.raises(TypeError, match="keys must be integers"):
        queries.count_samples(torch.rand(3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be"),
        ({"steps": 2.5}, "steps must be"),
        ({"mode": "fresh"}, "mode must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"start": [0.0]}, "start must be a tensor"),
        ({"sampler": [1, 2]}, "sampler must be"),
        ({"weights": [1]}, "weights must be 2"),
        ({"weights": [0, 0]}, "not all zero"),
        ({"weights": [2, -1]}, "non-negative"),
        ({"weights": [1, float("nan")]}, "finite"),
        ({"noise": 1e-3}, "noise must be a callable"),
        ({"noise": lambda u: u[:1]}, "shape"),
        ({"noise": lambda u: u / 0}, "NaN or infinity"),
        ({"sub_solver": lambda u, sample: None}, "sub_solver must return a tensor"),
        ({"post_process": lambda u, solution: (u, solution)}, "post_process must return"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run_outer(**{"start": START, "sub_solver": add_one, "sampler": draw, "steps": 2, **options})


def test_the_example_solves_its_problem_on_one_sample():
    with torch.random.fork_rng(devices=[]):
        example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "custom_problem.py"))
    result = example["result"]
    assert (result.output - example["exact"]).abs().max() < 1e-6
    assert (result.queries.full, result.queries.samples) == (20, 1000)
