"""Every built-in loss against scikit-learn and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from glm_tables import assert_same, fit, outcome, packed, solve, survey, weights_and_offsets
from scipy.optimize import minimize
from sklearn import linear_model, svm
from torch import nn

from torch_reuse import ArrayDataset, losses

LOG = sm.families.links.Log()
# The criterion, its targets, the same family in statsmodels, and our loss over theirs.
FAMILIES = {
    "squared": (nn.MSELoss(), "real", sm.families.Gaussian(), 2),
    "logistic": (nn.BCEWithLogitsLoss(), "binary", sm.families.Binomial(), 1),
    "poisson": (nn.PoissonNLLLoss(), "count", sm.families.Poisson(), 1),
    "gamma": (losses.GammaLoss(), "positive", sm.families.Gamma(LOG), 1),
    "tweedie": (losses.TweedieLoss(1.5), "count", sm.families.Tweedie(LOG, 1.5), 1),
    "tweedie 1": (losses.TweedieLoss(1), "count", sm.families.Poisson(), 1),
    "tweedie 2": (losses.TweedieLoss(2), "positive", sm.families.Gamma(LOG), 1),
    "tweedie 3": (losses.TweedieLoss(3), "positive", sm.families.InverseGaussian(LOG), 1),
    "negative binomial": (
        losses.NegativeBinomialLoss(0.7),
        "count",
        sm.families.NegativeBinomial(alpha=0.7),
        1,
    ),
}


def elastic_net(X, weight, offset, terms, l2, l1):
    """SciPy's minimiser, on the weights' positive and negative parts. ``terms`` gives each row's
    loss and derivative."""
    width, share = X.shape[1], weight / weight.sum()

    def objective(parts):
        w = parts[:width] - parts[width:-1]
        loss, residual = terms(X @ w + parts[-1] + offset)
        slope = X.T @ (share * residual) + l2 * w
        value = share @ loss + l2 / 2 * w @ w + l1 * parts[:-1].sum()
        return value, np.r_[l1 + slope, l1 - slope, share @ residual]

    bounds = [(0, None)] * (2 * width) + [(None, None)]
    options = {"ftol": 0, "gtol": 1e-10}
    parts = minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options).x
    return np.r_[parts[:width] - parts[width:-1], parts[-1]]


@pytest.mark.parametrize("name", FAMILIES)
def test_weights_and_offsets_match_statsmodels(name):
    criterion, kind, family, _ = FAMILIES[name]
    X, y = survey()[0], outcome(kind)
    weight, offset = weights_and_offsets(len(X))
    theirs = sm.GLM(y, np.c_[X, np.ones(len(X))], family, offset, var_weights=weight)
    assert_same(fit(X, y, criterion, weight, offset), theirs.fit(tol=1e-12).params)


@pytest.mark.parametrize("l2", [0, 0.02])
@pytest.mark.parametrize("name", FAMILIES)
def test_elastic_net_minimises_statsmodels_deviance(name, l2):
    criterion, kind, family, factor = FAMILIES[name]
    X, y = survey()[0], outcome(kind)
    weight, offset = weights_and_offsets(len(X))

    def terms(z):
        mean = family.link.inverse(z)
        residual = (mean - y) / family.variance(mean) / family.link.deriv(mean)
        return factor * family._resid_dev(y, mean) / 2, factor * residual

    l1 = 0.1 if "poisson" in name or name == "tweedie 1" else 0.02
    theirs = elastic_net(X, weight, offset, terms, l2, l1)
    assert 0 < np.count_nonzero(theirs[:-1]) < X.shape[1]
    assert_same(fit(X, y, criterion, weight, offset, weight_decay=l2, l1=l1), theirs)


@pytest.mark.parametrize("l1", [0, 0.01])
def test_huber_minimises_statsmodels_norm(l1):
    X, y, norm = survey()[0], outcome("real"), sm.robust.norms.HuberT(0.5)
    weight, offset = weights_and_offsets(len(X))
    theirs = elastic_net(X, weight, offset, lambda z: (norm.rho(z - y), norm.psi(z - y)), 1e-3, l1)
    assert_same(
        fit(X, y, losses.HuberLoss(delta=0.5), weight, offset, weight_decay=1e-3, l1=l1), theirs
    )


@pytest.mark.parametrize("penalty", ["l1", "l2"])
@pytest.mark.parametrize("negative", [0, -1])
def test_squared_hinge_matches_linear_svc(penalty, negative):
    X, y = survey()[0], np.where(outcome("binary"), 1, negative)
    weight, _ = weights_and_offsets(len(X))
    theirs = svm.LinearSVC(
        penalty, C=1 / (0.02 * weight.sum()), fit_intercept=False, tol=1e-10, max_iter=10**5
    ).fit(X, y, weight)
    model = nn.Linear(X.shape[1], 1, bias=False, dtype=torch.float64)
    data = ArrayDataset(X, y, weight)
    solve(
        model,
        data,
        losses.SquaredHingeLoss(),
        **{"l1" if penalty == "l1" else "weight_decay": 0.02},
    )
    assert_same(model.weight.detach().numpy(), theirs.coef_)


def test_squared_hinge_with_offsets_and_elastic_net():
    X, sign = survey()[0], 2 * outcome("binary") - 1
    weight, offset = weights_and_offsets(len(X))

    def terms(z):
        slack = np.maximum(1 - sign * z, 0)
        return slack**2, -2 * sign * slack

    ours = fit(X, sign, losses.SquaredHingeLoss(), weight, offset, weight_decay=0.01, l1=0.01)
    assert_same(ours, elastic_net(X, weight, offset, terms, 0.01, 0.01))


@pytest.mark.parametrize(
    ("criterion", "kind", "theirs"),
    [
        (nn.MSELoss(), "real", linear_model.Ridge(0.01 * 4406 / 2)),
        (nn.PoissonNLLLoss(), "count", linear_model.PoissonRegressor(alpha=0.01)),
        (losses.GammaLoss(), "positive", linear_model.GammaRegressor(alpha=0.01)),
        (losses.TweedieLoss(1.3), "count", linear_model.TweedieRegressor(power=1.3, alpha=0.01)),
        (nn.BCEWithLogitsLoss(), "binary", linear_model.LogisticRegression(C=1 / 44.06)),
        (nn.CrossEntropyLoss(), "class", linear_model.LogisticRegression(C=1 / 44.06)),
    ],
)
def test_weight_decay_matches_scikit_learn(criterion, kind, theirs):
    X, y = survey(drop_first=False)[0], outcome(kind)
    theirs = packed(theirs.set_params(tol=1e-10, max_iter=1000).fit(X, y))
    ours = fit(X, y, criterion, outputs=len(theirs), weight_decay=0.01)
    if kind == "class":
        ours[:, -1] -= ours[:, -1].mean()
    assert_same(ours, theirs)


@pytest.mark.parametrize("kind", ["binary", "class"])
def test_logistic_elastic_net_matches_saga(kind):
    pytest.importorskip("sklearn", "1.8")  # from which l1_ratio alone chooses the penalty
    X, y = survey()[0], outcome(kind)
    weight, _ = weights_and_offsets(len(X))
    theirs = linear_model.LogisticRegression(
        C=1 / (0.01 * weight.sum()),
        l1_ratio=0.5,
        solver="saga",
        tol=1e-9,
        max_iter=2000,
        random_state=0,
    )
    theirs = packed(theirs.fit(X, y, weight))
    criterion = nn.CrossEntropyLoss() if kind == "class" else nn.BCEWithLogitsLoss()
    ours = fit(X, y, criterion, weight, outputs=len(theirs), weight_decay=0.005, l1=0.005)
    if kind == "class":
        ours[:, -1] -= ours[:, -1].mean()
    assert_same(ours, theirs)


def test_multi_output_elastic_net_matches_scikit_learn():
    X, y = survey()[0], outcome("reals")
    weight, _ = weights_and_offsets(len(X))
    theirs = linear_model.ElasticNet(0.02, tol=1e-12).fit(X, y, weight)
    # MSELoss has no half, and also averages over the three outputs.
    ours = fit(X, y, nn.MSELoss(), weight, outputs=3, weight_decay=0.02 / 3, l1=0.02 / 3)
    assert_same(ours, packed(theirs))


def test_multi_label_is_one_logistic_regression_a_label():
    X, y = survey()[0], outcome("binaries")
    offset = 0.3 * np.random.default_rng(0).standard_normal(y.shape)
    A, family = np.c_[X, np.ones(len(X))], sm.families.Binomial()
    theirs = [sm.GLM(y[:, k], A, family, offset[:, k]).fit(tol=1e-12).params for k in range(3)]
    assert_same(fit(X, y, nn.BCEWithLogitsLoss(), offset=offset, outputs=3), theirs)


@pytest.mark.parametrize(
    ("criterion", "target"),
    [
        (losses.GammaLoss(), 0),
        (losses.TweedieLoss(), -1),
        (losses.TweedieLoss(2.5), 0),
        (losses.NegativeBinomialLoss(), -1),
        (losses.SquaredHingeLoss(), 2),
        (nn.BCEWithLogitsLoss(), -1),
        (nn.PoissonNLLLoss(full=True), -1),
        (nn.HuberLoss(), np.nan),
    ],
)
def test_a_target_outside_the_domain_is_named(criterion, target):
    y = np.ones(50)
    y[17] = target
    with pytest.raises(ValueError, match="row 17 has the target"):
        fit(survey()[0][:50], y, criterion)
