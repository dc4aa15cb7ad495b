"""The estimators: scikit-learn's contract, its coefficients, and pickles that last."""

import io
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import torch
from glm_tables import assert_same, outcome, packed, survey, weights_and_offsets
from sklearn import exceptions, linear_model, svm
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torch_reuse
from torch_reuse.estimators import ReuseClassifier, ReuseRegressor

TIGHT = {"tol": 1e-12, "random_state": 0}
NAMES = np.array(["none", "few", "some", "many"])


@pytest.mark.parametrize("estimator", [ReuseClassifier(), ReuseRegressor()], ids=repr)
def test_check_estimator(estimator):
    check_estimator(estimator, on_skip=None)


@pytest.mark.parametrize(
    ("options", "kind", "theirs"),
    [
        ({"l1_ratio": 0.7}, "real", linear_model.ElasticNet(0.02, l1_ratio=0.7)),
        ({"l1_ratio": 1}, "reals", linear_model.Lasso(0.02)),
        (
            {"l1_ratio": 1, "fit_intercept": False},
            "reals",
            linear_model.Lasso(0.02, fit_intercept=False),
        ),
        ({"loss": "poisson"}, "count", linear_model.PoissonRegressor(alpha=0.02)),
        ({"loss": "gamma"}, "positive", linear_model.GammaRegressor(alpha=0.02)),
        (
            {"loss": "tweedie", "power": 1.3},
            "count",
            linear_model.TweedieRegressor(power=1.3, alpha=0.02),
        ),
    ],
)
def test_alpha_means_what_it_does_in_scikit_learn(options, kind, theirs):
    X, y = survey()[0], outcome(kind)
    weight, _ = weights_and_offsets(len(X))
    ours = ReuseRegressor(alpha=0.02, **options, **TIGHT).fit(X, y, weight)
    theirs.set_params(tol=1e-10, max_iter=10**4).fit(X, y, weight)
    assert_same(ours.coef_, theirs.coef_)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-4, atol=1e-5)


def test_exposure_in_fit_and_predict():
    X, y = survey()[0], outcome("count")
    _, offset = weights_and_offsets(len(X))
    family = sm.families.NegativeBinomial(alpha=0.5)
    theirs = sm.GLM(y, sm.add_constant(X), family, exposure=np.exp(offset)).fit(tol=1e-12)
    ours = ReuseRegressor("negative_binomial", alpha=0, dispersion=0.5, **TIGHT)
    np.testing.assert_allclose(ours.fit(X, y, offset=offset).predict(X, offset), theirs.mu, 1e-5)


def test_huber_ignores_how_far_an_outlier_lies():
    X, y = survey()[0], outcome("real")
    fits = [
        ReuseRegressor("huber", delta=0.5, **TIGHT).fit(X, y + far * (np.arange(len(y)) < 50))
        for far in (10, 1000)
    ]
    assert_same(*map(packed, fits))


@pytest.mark.parametrize("kind", ["binary", "class"])
@pytest.mark.parametrize("class_weight", [None, "balanced", {"few": 3.0}])
def test_class_weights_and_string_labels(kind, class_weight):
    X, y = survey()[0], NAMES[outcome(kind).astype(int)]
    weight, _ = weights_and_offsets(len(X))
    ours = ReuseClassifier(alpha=0.01, class_weight=class_weight, **TIGHT).fit(X, y, weight)
    total = weight @ np.where(y == "few", 3 if isinstance(class_weight, dict) else 1, 1)
    if class_weight == "balanced":  # spelled out, since scikit-learn 1.6 counts rows, not weight
        class_weight = {label: total / len(set(y)) / weight[y == label].sum() for label in set(y)}
    theirs = linear_model.LogisticRegression(C=100 / total, class_weight=class_weight, tol=1e-10)
    assert_same(packed(ours), packed(theirs.fit(X, y, weight)))
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert (ours.predict(X) == theirs.predict(X)).mean() > 0.999


def test_squared_hinge_is_each_class_against_the_rest():
    X, y = survey()[0], outcome("class")
    ours = ReuseClassifier("squared_hinge", alpha=0.01, fit_intercept=False, **TIGHT).fit(X, y)
    theirs = svm.LinearSVC(C=100 / len(X), fit_intercept=False, tol=1e-10).fit(X, y)
    assert_same(ours.coef_, theirs.coef_)
    assert not hasattr(ours, "predict_proba")


def test_multi_label_is_one_fit_a_label():
    X, y = survey()[0], outcome("binaries")
    estimator = ReuseClassifier(alpha=0.01, l1_ratio=0.5, **TIGHT)
    separate = np.vstack([packed(estimator.fit(X, column)) for column in y.T])
    assert_same(packed(estimator.fit(X, y)), separate)


@pytest.mark.parametrize(
    "form",
    [
        pd.DataFrame,
        lambda X: pd.DataFrame(X).convert_dtypes(),
        np.asfortranarray,
        np.ndarray.tolist,
        np.float16,
        np.uint8,
        np.uint32,
        sp.csc_matrix,
        torch.tensor,
        lambda X: torch.tensor(X, dtype=torch.bfloat16, requires_grad=True),
        lambda X: torch.tensor(X).to_sparse(),
    ],
)
def test_every_form_of_input_gives_the_same_fit(form):
    X, y = np.abs(2 * survey()[0]).round(), outcome("class")
    plain = ReuseClassifier(**TIGHT).fit(X, y)
    ours = ReuseClassifier(**TIGHT).fit(form(X), torch.tensor(y))
    np.testing.assert_allclose(ours.predict_proba(form(X)), plain.predict_proba(X), atol=1e-5)


def test_a_float32_memory_map_is_not_copied(tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "x.npy", rng.standard_normal((40_000, 200), np.float32))
    X, y = np.load(tmp_path / "x.npy", mmap_mode="r"), rng.integers(2, size=40_000)
    ReuseClassifier().fit(X, y)  # compiles
    tracemalloc.start()
    ReuseClassifier().fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 5


def test_in_a_pipeline_under_grid_search():
    X, y = survey()[1][["chronic", "age", "school"]], outcome("count")
    pipeline = make_pipeline(StandardScaler(), ReuseRegressor("poisson"))
    search = GridSearchCV(pipeline, {"reuseregressor__alpha": [100, 0.01]}, cv=3).fit(X, y)
    assert search.best_params_ == {"reuseregressor__alpha": 0.01}
    pipeline = make_pipeline(StandardScaler(), ReuseClassifier())
    grid = {"reuseclassifier__alpha": [100, 0.01]}
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=3).fit(
        X, NAMES[outcome("class")]
    )
    assert search.best_params_ == {"reuseclassifier__alpha": 0.01}


@pytest.mark.parametrize(
    "category", [exceptions.ConvergenceWarning, torch_reuse.ConvergenceWarning]
)
def test_running_out_of_passes_is_reported(category):
    with pytest.warns(category, match="max_passes") as caught:
        ours = ReuseClassifier(max_passes=2).fit(survey()[0], outcome("class"))
    assert (ours.status_, ours.n_iter_, caught[0].filename) == ("max_passes", 2, __file__)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"loss": "hinge"}, {}, "loss must be one of"),
        ({"alpha": -1}, {}, "alpha"),
        ({"l1_ratio": 1.5}, {}, "l1_ratio"),
        ({"device": "abacus"}, {}, "device"),
        ({"class_weight": {"a": 2}}, {}, "class_weight"),
        ({"class_weight": {0: 0}}, {}, "one class"),
        ({}, {"sample_weight": [1, -1, 1]}, "negative"),
        ({}, {"offset": [1, 2]}, "offset must have shape"),
        ({}, {"X": [[0], [np.nan], [1]]}, "row 1"),
        ({}, {"y": [[0, 1], [2, 0], [1, 1]]}, "only 0 and 1"),
    ],
)
def test_a_refused_fit_keeps_the_last_one(options, arguments, message):
    X = np.eye(3)
    ours = ReuseClassifier().fit(X, ["a", "b", "c"]).set_params(**options)
    with pytest.raises(ValueError, match=message):
        ours.fit(**{"X": X[:, :1], "y": [0, 1, 1], **arguments})
    assert ours.predict(X).tolist() == ["a", "b", "c"]


def test_torch_state_is_neither_used_nor_changed():
    state = torch.get_rng_state()
    with torch.inference_mode():
        assert ReuseRegressor().fit(survey()[0], outcome("real")).status_ == "converged"
    assert torch.equal(torch.get_rng_state(), state)


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] == "numpy" or module == "torch_reuse.estimators"
        return super().find_class(module, name)


@pytest.mark.parametrize("kind", [ReuseClassifier, ReuseRegressor])
def test_a_pickle_holds_only_plain_attributes(kind):
    X, y = survey()[0], outcome("class")
    ours = kind(device=torch.device("cpu")).fit(torch.tensor(X), torch.tensor(y))
    loaded = PlainUnpickler(io.BytesIO(pickle.dumps(ours))).load()
    np.testing.assert_array_equal(loaded.predict(X), ours.predict(X))


def test_pickles_from_release_0_1_still_open():
    """Never regenerate this file. Both were fitted on the features 0, 0, 1, 1."""
    with open(Path(__file__).with_name("estimators-0.1.pickle"), "rb") as file:
        classifier, regressor = PlainUnpickler(file).load()
    assert classifier.predict([[0], [1]]).tolist() == ["no", "yes"]
    np.testing.assert_allclose(regressor.predict([[0], [1]]), [2, 6])
    assert regressor.fit([[0], [1]], [1, 3]).predict([[1]]) == pytest.approx(3)


def test_only_the_estimators_need_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; import torch_reuse, torch_reuse.estimators"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: torch_reuse.estimators needs scikit-learn" in ran.stderr
