"""Newton's method on tables of categories, against statsmodels, scikit-learn and closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst
from torch_reuse._data.matrices import CSR
from torch_reuse._data.matrices.categorical import Categorical
from torch_reuse._solver import tuning
from torch_reuse.estimators import ReuseClassifier, ReuseRegressor


@pytest.fixture(autouse=True)
def nothing_is_expanded(monkeypatch):
    """A few rows may be, and so may parts of a Gram matrix, which are not as wide as the rows."""
    for storage in CSR, Categorical:

        def dense(self, dtype, original=storage.dense):
            assert len(self) < 1000 or self.width < 25
            return original(self, dtype)

        monkeypatch.setattr(storage, "dense", dense)


def table(*levels, rows=3000):
    """The frame, its dummies without the first levels, and a linear predictor."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=rows)})
    z = 0.3 * frame["x"].to_numpy()
    for name, count in zip("abc", levels, strict=False):
        codes = random.permutation(rows) % count
        frame[name], z = pd.Categorical(codes), z + random.normal(0, 0.4, count)[codes]
    return frame, pd.get_dummies(frame, drop_first=True).to_numpy(float), z


def counts(z):
    return np.random.default_rng(1).poisson(np.exp(z)).astype(float)


def poisson(frame, y, drop_first=True, **options):
    return ReuseRegressor("poisson", alpha=0, drop_first=drop_first, **options).fit(frame, y)


def by_statsmodels(X, y):
    return sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit(tol=1e-12).params


@pytest.mark.filterwarnings("ignore:.*too many to check")
@pytest.mark.parametrize("form", ["frame", "csr", "unfactored", "gpu"])
def test_two_fixed_effects(form, monkeypatch, request):
    frame, X, z = table(20, 270 if form != "unfactored" else 30, rows=2000)
    y = counts(z + 2)
    if form == "unfactored":
        monkeypatch.setattr(tuning, "MOST_FACTORED", 0)
    device = "cuda" if form == "gpu" and request.getfixturevalue("gpu") else None
    model = poisson(sp.csr_array(X) if form == "csr" else frame, y, device=device)
    mean = np.exp(X @ model.coef_ + model.intercept_)
    assert model.certified_
    np.testing.assert_allclose(np.c_[X, np.ones(len(y))].T @ (mean - y), 0, atol=1e-6)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_lasso_has_the_optimum_and_its_zeros(classes):
    frame, _, z = table(4, 30)
    y, X = counts(z).clip(max=classes - 1), pd.get_dummies(frame).to_numpy(float)
    model = ReuseClassifier(alpha=1e-3, l1_ratio=1, tol=1e-12).fit(frame, y)
    residual = model.predict_proba(frame) - np.eye(classes)[y.astype(int)]
    slope, weights = (residual.T @ X / len(y))[-len(model.coef_) :], model.coef_
    assert model.certified_ and 0 < np.count_nonzero(weights) < weights.size
    np.testing.assert_allclose(slope[weights != 0], -1e-3 * np.sign(weights[weights != 0]), 1e-3)
    assert abs(slope).max() < 1.001e-3


@pytest.mark.parametrize(
    "levels, options",
    [(1100, {}), (30, {"positive": True}), (30, {"groups": "columns"})],
    ids=["wide", "bounds", "groups"],
)
def test_other_kinks_agree_with_dense_rows_or_the_optimality_conditions(levels, options):
    frame, _, z = table(4, levels)
    y, X = counts(z), pd.get_dummies(frame).to_numpy(float)
    groups = np.repeat([0, 1, 2], [1, 4, levels])
    options = {"groups": groups} if "groups" in options else options
    model = ReuseRegressor("poisson", alpha=4e-4, l1_ratio=1, tol=1e-12, **options).fit(frame, y)
    assert model.certified_
    if options:
        dense = ReuseRegressor("poisson", alpha=4e-4, l1_ratio=1, tol=1e-12, **options).fit(X, y)
        np.testing.assert_allclose(model.predict(frame), dense.predict(X), 1e-4)
    else:
        slope, weights = X.T @ (model.predict(frame) - y) / len(y), model.coef_
        np.testing.assert_allclose(
            slope[weights != 0], -4e-4 * np.sign(weights[weights != 0]), 1e-3
        )
        assert abs(slope).max() < 4.004e-4


def test_ridge_on_one_hot_rows_with_several_targets():
    _, X, z = table(300, 20, 5)
    X, y = sp.csr_array(X), np.c_[z, counts(z)]
    model = ReuseRegressor(alpha=1e-4).fit(X, y)
    expected = Ridge(1e-4 * len(y), solver="cholesky").fit(X.toarray(), y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-3)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-5])
def test_a_bound_that_takes_no_pass_is_rigorous(tol):
    """With one category, each level's best rate is its mean."""
    random = np.random.default_rng(0)
    codes = np.arange(2000, dtype=np.int32) % 10
    y = random.poisson(np.exp(random.normal(size=10))[codes]).astype(float)
    x = Categorical(torch.zeros(2000, 0), torch.zeros(0).long(), torch.tensor(codes)[:, None], 10)
    model = nn.Linear(10, 1, bias=False, dtype=torch.float64)
    nn.init.ones_(model.weight)
    result = ReuseCatalyst(model, ArrayDataset(x, y), nn.PoissonNLLLoss(), tol=tol).solve()
    means = np.bincount(codes, y) / 200
    optimum = (means - means * np.log(means)).mean()
    gap = (result.objective - optimum) / (1 - result.objective)
    assert result.certified and gap <= result.gap_bound <= 1.5 * gap
    assert result.history[-1].objective < result.history[-2].objective


def test_a_softmax_over_categories():
    frame, X, z = table(4, 30)
    y = counts(z).clip(max=2)
    model = ReuseClassifier(alpha=1e-3, drop_first=True, tol=1e-10).fit(frame, y)
    expected = LogisticRegression(C=1 / 3, solver="newton-cg", tol=1e-10).fit(X, y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)


def test_powers_as_ill_conditioned_as_filips_keep_their_digits_beside_a_category():
    frame, X, z = table(30)
    powers = np.random.default_rng(2).uniform(-9, -3, (len(z), 1)) ** np.arange(1, 11)
    frame = pd.concat([frame, pd.DataFrame(powers).add_prefix("power")], axis=1)
    design = np.c_[X, powers, np.ones(len(z))]
    y, scale = counts(z), np.linalg.norm(design, axis=0)
    expected = np.linalg.lstsq(design / scale, y, rcond=1e-14)[0] / scale
    model = ReuseRegressor(alpha=0, drop_first=True).fit(frame, y)
    np.testing.assert_allclose(np.r_[model.coef_, model.intercept_], expected, 1e-4)


def test_levels_stand_in_for_the_intercept_beside_a_huge_mean():
    frame, X, z = table(5)
    model = poisson(frame.assign(x=frame["x"] + 1e6), counts(z), False, fit_intercept=False)
    assert model.coef_[0] == pytest.approx(by_statsmodels(X, counts(z))[1], 1e-5)


def test_collinear_levels_and_numbers_give_the_least_norm():
    frame, _, z = table(30, 5)
    frame["of_a"] = 1e3 + frame["a"].cat.codes ** 2.0
    X = pd.get_dummies(frame).astype(float)
    with pytest.warns(UserWarning, match="collinear in columns 'a\\[0\\]'"):
        model = ReuseRegressor(alpha=0).fit(frame, z + counts(z))
    X = X[[name.replace("[", "_").rstrip("]") for name in model.feature_names_]].to_numpy()
    expected = np.linalg.lstsq(X - X.mean(0), z + counts(z), rcond=1e-10)[0]
    np.testing.assert_allclose(model.coef_, expected, atol=1e-5)


@pytest.mark.parametrize("silent", [[3, 7], [0], [0, 7]])
def test_separated_levels_are_named_and_leave_the_others_alone(silent):
    frame, X, z = table(30, 4)
    y, kept = counts(z) * ~frame["a"].isin(silent).to_numpy(), ~frame["a"].isin(silent).to_numpy()
    with pytest.warns(UserWarning, match="quasi-separated") as seen:
        model = poisson(frame, y)
    named = str(seen[0].message).split("by column")[1].split(":")[0]
    assert named.count(",") == len(silent) - 1
    assert all(f"a[{level}]" in named for level in silent)
    dummies = pd.get_dummies(frame[kept].astype({"a": int}), columns=["b", "a"], drop_first=True)
    expected = by_statsmodels(dummies.to_numpy(float), y[kept])
    np.testing.assert_allclose(model.coef_[[0, -3, -2, -1]], expected[1:5], atol=1e-7)
    assert model.n_iter_ < 35


def test_a_formula_names_its_separated_reference_level():
    frame, _, z = table(5, 4)
    frame["y"] = counts(z) * (frame["b"] != 0).to_numpy()
    with pytest.warns(UserWarning, match=r"quasi-separated by column 'b\[0\]':"):
        ReuseRegressor("poisson", alpha=0, formula="y ~ x + a + b").fit(frame, None)


@pytest.mark.parametrize("options", [{}, {"cache_size": 3000}], ids=["newton", "app"])
def test_separation_is_counted_among_thousands_of_levels(options):
    frame, _, z = table(2500, rows=7500)
    y = counts(z + 1) > 1
    alike = (pd.Series(y).groupby(frame["a"], observed=True).nunique() == 1).sum()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        ReuseClassifier(alpha=0, drop_first=True, tol=1e-3, **options).fit(frame, y)
    assert f"and {alike - 8} more: the loss never rises" in str(seen[0].message)


def test_free_levels_are_checked_beside_penalised_columns():
    frame, _, z = table(30)
    y = counts(z) * (frame["a"] != 3).to_numpy()
    with pytest.warns(UserWarning, match=r"quasi-separated by column 'a\[3\]':"):
        ReuseRegressor("poisson", alpha=0.1, drop_first=True, penalty_factor={"a": 0}).fit(frame, y)


@pytest.mark.parametrize("passes", [1, 2, 4])
def test_a_fit_resumes_from_any_pass(passes):
    _, X, z = table(300, 20)
    data, fits = ArrayDataset(sp.csr_array(X), counts(z + 2)), []
    for _ in range(2):
        model = nn.Linear(X.shape[1], 1, dtype=torch.float64)
        nn.init.zeros_(model.weight)
        fits.append((model, ReuseCatalyst(model, data, nn.PoissonNLLLoss(), seed=0)))
    (model, optimizer), (twin, resumed) = fits
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optimizer.solve(passes)
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    assert optimizer.solve().certified and resumed.solve().certified
    assert torch.equal(model.weight, twin.weight)
