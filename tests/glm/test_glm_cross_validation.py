"""Choosing the penalty: in the CV estimators, and in scikit-learn's searches with an offset."""

from contextlib import suppress
from unittest import SkipTest

import numpy as np
import pytest
import sklearn
from glm_tables import assert_same, outcome, packed, people, survey, weights_and_offsets
from sklearn.linear_model import LassoCV, LogisticRegressionCV, PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.utils.estimator_checks import estimator_checks_generator

from torch_reuse.estimators import ReuseClassifierCV, ReuseRegressor, ReuseRegressorCV

TIGHT = {"tol": 1e-12, "random_state": 0}


def policies():
    """Risky policies are held for less time, so the rate is lost without the offset."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    offset = -0.6 * X[:, 0] + 0.3 * rng.normal(size=len(X))
    return X, rng.poisson(np.exp(offset + 0.5 * X[:, 0])), offset


@pytest.mark.parametrize("kind", [ReuseClassifierCV, ReuseRegressorCV])
def test_check_estimator(kind):
    """For speed, the checks get rough fits, but those of weights, which compare digits."""
    for estimator, check in estimator_checks_generator(kind(alphas=[0.1], cv=2)):
        rough = {} if "weight" in check.func.__name__ else {"tol": 0.1, "certify": False}
        with suppress(SkipTest):
            check(estimator.set_params(**{"tol": None, "certify": None} | rough))


@pytest.mark.skipif(LassoCV().alphas is None, reason="before 1.7, LassoCV takes no count as alphas")
def test_the_grid_the_scores_and_the_choice_are_those_of_lasso_cv():
    X, y = survey()[0][:120], outcome("real")[:120]
    weight = weights_and_offsets(len(X))[0]
    options = {"alphas": 12, "cv": KFold(3, shuffle=True, random_state=0)}
    ours = ReuseRegressorCV(l1_ratio=1, **options, **TIGHT).fit(X, y, weight)
    theirs = LassoCV(tol=1e-12, **options).fit(X, y, weight)
    np.testing.assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-6)
    np.testing.assert_allclose(-2 * ours.scores_, theirs.mse_path_.T, rtol=1e-5)
    assert ours.alphas_[-1] < ours.alpha_ == pytest.approx(theirs.alpha_)
    assert_same(packed(ours), packed(theirs))
    assert ours.coef_path_.shape == (3, 12, X.shape[1])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("kind", "scoring"), [("binary", "roc_auc"), ("class", "neg_log_loss")])
def test_the_scores_are_those_of_logistic_regression_cv(kind, scoring):
    X, y = survey()[0][:450], np.array(list("abcd"))[outcome(kind)[:450].astype(int)]
    alphas = np.array([10, 0.3, 0.03, 1e-4])
    ours = ReuseClassifierCV(alphas=alphas[::-1], cv=3, scoring=scoring, **TIGHT).fit(X, y)
    theirs = LogisticRegressionCV(
        Cs=1 / (300 * alphas), cv=3, scoring=scoring, solver="newton-cg", tol=1e-10
    ).fit(X, y)
    np.testing.assert_allclose(ours.scores_, theirs.scores_["b"], rtol=1e-4)
    assert ours.alpha_ == pytest.approx(1 / (300 * theirs.C_[0]))


def own_scorer(estimator, X, y, sample_weight):
    assert X.shape[1] == len(estimator.coef_)
    return -mean_poisson_deviance(y, estimator.predict(X), sample_weight=sample_weight)


@pytest.mark.parametrize("scoring", ["neg_mean_poisson_deviance", own_scorer])
def test_scores_take_in_weights_offsets_and_groups(scoring):
    X, y, offset = policies()
    weight, groups = np.arange(len(X)) % 3, np.arange(len(X)) % 7
    ours = ReuseRegressorCV("poisson", alphas=[0.1], cv=GroupKFold(2), scoring=scoring, **TIGHT)
    ours.fit(X, y, weight, offset, groups)
    exposure = np.exp(offset)
    for score, (train, test) in zip(ours.scores_, ours.cv.split(X, y, groups), strict=True):
        exposed = (weight * exposure)[train]
        theirs = PoissonRegressor(alpha=0.1 * weight[train].sum() / exposed.sum(), tol=1e-10)
        mean = theirs.fit(X[train], (y / exposure)[train], exposed).predict(X) * exposure
        deviance = mean_poisson_deviance(y[test], mean[test], sample_weight=weight[test])
        assert score == pytest.approx(-deviance, rel=1e-5)


def test_the_ridge_grid_follows_the_scale_and_brackets_the_best():
    X, y = people()[:400], outcome("count")[:400]
    ours = ReuseRegressorCV("poisson", alphas=8, cv=2, random_state=0).fit(X, y)
    assert ours.alphas_[0] > ours.alpha_ > ours.alphas_[-1]
    refit = ReuseRegressor("poisson", alpha=ours.alpha_, random_state=0).fit(X, y)
    np.testing.assert_allclose(ours.std_errors(X, y), refit.std_errors(X, y), rtol=1e-3)
    x = survey()[0][:100]
    small, large = (ReuseRegressorCV(alphas=3, cv=2).fit(s * x, y[:100]) for s in (1, 1000))
    np.testing.assert_allclose(large.alphas_, 1e6 * small.alphas_)


def test_folds_that_do_not_converge_warn_once():
    X, y, _ = policies()
    with pytest.warns(sklearn.exceptions.ConvergenceWarning) as caught:
        ReuseRegressorCV("poisson", alphas=[0.1, 0.01], cv=2, max_passes=1).fit(X, y)
    assert [str(one.message)[:20] for one in caught] == [
        "4 of the folds' 4 fi",
        "Not converged after ",
    ]


@pytest.mark.parametrize(
    "options",
    [{"alphas": 0}, {"alphas": 0.1}, {"alphas": []}, {"alphas": [-1]}, {"eps": 2}]
    + [{"scoring": "best"}, {"scoring": ["r2"]}, {"cv": []}],
)
def test_a_bad_option_is_named(options):
    ours = ReuseRegressorCV(**options)
    with pytest.raises(ValueError, match=next(iter(options))):
        ours.fit(*policies()[:2])
    assert not hasattr(ours, "n_features_in_")


def test_metadata_routing_brings_the_offset_to_the_score():
    X, y, offset = policies()
    search = GridSearchCV(ReuseRegressor("poisson"), {"alpha": [0.01, 100]}, cv=2)
    with sklearn.config_context(enable_metadata_routing=True):
        assert search.fit(X, y, offset=offset).best_params_ == {"alpha": 0.01}


@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance"])
def test_scoring_without_the_offset_warns(scoring):
    X, y, offset = policies()
    search = GridSearchCV(ReuseRegressor("poisson"), {"alpha": [1]}, cv=2, scoring=scoring)
    with pytest.warns(UserWarning, match="scored without one") as caught:
        search.fit(X, y, offset=offset)
    assert len(caught) == 2
    search.predict(X)  # a rate for unit exposure is no mistake
    search.best_estimator_.score(X, y, offset=0)


@pytest.mark.filterwarnings("ignore:The best alpha is at the end")
def test_a_generator_of_alphas_serves_every_fit():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((60, 3)), rng.standard_normal(60)
    model = ReuseRegressorCV(alphas=(10.0**-k for k in range(3)), cv=2)
    for _ in range(2):
        np.testing.assert_array_equal(model.fit(X, y).alphas_, [1, 0.1, 0.01])
