"""The solver for one output on wide sparse rows, against an independent one."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from large_problems import Large
from polish import Reference
from reference import CRITERIA
from sklearn.linear_model import Lasso
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst, _kernels, regularization_path
from torch_reuse._solver import choice, tuning

WIDE = Large(0, rows=3000, width=400, stored=12, outputs=1, cache_size=None, storage="sparse")


@pytest.fixture(autouse=True)
def _as_large_data(monkeypatch):
    monkeypatch.setattr(choice, "begins", lambda *_: False)
    monkeypatch.setattr(_kernels, "_FEWEST_VALUES", 0)


def text(rows=12_000, width=300):
    """Documents of uneven length, in which a few words are common and most are rare."""
    rng = np.random.default_rng(0)
    documents = np.repeat(np.arange(rows), rng.integers(1, 15, rows))
    words = (width ** rng.random(len(documents))).astype(int) - 1
    X = sp.csr_matrix((np.float32(rng.random(len(words))), (documents, words)), (rows, width))
    return X, np.float32(X @ rng.standard_normal((width, 1)) > rng.logistic(size=(rows, 1)))


def set_up(X, y, device="cpu", **options):
    torch.manual_seed(0)
    model = nn.Linear(X.shape[1], 1).to(device)
    return model, ReuseCatalyst(model, ArrayDataset(X, y), nn.BCEWithLogitsLoss(), **options)


def gap(X, y, weight, bias, **options):
    point = torch.cat([weight.T, bias[None]]).detach().cpu().double().numpy()
    excess, scale = Reference(X, y, None, "logistic", 1, **options).gaps(point, 1e-6)
    return excess / scale


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize(
    "changes",
    [
        {"penalty": "l2", "l2": 1e-6, "mean": 30, "decay_bias": False},
        {"penalty": "l2", "weights": "lognormal", "scale_decades": 3},
        {"penalty": "l1", "warm": True},
        {"penalty": "l1 and l2", "far_cell": 1000},
        {"penalty": "bounds"},
    ],
    ids=str,
)
def test_it_converges_on_a_true_bound(monkeypatch, loss, changes):
    monkeypatch.setattr(tuning, "EVEN_ROWS", 0)  # their collinear columns are the harder
    verdict = replace(WIDE, loss=loss, **changes).judge()
    assert verdict.sound and verdict.result.certified and verdict.result.solver == "coordinate"


@pytest.mark.parametrize("bias", [False, True])
def test_a_lasso_has_scikit_learn_s_zeros(monkeypatch, bias):
    monkeypatch.setattr(tuning, "WIDEST_GRAM", 0)
    (X, y), model = text(2000), nn.Linear(300, 1, bias, dtype=torch.float64)
    X, y = X.astype(float), y.astype(float)
    result = ReuseCatalyst(model, ArrayDataset(X, y), nn.MSELoss(), l1=2e-3, tol=1e-10).solve()
    expected = Lasso(1e-3, fit_intercept=bias, tol=1e-12).fit(X, y[:, 0]).coef_
    found = model.weight.detach().numpy()[0]
    assert result.certified and result.solver == "coordinate"
    assert ((found == 0) == (expected == 0)).all() and found == pytest.approx(expected, abs=1e-4)


def test_it_takes_few_steps_and_resumes_exactly():
    X, y = text()
    (model, unbroken), (second, first) = (set_up(X, y, l1=1e-4) for _ in range(2))
    expected = unbroken.solve()
    assert expected.solver == "coordinate" and expected.passes <= 10
    assert expected.rows_sampled == len(y) and gap(X, y, *model.parameters(), l1=1e-4) <= 1e-6
    with pytest.warns(UserWarning, match="max_passes"):
        first.solve(3)
    resumed = ReuseCatalyst(second, ArrayDataset(X, y), nn.BCEWithLogitsLoss(), l1=1e-4)
    resumed.load_state_dict(first.state_dict())
    assert resumed.solve().solver == "coordinate" and torch.equal(second.weight, model.weight)


def test_app_goes_on_from_slow_sweeps_with_its_usual_cache(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_COORDINATE_STEPS", 1)
    monkeypatch.setattr(tuning, "CHEAP_CERTIFICATE", 0)
    X, y = text(16_000)
    model, optimizer = set_up(X, y, weight_decay=1e-4)
    result = optimizer.solve()
    assert result.converged and result.solver == "app" and result.rows_sampled == len(y)
    assert optimizer._fit.loop.current[0].rows == len(y) // 10
    assert gap(X, y, *model.parameters(), weight_decay=1e-4) <= 1e-6


@pytest.mark.parametrize("name", ["l1", "weight_decay"])
def test_a_path(name):
    (X, y), strengths = text(4000), np.geomspace(1e-2, 1e-4, 7)
    given = {"weight_decays": 0, "l1s": strengths} if name == "l1" else {"weight_decays": strengths}
    parts = nn.Linear(X.shape[1], 1), ArrayDataset(X, y), CRITERIA["logistic"]()
    path = regularization_path(*parts, **given)
    assert {result.solver for result in path.results} == {"coordinate"}
    for strength, found in zip(strengths, path.parameters, strict=True):
        assert gap(X, y, *found.values(), **{name: strength}) <= 1e-6


def test_other_problems_are_left_to_app(gpu):
    X, y = text(2000)
    levels = sp.csr_matrix(np.eye(300, dtype=np.float32)[np.arange(2000) % 300])
    for rows, options in [
        (X, {"l1": 1e-3, "device": "cuda"}),
        (X, {"l1": 1e-3, "groups": np.arange(300) // 3}),
        (X, {"l1": 1e-3, "penalty_factor": np.arange(300) > 0}),
        (levels, {"weight_decay": 1e-3}),
    ]:
        with pytest.warns(UserWarning, match="max_passes"):
            assert set_up(rows, y, **options)[1].solve(2).solver == "app"
