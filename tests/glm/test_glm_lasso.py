"""L1 where it is hard: singular faces, dense starts, and no smooth penalty to lean on."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from glm_tables import assert_optimal, assert_same, fit, linear, outcome, packed, solve, survey
from sklearn.linear_model import Lasso
from torch import nn

from torch_reuse import ArrayDataset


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
