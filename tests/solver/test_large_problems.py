"""Dirty problems of real sizes. scripts/soak.py --large runs the same generator at length."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from large_problems import Large
from polish import Reference
from reference import make_case
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst
from torch_reuse._solver import tuning
from torch_reuse._solver.stopping.convergence import Convergence
from torch_reuse._solver.stopping.record import Record

DENSE = Large(seed=0, rows=4000, width=12, stored=12, outputs=6, cache_size=400)


@pytest.fixture(autouse=True)
def _without_newton():
    """As where nothing can be factored, so that only the estimates stop a fit."""
    with mock.patch.object(Convergence, "_newton_cost", np.inf):
        yield


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "softmax"])
def test_the_judge_agrees_with_newtons_method(loss):
    case = make_case(loss)
    model, y = case.model(torch.float64), case.y if loss == "softmax" else case.y[:, None]
    point = torch.cat([model.weight.T, model.bias[None]]).detach().numpy()
    reference = Reference(case.X, y, None, loss, case.classes, weight_decay=case.l2)
    (excess,), (scale,) = reference.gaps(point, 1e-6)
    assert excess / scale == pytest.approx(case.gap(model), rel=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_a_slice_of_the_soak(seed):
    verdict = Large.random(seed, budget=0.05).judge()
    assert verdict.sound and verdict.result.converged, verdict


@pytest.mark.parametrize(
    "changes",
    [
        {"loss": "softmax"},
        {"loss": "logistic", "weights": "lognormal", "mean": 30},
        {"loss": "softmax", "cache_size": 3999, "far_cell": -1e9},
        {"loss": "logistic", "penalty": "l1"},
        {"loss": "softmax", "penalty": "groups"},
        {"loss": "poisson", "penalty": "bounds", "outputs": 2},
        {"penalty": "none", "outputs": 1, "storage": "sparse", "stored": 6, "far_cell": -1e12},
    ],
    ids=str,
)
def test_a_far_out_cell_costs_few_passes(changes):
    verdict = replace(DENSE, **{"far_cell": 99999, **changes}).judge()
    assert verdict.sound and verdict.result.converged and verdict.result.passes <= 30, verdict


@pytest.mark.parametrize("seed", range(2))
def test_a_far_out_cell_that_is_not_set_aside_fools_no_estimate(seed, monkeypatch):
    monkeypatch.setattr(tuning, "FEWEST_ROWS_TO_SET_ASIDE", np.inf)
    changes = {"penalty": "none", "outputs": 1, "far_cell": 1e12}
    assert replace(DENSE, seed=seed, **changes).judge().sound


@pytest.mark.parametrize(
    "problem",
    [
        Large(24, 4000, 40, 5, 11, 100, "sparse", l2=1e-6, scale_decades=3, mean=30),
        Large(80, 201, 111, 111, 6, None, loss="softmax", far_cell=1000, tol=1e-4),
        Large(72, 295, 402, 402, 1, None, loss="poisson", l2=1e-6, decay_bias=False),
        Large(261, 861, 232, 232, 4, None, loss="softmax", weights="heavy", l2=1e-3, tol=1e-4),
    ],
    ids=[
        "collinear columns under a damped metric",
        "a far-out cell in memory",
        "a plateau on wide rows",
        "a bias that heavy rows hold",
    ],
)
def test_what_a_shared_metric_hides_is_not_taken_for_convergence(problem):
    verdict = problem.judge()
    assert verdict.result.converged and verdict.gap <= problem.tol and not verdict.outputs_above


def far_cell_fit(device="cpu", rows=(7,)):
    case = make_case("softmax", rows=2000)
    case.X[list(rows), 0] = 99999
    model = case.model().to(device)
    return case, model, case.optimizer(model, case.loader(500), cache_size=200)


def test_a_fit_with_a_far_out_cell_resumes_on_a_device(gpu):
    case, model, optimizer = far_cell_fit("cuda")
    with pytest.warns(UserWarning, match="max_passes"):
        optimizer.solve(5)
    resumed = case.optimizer(model, case.loader(500), cache_size=200)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.solve(25).converged and case.gap(model) < 1e-6


def test_more_far_out_cells_than_can_be_set_aside():
    case, model, optimizer = far_cell_fit(rows=range(600, 620))
    assert optimizer.solve().converged and case.gap(model) < 1e-6


def test_slow_directions_are_not_taken_for_convergence(monkeypatch):
    """A few heavy rows make the predicted decrease hundreds of times less than the gap."""
    monkeypatch.setattr(tuning, "METRIC_BYTES", 0)  # as for many columns
    rng, rows, width, tol = np.random.default_rng(0), 4000, 500, 1e-4
    places = np.repeat(np.arange(rows), 15), (width ** rng.random(15 * rows)).astype(int) - 1
    X = sp.csr_matrix((np.ones(15 * rows, np.float32), places), (rows, width))
    y = np.float32(X @ rng.standard_normal((width, 1)) / 4 + rng.standard_normal((rows, 1)))
    weight = np.float32(np.where(np.arange(rows) % 200, 1, 1e5))
    model = nn.Linear(width, 1)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    for each in (10 * tol, tol):  # the second fit has a very good start
        parts = model, ArrayDataset(X, y, weight), nn.MSELoss()
        result = ReuseCatalyst(*parts, weight_decay=1e-6, tol=each, cache_size=400, seed=0).solve()
    point = torch.cat([model.weight.T, model.bias[None]]).detach().double().numpy()
    excess, scale = Reference(X, y, weight, "squared", 1, weight_decay=1e-6).gaps(point, tol)
    assert result.converged and excess <= tol * scale


def test_the_record_finds_by_how_much_estimates_are_too_low():
    record, gaps = Record(), 0.8 ** np.arange(60)
    assert record.noting(1.0).optimism(1.0) >= 10  # nothing is known of a start
    for gap, following in zip(gaps, gaps[1:], strict=False):
        record = record.noting(gap / 5).fallen(gap - following)
    assert record.optimism(gaps[-1] / 5) == pytest.approx(5)
