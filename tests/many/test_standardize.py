"""``standardize=True`` gives the fit of a ``StandardScaler`` pipeline, in the original units."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst, regularization_path
from torch_reuse.estimators import ReuseClassifier, ReuseClassifierCV, ReuseRegressor

_RNG = np.random.default_rng(0)
Z = _RNG.standard_normal((400, 6)) * (_RNG.random((400, 6)) < 0.5)
X = np.c_[Z * np.geomspace(1e-3, 1e3, 6), np.full(400, 0.1), np.zeros(400)]
Y = Z[:, :3].sum(1) + _RNG.standard_normal(400)
CLASSES, WEIGHT = np.digitize(Y, [-1, 1]), 1 + 3 * _RNG.random(400)


def logistic(alpha, total):
    peer = LogisticRegression(C=1 / (alpha * total), solver="newton-cholesky", tol=1e-11)
    return make_pipeline(StandardScaler(), peer)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("l1_ratio", [0.01, 1])
def test_a_weighted_elastic_net(form, l1_ratio):
    model = ReuseRegressor(alpha=0.1, l1_ratio=l1_ratio, standardize=True).fit(form(X), Y, WEIGHT)
    scaler = StandardScaler().fit(X, sample_weight=WEIGHT)
    peer = ElasticNet(0.1, l1_ratio=l1_ratio, tol=1e-12).fit(scaler.transform(X), Y, WEIGHT)
    np.testing.assert_allclose(model.coef_ * scaler.scale_, peer.coef_, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_softmax_for_one_more_pass(form):
    options = {"alpha": 0.05, "tol": 1e-9, "cache_size": 100, "random_state": 0}
    model = ReuseClassifier(standardize=True, **options).fit(form(X), CLASSES)
    expected = logistic(0.05, 400).fit(X, CLASSES).predict_proba(X)
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-4)
    scaled = form(StandardScaler(with_mean=False).fit_transform(X))
    assert model.n_iter_ <= ReuseClassifier(**options).fit(scaled, CLASSES).n_iter_ + 1


@pytest.mark.filterwarnings("ignore:The best alpha is at the end")
@pytest.mark.parametrize("y", [CLASSES, Y > 0], ids=["fold by fold", "folds as outputs"])
def test_each_fold_uses_its_own_rows(y):
    shifted, folds = X * np.linspace(1, 9, 400)[:, None], KFold(2)
    model = ReuseClassifierCV(alphas=[1, 0.1], cv=folds, standardize=True, tol=1e-10).fit(
        shifted, y
    )
    for scores, (train, test) in zip(model.scores_, folds.split(X), strict=True):
        peers = (logistic(alpha, 200).fit(shifted[train], y[train]) for alpha in (1, 0.1))
        losses = [log_loss(y[test], peer.predict_proba(shifted[test])) for peer in peers]
        np.testing.assert_allclose(-scores, losses, rtol=1e-4)


def test_a_path_and_the_optimizer():
    arguments = ArrayDataset(X + 5, CLASSES), nn.CrossEntropyLoss()
    options = {"standardize": True, "decay_bias": False, "tol": 1e-10}
    models = [nn.Linear(8, 3).double() for _ in range(2)]
    regularization_path(models[0], *arguments, [1, 0.05], **options)
    ReuseCatalyst(models[1], *arguments, weight_decay=0.05, **options).solve()
    scaler, peer = logistic(0.05, 400).fit(X, CLASSES)
    for model in models:
        np.testing.assert_allclose(
            model.weight.detach().numpy() * scaler.scale_, peer.coef_, atol=1e-4
        )


def test_a_network_refuses_it():
    network = nn.Sequential(nn.Linear(8, 4), nn.Tanh(), nn.Linear(4, 3)).double()
    optimizer = ReuseCatalyst(
        network, ArrayDataset(X, CLASSES), nn.CrossEntropyLoss(), standardize=True
    )
    with pytest.raises(ValueError, match="standardize=True needs.*one linear map"):
        optimizer.solve()
