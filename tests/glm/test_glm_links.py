"""Links, binomial proportions and the fitted dispersion, against statsmodels."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
import torch
from glm_tables import assert_same, outcome, packed, survey, weights_and_offsets
from sklearn import svm

from torch_reuse import ArrayDataset
from torch_reuse._losses.links import CLogLog, Probit
from torch_reuse.estimators import ReuseClassifier, ReuseRegressor, ReuseRegressorCV

LINKS = {
    "logit": sm.families.links.Logit(),
    "probit": sm.families.links.Probit(),
    "cloglog": sm.families.links.CLogLog(),
}
PLAIN = {"alpha": 0, "random_state": 0}


def with_constant(X):
    return np.c_[X, np.ones(len(X))]


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_a_classifier_under_a_link(link):
    X, y = survey()[0], outcome("binary")
    weight, offset = weights_and_offsets(len(X))
    ours = ReuseClassifier(link=link, certify=True, **PLAIN).fit(X, y, weight, offset)
    family = sm.families.Binomial(LINKS[link])
    theirs = sm.GLM(y, with_constant(X), family, offset, var_weights=weight).fit(tol=1e-12)
    assert_same(packed(ours), theirs.params)
    assert ours.certified_
    expected = np.c_[1 - theirs.mu, theirs.mu]
    np.testing.assert_allclose(ours.predict_proba(X, offset), expected, atol=1e-6)
    np.testing.assert_allclose(ours.predict_log_proba(X, offset), np.log(expected), atol=1e-5)
    np.testing.assert_array_equal(ours.predict(X, offset), theirs.mu > 0.5)


@pytest.mark.parametrize("link", LINKS)
def test_proportions_with_their_trials(link):
    X, table = survey()
    trials = np.array(table["visits"] + table["ovisits"] + 1, float)
    won, offset = np.array(table["ovisits"], float), weights_and_offsets(len(X))[1]
    ours = ReuseRegressor("binomial", link=link, **PLAIN).fit(X, won / trials, trials, offset)
    family = sm.families.Binomial(LINKS[link])
    theirs = sm.GLM(np.c_[won, trials - won], with_constant(X), family, offset).fit(tol=1e-12)
    assert_same(packed(ours), theirs.params)
    np.testing.assert_allclose(ours.predict(X, offset), theirs.mu, atol=1e-6)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_squared_error_under_a_log_link_is_never_certified(scale):
    X, y = survey()[0], scale * outcome("count")
    weight, offset = weights_and_offsets(len(X))
    ours = ReuseRegressor(link="log", **PLAIN).fit(X, y, weight, offset)
    family = sm.families.Gaussian(sm.families.links.Log())
    theirs = sm.GLM(y, with_constant(X), family, offset, var_weights=weight)
    start = np.r_[np.zeros(X.shape[1]), np.log(y.mean())]
    assert_same(packed(ours), theirs.fit(start, tol=1e-12, tol_criterion="params").params)
    assert ours.status_ == "converged" and not ours.certified_


@pytest.mark.parametrize(
    ("loss", "p"),
    [(Probit, mpmath.ncdf), (CLogLog, lambda z: -mpmath.expm1(-mpmath.exp(z)))],
)
@pytest.mark.parametrize("y", [0.0, 0.25, 1.0])
def test_both_tails_keep_their_digits(loss, p, y):
    def exact(z):
        return -y * mpmath.log(p(z)) - (1 - y) * mpmath.log(1 - p(z))

    for z in -19, -3, 0.1, 4:
        with mpmath.workdps(100):
            expected = [float(term) for term in mpmath.diffs(exact, z, 2)]
        found = loss.formula(*torch.tensor([[z], [y]], dtype=torch.float64), 0.0)
        np.testing.assert_allclose(torch.cat(found), expected, rtol=1e-7)
    best = loss(1).infimum(torch.tensor([[y]], dtype=torch.float64), None)
    assert float(best) == pytest.approx(0.5623351446 if y == 0.25 else 0)


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_links_on_a_device(link, cuda):
    X, y = survey()[0][:100, :2], outcome("binary")[:100]
    here, there = (
        ReuseClassifier(link=link, alpha=0.01, tol=1e-8, device=d).fit(X, y) for d in ("cpu", cuda)
    )
    np.testing.assert_allclose(packed(there), packed(here), atol=2e-3)


def test_the_dispersion_of_greatest_likelihood():
    X, y = survey()[0][:1500], outcome("count")[:1500]
    weight, offset = weights_and_offsets(len(X))
    ours = ReuseRegressor("negative_binomial", dispersion="auto", **PLAIN)
    ours.fit(X, y, weight.round(), offset)
    rows = np.repeat(np.arange(len(X)), weight.round().astype(int))
    theirs = sm.NegativeBinomial(y[rows], with_constant(X)[rows], offset=offset[rows])
    theirs = theirs.fit(disp=0, gtol=1e-8, maxiter=500, warn_convergence=False)
    assert_same(np.r_[packed(ours)[0], ours.dispersion_], theirs.params)
    assert not hasattr(ours.set_params(dispersion=2.0).fit(X, y), "dispersion_")


def test_the_dispersion_of_counts_that_have_none():
    X = survey()[0][:300, :2]
    y = np.random.default_rng(0).binomial(4, 0.5, 300)
    with pytest.warns(UserWarning, match="poisson"):
        ours = ReuseRegressorCV("negative_binomial", dispersion="auto", alphas=2, cv=2).fit(X, y)
    assert ours.dispersion_ == 1e-6


@pytest.mark.parametrize(
    ("estimator", "kind", "message"),
    [
        (ReuseRegressor("poisson", link="probit"), "count", "link must be 'log'"),
        (ReuseClassifier("squared_hinge", link="probit"), "binary", "link must be"),
        (ReuseClassifier(link="probit"), "class", "two classes"),
        (ReuseRegressor("binomial"), "count", "between 0 and 1"),
        (ReuseRegressor("negative_binomial", dispersion="ml"), "count", "'auto'"),
    ],
)
def test_refusals(estimator, kind, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(survey()[0][:100], outcome(kind)[:100])


@pytest.mark.parametrize("classes", [3, 20])
def test_the_squared_hinge_keeps_labels(classes, monkeypatch):
    X, y = survey()[0][:600], np.arange(600) % classes
    seen, build = [], ArrayDataset.__init__
    monkeypatch.setattr(
        ArrayDataset, "__init__", lambda self, *parts: seen.append(parts[1]) or build(self, *parts)
    )
    options = {"fit_intercept": False, "tol": 1e-12}
    ours = ReuseClassifier("squared_hinge", alpha=0.01, **options).fit(X, y)
    assert_same(ours.coef_, svm.LinearSVC(C=1 / 6, **options).fit(X, y).coef_)
    assert seen[0].shape == y.shape
