"""Formulas and reference levels, against statsmodels, which builds its designs with patsy."""

import io
import pickle
import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from glm_tables import outcome, people, survey, weights_and_offsets
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from torch_reuse.estimators import ReuseClassifier, ReuseRegressor, ReuseRegressorCV

PLAIN = {"alpha": 0, "random_state": 0}


def table():
    rows = survey()[1][:1200]
    weight, offset = weights_and_offsets(len(rows))
    return rows.assign(weight=weight, years=np.exp(offset))


@pytest.mark.parametrize(
    "right",
    [
        "bs(age, df=4) + region * gender",
        "C(region, Treatment('west')) + np.log(age) + I(school ** 2) + chronic:school",
        "health * school + bs(age, df=3):gender",
        "region:gender + center(age)",
        "0 + health + region:gender + bs(age, df=5, include_intercept=True)",
        "C(np.minimum(chronic, 3)) + insurance / school + (gender + married + employed) ** 3",
    ],
)
def test_the_fit_is_that_of_statsmodels(right):
    frame = table()
    ours = ReuseRegressor("poisson", formula=f"visits ~ {right} + offset(log(years))", **PLAIN)
    ours.fit(frame, sample_weight=frame["weight"])
    formula = f"visits ~ {right}".replace("df=5, include_intercept=True", "df=4")
    known = {"offset": np.log(frame["years"]), "var_weights": frame["weight"]}
    theirs = smf.glm(formula, frame, family=sm.families.Poisson(), **known).fit(tol=1e-12)
    # A few rows have other quantiles and fewer levels than the fit had.
    np.testing.assert_allclose(ours.predict(frame[:7].drop(columns="visits")), theirs.mu[:7], 1e-5)
    coefficients = np.r_[ours.coef_, [ours.intercept_] * (ours.intercept_ != 0)]
    assert (
        len(coefficients)
        == len(theirs.params)
        == len(set(ours.feature_names_)) + ("0 +" not in right)
    )
    if "include_intercept" not in right:
        np.testing.assert_allclose(np.sort(coefficients), np.sort(theirs.params), atol=1e-5)


def test_names_and_options_by_term():
    formula = "visits ~ gender * health + gender:age"
    options = {"reference_levels": {"health": "poor"}, "upper_bounds": {"gender:health": -5}}
    ours = ReuseRegressor(formula=formula, **options).fit(table())
    assert ours.feature_names_.tolist() == [
        "gender[male]",
        "health[average]",
        "health[excellent]",
        "gender[male]:health[average]",
        "gender[male]:health[excellent]",
        "gender[female]:age",
        "gender[male]:age",
    ]
    assert ours.coef_[3:5].max() == -5 and ours.categories_["health"][0] == "poor"


def test_a_reference_level_without_a_formula():
    X, y = people()[["region", "gender"]], outcome("real")
    ours = ReuseRegressor(reference_levels={"region": "west"}, **PLAIN).fit(X, y)
    theirs = smf.ols("y ~ C(region, Treatment('west')) + gender", X.assign(y=y)).fit()
    np.testing.assert_allclose(np.r_[ours.intercept_, ours.coef_], theirs.params, atol=1e-7)
    assert ours.feature_names_[0] == "region[midwest]"
    for wrong, message in ({"region": "moon"}, "does not occur"), ({"age": 1}, "no categorical"):
        with pytest.raises(ValueError, match=message):
            ours.set_params(reference_levels=wrong).fit(X, y)


def test_a_pickle_holds_nothing_of_formulaic():
    class Plain(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.split(".")[0] == "numpy" or module == "torch_reuse.estimators"
            return super().find_class(module, name)

    frame = table()
    right = "cr(age, df=3, constraints='center') + poly(school, 2) + scale(income) + C(region)"
    ours = ReuseClassifier(formula=f"insurance ~ {right}").fit(frame)
    loaded = Plain(io.BytesIO(pickle.dumps(ours))).load()
    np.testing.assert_allclose(loaded.predict_proba(frame[:9]), ours.predict_proba(frame)[:9])
    assert loaded.classes_.tolist() == ["no", "yes"] and loaded.score(frame) > 0.7


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_names_and_levels_are_never_run(library):
    columns = {"1/0": [1.0, 2, 3, 5], "log": [1.0, 3, 2, 9], "g": ["1/0", "exit()"] * 2}
    columns["y"] = [1.0, 4, 2, 3]
    module = pytest.importorskip(library)
    frame = (module.table if library == "pyarrow" else module.DataFrame)(columns)
    for formula in "y ~ .", "y ~ log(`1/0`) + log(log) + C(g)":
        ours = ReuseRegressor(formula=formula, **PLAIN).fit(frame)
        np.testing.assert_allclose(ours.predict(frame), columns["y"], atol=1e-6)


def test_many_levels_are_never_expanded():
    rng, rows = np.random.default_rng(0), 20_000
    frame = pd.DataFrame({"x": rng.normal(size=rows), "y": rng.normal(size=rows)})
    frame = frame.assign(a=rng.integers(2000, size=rows), b=rng.integers(2000, size=rows))
    ours = ReuseRegressor(formula="y ~ C(a):C(b) + C(a):x", alpha=1.0, tol=1e-2).fit(frame)
    tracemalloc.start()
    ours.predict(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * rows and ours.coef_.size < rows + 4000


def test_in_a_pipeline_and_a_search():
    frame = table()[:400]
    model = ReuseRegressor("negative_binomial", dispersion="auto", tol=1e-4)
    formulas = [f"visits ~ {right} + offset(log(years))" for right in ("gender", "bs(chronic, 3)")]
    grid = {"reuseregressor__formula": formulas}
    pipeline = make_pipeline(FunctionTransformer(), model)
    for y, scoring in (None, None), (frame["visits"], "neg_mean_poisson_deviance"):
        search = GridSearchCV(pipeline, grid, cv=2, scoring=scoring, error_score="raise")
        assert search.fit(frame, y).best_index_ == 1


@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance"])
@pytest.mark.filterwarnings("ignore:The best alpha is at the end")
def test_cross_validation_needs_only_the_frame(scoring):
    frame, options = table()[:300], {"alphas": [1, 0.01], "cv": 2, "scoring": scoring, "tol": 1e-10}
    formula = "visits ~ school + chronic + offset(log(years))"
    ours = ReuseRegressorCV("poisson", formula=formula, **options).fit(frame, None, "weight")
    plain = frame[["school", "chronic"]], frame["visits"], frame["weight"], np.log(frame["years"])
    expected = ReuseRegressorCV("poisson", **options).fit(*plain).scores_
    np.testing.assert_allclose(ours.scores_, expected, rtol=1e-4)


def test_cross_val_predict_keeps_a_formulas_offset_and_warns_of_another():
    frame = table()[:400].assign(years=0.1)
    ours = ReuseRegressor("poisson", formula="visits ~ school + offset(log(years))", tol=1e-4)
    assert cross_val_predict(ours, frame, cv=2).sum() == pytest.approx(frame["visits"].sum(), 0.1)
    ours.set_params(formula="visits ~ school")
    with pytest.warns(UserWarning, match="cross_val_predict"):
        cross_val_predict(ours, frame, cv=2, params={"offset": np.log(frame["years"])})


def test_unseen_levels_and_cells_contribute_nothing():
    frame = pd.DataFrame({"a": list("ppqqr"), "b": list("uvuvu"), "y": [1.0, 2, 3, 7, 5]})
    ours = ReuseRegressor(formula="y ~ a * b", **PLAIN).fit(frame)
    with pytest.warns(UserWarning, match="combinations"):
        assert ours.predict(pd.DataFrame({"a": ["r"], "b": ["v"]})) == pytest.approx(6)
    with pytest.warns(UserWarning, match="'z'"):
        assert ours.predict(pd.DataFrame({"a": ["z"], "b": ["v"]})) == pytest.approx(2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("visits ~ agee", "'agee', which is no column"),
        ("visits ~ log(agee)", "'agee', which is no column"),
        ("visits ~ age +* (", "cannot be read"),
        ("visits ~ age | region", "C\\(firm\\)"),
        ("visits ~ 1", "no feature"),
        ("visits ~ C(region, Sum)", "treatment contrasts"),
        ("visits ~ C(region, Treatment('moon'))", "does not occur"),
        ("visits ~ log(chronic)", "row .* 'log\\(chronic\\)'"),
        ("visits ~ age + offset(log(chronic))", "row .* offset"),
        ("age", "y is None"),
    ],
)
def test_refusals_leave_the_fit_alone(formula, message):
    frame = table()[:100]
    ours = ReuseRegressor(formula="visits ~ school").fit(frame)
    before = ours.predict(frame)
    with pytest.raises(ValueError, match=message):
        ours.set_params(formula=formula).fit(frame)
    np.testing.assert_array_equal(ours.predict(frame), before)


def test_a_refit_without_the_formula_forgets_it():
    frame = table()[["visits", "age"]][:50]
    ours = ReuseRegressor(formula="visits ~ log(age)").fit(frame)
    assert ours.set_params(formula=None).fit(frame, "visits").feature_names_.tolist() == ["age"]


def test_y_must_agree_with_the_left_side():
    with pytest.raises(ValueError, match="y differs"):
        ReuseRegressor(formula="log(age) ~ school").fit(table(), table()["age"])


def test_groups_without_an_l1_penalty_warn():
    with pytest.warns(UserWarning, match="l1_ratio"):
        ReuseRegressor(groups="columns").fit(people()[:50], outcome("real")[:50])


def test_the_insurance_example_finds_the_true_effects(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("agg")
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "insurance.py"))
    ratios = names["summary"].table
    for name, effect in {"garaged": -0.25, "past_claims": 0.3, "region[city]": 0.4}.items():
        assert ratios.ci_lower[name] < np.exp(effect) < ratios.ci_upper[name]
    assert (tmp_path / "insurance_relativities.png").exists()
