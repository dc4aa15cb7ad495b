"""Under squared loss on few columns, a whole path takes one pass."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from glm_tables import linear, outcome, survey, weights_and_offsets
from sklearn.linear_model import ElasticNet, Ridge, lasso_path
from torch import nn

from torch_reuse import ArrayDataset, regularization_path


def rows_of(path):
    rows = [torch.cat([p["weight"], p["bias"][:, None]], 1) for p in path.parameters]
    return torch.stack(rows).numpy()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_lasso_path_on_collinear_columns(dtype):
    X, y = survey(drop_first=False)[0], outcome("real")
    model, options = linear(X.shape[1], dtype=dtype), {"l1s": "auto", "grid_size": 20}
    path = regularization_path(model, ArrayDataset(X, y), nn.MSELoss(), decay_bias=False, **options)
    assert path.passes == 1 and all(result.certified for result in path.results)
    alphas = abs((y - y.mean()) @ X).max() / len(y) * np.geomspace(1, 1e-3, 20)
    weights = lasso_path(X - X.mean(0), y - y.mean(), alphas=alphas, tol=1e-12)[1]
    np.testing.assert_allclose(path.l1s, 2 * alphas, rtol=1e-6)
    for l1, ours, theirs, result in zip(
        path.l1s, rows_of(path)[:, 0], weights.T, path.results, strict=True
    ):
        value = (
            np.mean((X @ ours[:-1] + ours[-1] - y) ** 2) + l1 * abs(ours[:-1].astype(float)).sum()
        )
        assert result.objective == pytest.approx(value, abs=1e-12)
        assert value == pytest.approx(np.var(X @ theirs - y) + l1 * abs(theirs).sum(), abs=1e-8)


@pytest.mark.parametrize(("form", "mean"), [(np.asarray, 1e6), (sp.csr_array, 0)])
def test_weights_offsets_several_outputs_and_large_means(form, mean):
    X, y = survey()[0], outcome("reals")
    weight, offset = weights_and_offsets(len(X))
    data = ArrayDataset(form(X + mean), y + mean, weight, offset)
    path = regularization_path(
        linear(10, 3), data, nn.MSELoss(), [0.02, 0.002], l1s=0.002, decay_bias=False, tol=1e-10
    )
    assert path.passes == 1
    for ours, (alpha, ratio) in zip(rows_of(path), [(0.033, 1 / 11), (0.006, 0.5)], strict=True):
        theirs = ElasticNet(alpha, l1_ratio=ratio, tol=1e-12).fit(X, y - offset[:, None], weight)
        np.testing.assert_allclose(ours[:, :-1], theirs.coef_, atol=1e-6)


@pytest.mark.parametrize("bias", ["decayed", "frozen"])
def test_ridge_with_a_bias_that_is_not_free(bias):
    X, y, model = survey()[0], outcome("real"), linear(10)
    model.bias.requires_grad_(bias == "decayed")
    design, target = (
        (np.c_[X, np.ones(len(X))], y) if bias == "decayed" else (X, y - model.bias.item())
    )
    path = regularization_path(model, ArrayDataset(X, y), nn.MSELoss(reduction="sum"), [1000, 50])
    expected = np.linalg.solve(design.T @ design + 25 * np.eye(design.shape[1]), design.T @ target)
    ours = torch.cat([values.flatten() for values in path.parameters[1].values()])
    assert path.passes == 1
    np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_penalties_that_it_cannot_take_may_lie_between_the_others():
    X, y = survey()[0], outcome("real")
    decays, lassos = [0.1, 0.0, 0.0, 0.1], [0.0, 0.0, 0.02, 0.02]
    path = regularization_path(
        linear(10), ArrayDataset(X, y), nn.MSELoss(), decays, l1s=lassos, decay_bias=False
    )
    assert [result.passes == 1 for result in path.results] == [True, False, True, True]
    for index in (0, 2, 3):
        strength = decays[index] + lassos[index]
        peer = ElasticNet(
            strength / 2, l1_ratio=lassos[index] / strength, tol=1e-12, max_iter=10**6
        )
        if not lassos[index]:
            peer = Ridge(strength * len(X) / 2)
        np.testing.assert_allclose(rows_of(path)[index, 0, :-1], peer.fit(X, y).coef_, atol=1e-6)


def test_what_the_gram_matrix_cannot_resolve_takes_passes():
    rng = np.random.default_rng(0)
    t, u = rng.normal(size=(2, 300))
    X, y = np.c_[t, t + 1e-7 * u], u + 0.1 * rng.normal(size=300)
    path = regularization_path(
        linear(2), ArrayDataset(X, y), nn.MSELoss(), [1, 1e-22], decay_bias=False
    )
    assert path.results[0].passes == 1 < path.results[1].passes
    best = np.linalg.lstsq(np.c_[t, u, np.ones(300)], y, rcond=None)[1][0] / 300
    assert path.results[1].objective == pytest.approx(best, abs=1e-6)


def test_on_a_device(cuda):
    data = ArrayDataset(survey()[0][:200], outcome("real")[:200])
    here, there = (
        regularization_path(linear(10).to(device), data, nn.MSELoss(), l1s=[0.1, 0.01])
        for device in ("cpu", cuda)
    )
    assert there.passes == 1
    np.testing.assert_allclose(rows_of(there), rows_of(here), atol=1e-9)
