"""The paper's form against its formulas, and the trade-offs it promises."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from reference import Case, make_case
from scipy.special import expit

from torch_reuse import ConvergenceWarning, ReuseCatalyst
from torch_reuse._fit.sampler import RowSampler
from torch_reuse._solver.paper.epochs import Epochs

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "tradeoff.py"))


@pytest.fixture
def sequences(monkeypatch):
    """The row numbers of every index sequence that a fit draws."""
    drawn, draw = [], RowSampler.__call__

    def recording(sampler, generator):
        caches = draw(sampler, generator)
        drawn.append(sampler.draws[0].positions[sampler.draws[0].sequence].numpy())
        return caches

    monkeypatch.setattr(RowSampler, "__call__", recording)
    return drawn


def flat(model):
    return np.r_[model.weight.detach().numpy()[0], model.bias.item()]


def sub_solutions(case, passes, shift=0.0, **options):
    """What the sub-solver returns in that many passes, if the noise adds ``shift``."""
    solutions = []

    def noise(solution):
        solutions.append(solution.numpy().copy())
        return solution + shift

    arguments = (case.model(), case.dataset(), case.criterion())
    optimizer = ReuseCatalyst.paper(*arguments, weight_decay=case.l2, noise=noise, **options)
    with pytest.warns(ConvergenceWarning):
        optimizer.solve(max_passes=passes)
    return solutions


@pytest.mark.parametrize("mode", ["reuse", "noisy"])
def test_outer_steps_follow_a_plain_transcription(mode, sequences):
    case, lam, shift = make_case("logistic", rows=200, l2=1e-2, dtype=np.float64), 0.5, 1e-3
    solutions = sub_solutions(case, 8, shift, prox=lam, mode=mode, seed=0)

    A, b, mu = np.c_[case.X, np.ones(len(case.X))], case.y, case.l2
    L = (A**2).sum(1).max() / 4 + mu
    rho, iota = (mu + 2 * lam) / mu, 2 / mu + 1 / lam

    def gradient(rows, w, y):
        residual = expit(A[rows] @ w) - b[rows]
        return A[rows].T @ residual / len(residual) + mu * w + lam * (w - y)

    def svrg(indices, y):
        anchor = y
        for epoch in np.array_split(indices, 2):
            full, w, path = gradient(slice(None), anchor, y), anchor, []
            for i in epoch:
                w = w - (gradient([i], w, y) - gradient([i], anchor, y) + full) / (2 * (L + lam))
                path.append(w)
            anchor = np.mean(path[len(path) // 2 :], axis=0)
        return anchor

    assert len(solutions) == 4 and len(sequences) == (1 if mode == "reuse" else 4)
    assert len(sequences[0]) == np.ceil(8 * L / lam)
    x = v = flat(case.model())
    for step, solution in enumerate(solutions):
        y = x / (1 + rho**-0.5) + rho**-0.5 / (1 + rho**-0.5) * v
        x = svrg(sequences[step % len(sequences)], y)
        np.testing.assert_allclose(solution, x, rtol=0, atol=1e-12)
        x = x + shift
        v = (1 - rho**-0.5) * v + rho**-0.5 * (y - iota * lam * (y - x))


def test_passes_trade_against_rows_and_reuse_costs_none():
    """A smaller, better conditioned copy of the script's ridge problem."""
    problem = replace(SCRIPT["ridge"](rows=12_000), decay=1e-4, proxes=(1e-1, 3e-2, 1e-2))
    curves = SCRIPT["curves"](problem, seeds=1)
    slopes = SCRIPT["slopes"](problem, curves["reused"])
    assert 0.4 <= slopes.passes <= 0.65 and -1.15 <= slopes.rows <= -0.85
    for reused, fresh in zip(curves["reused"], curves["fresh"], strict=True):
        assert reused.passes <= 1.2 * fresh.passes and reused.rows <= fresh.rows / 10


def heavy_tailed(l2):
    X, y = SCRIPT["heavy_tailed"]().data.tensors
    return Case(X.numpy(), y.numpy()[:, 0], "squared", l2)


def test_smoothness_sampling_halves_the_passes_on_heavy_tails():
    case, passes = heavy_tailed(3e-2), {}
    for sampling in ("uniform", "smoothness", "sqrt_smoothness"):
        model, options = case.model(), {"cache_size": 2000, "sampling": sampling, "seed": 0}
        result = ReuseCatalyst.paper(
            model, case.dataset(), case.criterion(), weight_decay=case.l2, **options
        ).solve(max_passes=5000)
        assert case.gap(model) <= 1e-6 and result.rows_sampled <= 2000
        passes[sampling] = result.passes
    assert max(passes["smoothness"], passes["sqrt_smoothness"]) <= passes["uniform"] / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_reweighted_cache_solves_one_sub_problem_in_eight_anchors(seed, monkeypatch):
    monkeypatch.setattr(Epochs, "epochs", 8)
    case, lam = heavy_tailed(1e-6), 0.4
    A, n = np.c_[case.X, np.ones(len(case.X))], len(case.X)
    size = round(np.sqrt(2 * (A**2).sum(1) / (n * lam)).sum())  # the theorem's sample count
    assert size < n / 20
    options = {"prox": lam, "cache_size": size, "sampling": "smoothness", "seed": seed}
    (solution,) = sub_solutions(case, 8, **options)
    hessian = 2 * A.T @ A / n + (case.l2 + lam) * np.eye(A.shape[1])
    exact = np.linalg.solve(hessian, 2 * A.T @ case.y / n + lam * flat(case.model()))
    assert np.linalg.norm(solution - exact) <= 1e-4 * np.linalg.norm(exact)
