"""Standard errors, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from glm_tables import outcome, people, survey, weights_and_offsets

from torch_reuse.estimators import ReuseClassifier, ReuseRegressor

LOG = sm.families.links.Log()
PLAIN = {"alpha": 0, "drop_first": True, "random_state": 0}


def design():
    """The columns of ``people()`` in their order, after a constant."""
    parts = [pd.get_dummies(people()[[name]], drop_first=True) for name in people()]
    return sm.add_constant(pd.concat(parts, axis=1).to_numpy(float))


@pytest.mark.parametrize(
    ("ours", "kind", "family"),
    [
        (ReuseRegressor(), "real", sm.families.Gaussian()),
        (ReuseRegressor("poisson"), "count", sm.families.Poisson()),
        (ReuseRegressor("gamma"), "positive", sm.families.Gamma(LOG)),
        (ReuseRegressor("tweedie"), "count", sm.families.Tweedie(LOG, 1.5)),
        (ReuseRegressor("negative_binomial"), "count", sm.families.NegativeBinomial(alpha=1)),
        (ReuseClassifier(), "binary", sm.families.Binomial()),
    ],
)
def test_standard_errors_at_the_default_tol(ours, kind, family):
    X, y = people(), outcome(kind)
    weight, offset = weights_and_offsets(len(X))
    weight = weight.round()
    ours.set_params(**PLAIN).fit(X, y, weight, offset)
    repeated = np.repeat(np.arange(len(X)), weight.astype(int))
    theirs = sm.GLM(y[repeated], design()[repeated], family, offset[repeated])
    for robust, cov_type in (False, "nonrobust"), (True, "HC0"):
        expected = theirs.fit(cov_type=cov_type, tol=1e-12)
        errors = ours.std_errors(X, y, weight, offset, robust=robust)
        np.testing.assert_allclose(errors, expected.bse, rtol=1e-5)


@pytest.mark.parametrize("robust", [False, True])
def test_the_table_under_variance_weights(robust):
    X, y = people(), outcome("real")
    weight = weights_and_offsets(len(X))[0]
    ours = ReuseRegressor(**PLAIN).fit(X, y, weight)
    theirs = sm.WLS(y, design(), weight).fit(cov_type="HC0" if robust else "nonrobust", use_t=False)
    table = ours.coef_table(X, y, weight, robust=robust, weight_type="variance", confidence=0.9)
    assert table.index.tolist() == ["intercept", *ours.feature_names_]
    expected = np.c_[
        theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int(0.1)
    ]
    np.testing.assert_allclose(table, expected, rtol=1e-5, atol=1e-8)


def test_a_polars_frame_gives_a_polars_table():
    X, y = pytest.importorskip("polars").DataFrame({"g": list("aabb")}), [1, 3, 4, 8]
    table = ReuseRegressor(**PLAIN).fit(X, y).coef_table(X, y)
    assert table["feature"].to_list() == ["intercept", "g[b]"]
    assert table["se"].to_list() == pytest.approx([2.5**0.5, 5**0.5])


@pytest.mark.parametrize("robust", [False, True])
def test_softmax_contrasts(robust):
    X, y = survey()[0][:, :3], outcome("class")
    covariance = ReuseClassifier(**PLAIN).fit(X, y).covariance(X, y, robust=robust)
    theirs = sm.MNLogit(y, sm.add_constant(X)).fit(
        disp=0, cov_type="HC0" if robust else "nonrobust"
    )
    against_first = np.kron(np.c_[-np.ones(3), np.eye(3)], np.eye(4))
    contrasts = against_first @ covariance @ against_first.T
    np.testing.assert_allclose(contrasts, theirs.cov_params(), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("alpha", [0.1, 1e-9])
def test_ridge_with_every_level_kept(alpha):
    X, y = people()[["health", "region"]], outcome("real")
    dummies = pd.get_dummies(X).to_numpy(float)
    u, s, vt = np.linalg.svd(dummies - dummies.mean(0), full_matrices=False)
    gains = np.where(s > 1e-8, s / (s**2 + alpha * len(X)), 0)
    slopes = vt.T * gains @ u.T
    linear_map = np.vstack([1 / len(X) - dummies.mean(0) @ slopes, slopes])
    residuals = y - sm.add_constant(dummies) @ (linear_map @ y)
    variance = residuals @ residuals / (len(X) - 1 - gains @ s)
    ours = ReuseRegressor(alpha=alpha, tol=1e-14).fit(X, y)
    for robust, noise in (False, variance), (True, residuals**2):
        expected = linear_map * noise @ linear_map.T
        np.testing.assert_allclose(ours.covariance(X, y, robust=robust), expected, 1e-4, 1e-8)


def test_several_outputs_sparse_and_without_an_intercept():
    X, y = survey()[0], outcome("reals")
    ours = ReuseRegressor(fit_intercept=False, **PLAIN).fit(sp.csr_matrix(X), y)
    expected = [sm.OLS(column, X).fit().bse for column in y.T]
    np.testing.assert_allclose(ours.std_errors(sp.csr_matrix(X), y), expected, rtol=1e-6)


def test_huber_counts_curvature_only_inside_delta():
    X, y = survey()[0], outcome("real")
    ours = ReuseRegressor("huber", delta=0.5, **PLAIN).fit(X, y)
    residuals, rows = y - ours.predict(X), sm.add_constant(X)
    bread = np.linalg.inv(rows.T * (abs(residuals) < 0.5) @ rows)
    expected = bread @ (rows.T * residuals.clip(-0.5, 0.5) ** 2 @ rows) @ bread
    np.testing.assert_allclose(ours.covariance(X, y, robust=True), expected, atol=1e-10)


def test_a_large_mean_costs_no_digits():
    X, y = survey()[0][:, :3], outcome("real")
    errors = [ReuseRegressor(**PLAIN).fit(x, y).std_errors(x, y)[1:] for x in (X, X + 1e7)]
    np.testing.assert_allclose(*errors, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*collinear")
@pytest.mark.parametrize(
    ("options", "fitted_with", "message"),
    [
        ({"l1_ratio": 0.5}, {}, "L1"),
        ({"loss": "huber"}, {}, "robust=True"),
        ({"alpha": 0}, {}, r"health\[.*drop_first"),
        ({}, {"offset": 1.0}, "same offset"),
    ],
)
def test_refusals(options, fitted_with, message):
    X, y = people()[["age", "health"]][:200], outcome("real")[:200]
    ours = ReuseRegressor(tol=1e-6, **options).fit(X, y, **fitted_with)
    with pytest.raises(ValueError, match=message):
        ours.covariance(X, y)
