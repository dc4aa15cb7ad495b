"""L1 where it is hard: singular faces, dense starts, and no smooth penalty to lean on."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from glm_tables import assert_optimal, assert_same, fit, linear, outcome, packed, solve, survey
from sklearn.linear_model import Lasso
from torch import nn

from torch_reuse import ArrayDataset
from torch_reuse._solver.nonsmooth import step as nonsmooth
from torch_reuse._solver.steps.lbfgs import with_pair


def wide_table():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 400)) + rng.standard_normal((60, 1)) + 2
    return X, X[:, :8].sum(1) + rng.standard_normal(60)


@pytest.mark.parametrize("l1", [0.5, 0.02])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_more_columns_than_rows(l1, form):
    X, y = wide_table()
    theirs = Lasso(l1 / 2, tol=1e-13, max_iter=10**6).fit(X, y)
    assert_same(fit(form(X), y, nn.MSELoss(), l1=l1), packed(theirs))


def test_a_dense_warm_start_becomes_sparse():
    X, y = wide_table()
    model, data = linear(X.shape[1]), ArrayDataset(X, y)
    solve(model, data, nn.MSELoss(), weight_decay=0.01)
    solve(model, data, nn.MSELoss(), l1=0.1)
    assert model.weight.count_nonzero() < len(X)
    assert_optimal(model, nn.MSELoss()(model(torch.tensor(X))[:, 0], torch.tensor(y)), l1=0.1)


@pytest.mark.parametrize("l1", [1e-2, 1e-5])
@pytest.mark.parametrize(
    ("criterion", "kind", "outputs"),
    [(nn.PoissonNLLLoss(), "count", 1), (nn.CrossEntropyLoss(), "class", 4)],
)
def test_collinear_and_repeated_columns(criterion, kind, outputs, l1):
    X, y = survey(drop_first=False)[0], outcome(kind)
    X = np.c_[X, X[:, :2], np.ones(len(X)), np.zeros(len(X))]
    model = linear(X.shape[1], outputs)
    solve(model, ArrayDataset(X, y), criterion, l1=l1)
    assert not model.weight[:, -2:].any()
    assert_optimal(model, criterion(model(torch.tensor(X)).squeeze(1), torch.tensor(y)), l1=l1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_first_weight_enters_at_the_critical_penalty(dtype):
    X, y = survey()[0], outcome("binary")
    critical = np.abs(X.T @ (y - y.mean())).max() / len(X)
    for share, support in ((1.01, 0), (0.9, 1)):
        model, data = linear(X.shape[1], dtype=dtype), ArrayDataset(torch.tensor(X, dtype=dtype), y)
        solve(model, data, nn.BCEWithLogitsLoss(), l1=share * critical, tol=1e-6)
        assert model.weight.count_nonzero() == support


def test_through_autograd():
    X, y = survey()[0], outcome("real")
    model = nn.Sequential(linear(X.shape[1]), nn.Softplus())
    solve(model, ArrayDataset(X, y), nn.MSELoss(), l1=0.02)
    assert 0 < model[0].weight.count_nonzero() < X.shape[1]
    assert_optimal(model[0], nn.MSELoss()(model(torch.tensor(X))[:, 0], torch.tensor(y)), l1=0.02)


def passes_to_six_digits(result):
    return min(step.passes for step in result.history if step.objective < result.objective + 1e-6)


def graded(rows=4000):
    """Five grades of a score, nearly separable, beside a year and a rare flag."""
    rng = np.random.default_rng(0)
    parts, flag = rng.lognormal(0, 0.5, (rows, 2)), rng.random(rows) < 0.015
    score = parts.sum(1) - flag + 0.02 * rng.standard_normal(rows)
    grade = np.searchsorted(np.quantile(score, [0.2, 0.4, 0.6, 0.8]), score)
    return np.c_[parts, flag, rng.integers(1995, 2004, rows)], grade


@pytest.mark.parametrize(("cache_size", "most_passes"), [(None, 36), (4000, 16)])
def test_a_nearly_separable_softmax_takes_few_passes(cache_size, most_passes):
    (X, y), criterion, model = graded(), nn.CrossEntropyLoss(), linear(4, 5)
    result = solve(model, ArrayDataset(X, y), criterion, l1=1e-4, cache_size=cache_size, tol=1e-15)
    assert passes_to_six_digits(result) <= most_passes
    assert_optimal(model, criterion(model(torch.tensor(X)), torch.tensor(y)), l1=1e-4)


def test_a_softmax_ignores_a_huge_mean():
    X, y = graded(500)
    weights = []
    for mean in (0, 1e9):
        model = linear(4, 5)
        solve(
            model,
            ArrayDataset(X + np.array([0, 0, 0, mean]), y),
            nn.CrossEntropyLoss(),
            l1=1e-2,
            tol=1e-8,
        )
        weights.append(model.weight.detach())
    torch.testing.assert_close(*weights, atol=1e-2, rtol=0)


@pytest.mark.parametrize("compiled", [False, True])
def test_rare_words_take_few_passes(compiled, monkeypatch):
    monkeypatch.setattr(nonsmooth, "_kernels", SimpleNamespace(worthwhile=lambda _: compiled))
    rng, rows, width = np.random.default_rng(0), 6000, 6000
    words = (width ** rng.random(8 * rows)).astype(int) - 1
    X = sp.csr_array((np.full(8 * rows, 0.35), (np.arange(8 * rows) // 8, words)), (rows, width))
    y = 1.0 * (X @ (10 * rng.standard_normal(width)) + rng.logistic(size=rows) > 3)
    model, criterion = linear(width), nn.BCEWithLogitsLoss()
    result = solve(model, ArrayDataset(X, y), criterion, l1=5e-5, tol=1e-10)
    assert passes_to_six_digits(result) <= 19
    entries = torch.sparse_coo_tensor(np.array(X.nonzero()), X.data, X.shape, check_invariants=True)
    logits = torch.sparse.mm(entries, model.weight.T) + model.bias
    assert_optimal(model, criterion(logits[:, 0], torch.tensor(y)), l1=5e-5)


def test_the_pairs_give_the_bfgs_matrix():
    generator = torch.Generator().manual_seed(0)
    steps, root = torch.randn(2, 6, 6, generator=generator, dtype=torch.float64)
    steps[:, 2] = 0
    hessian, pairs = root @ root.T, None
    expected = torch.eye(6, dtype=torch.float64)
    for step in steps:
        change, moved = hessian @ step, expected @ step
        expected += change.outer(change) / (change @ step) - moved.outer(moved) / (moved @ step)
        pairs = with_pair(pairs, step, change)
    torch.testing.assert_close(pairs.corrected(lambda v: v)(root[0]), expected @ root[0])
    kept = pairs.support.nonzero()[:, 0]
    gained, lost = pairs.update(lambda v: v, kept)
    torch.testing.assert_close(
        torch.eye(5) + gained.T @ gained - lost.T @ lost, expected[kept][:, kept]
    )


def test_inner_steps_are_taken_under_l1():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 12)) + rng.standard_normal((2000, 1))
    y = 1.0 * (X[:, :3].sum(1) + rng.logistic(size=2000) > 0)
    criterion, objectives = nn.BCEWithLogitsLoss(), []
    for steps in (1, 4):
        model, options = linear(12), {"inner_steps": steps, "cache_size": 200, "tol": 1e-12}
        result = solve(model, ArrayDataset(X, y), criterion, l1=0.01, **options)
        assert_optimal(model, criterion(model(torch.tensor(X))[:, 0], torch.tensor(y)), l1=0.01)
        objectives.append([progress.objective for progress in result.history[:4]])
    assert objectives[0][0] == objectives[1][0] and objectives[0] != objectives[1]
