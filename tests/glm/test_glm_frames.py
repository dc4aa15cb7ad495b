"""Data frames with categories, and what the estimators refuse at the door."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from glm_tables import assert_same, outcome, packed, people, weights_and_offsets
from sklearn.linear_model import LogisticRegression, Ridge

from torch_reuse.estimators import ReuseClassifier, ReuseRegressor, ReuseRegressorCV

TIGHT = {"tol": 1e-12, "random_state": 0}
# Older versions of scikit-learn see no names in a frame of Polars 2.
POLARS_NAMES = pytest.mark.filterwarnings("ignore:X does not have valid feature names")


def polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


def arrow(frame):
    return pytest.importorskip("pyarrow").Table.from_pandas(frame, preserve_index=False)


def shop():
    return pd.DataFrame(
        {
            "size": pd.Categorical(list("smlsml"), categories=["s", "m", "l", "xl"]),
            "price": [1.0, 2, 4, 3, 5, 9],
            "town": ["b", None, "a", "a", "b", None],
            "sale": [True, False, False, True, True, False],
        }
    ), np.array([1.0, 4, 2, 8, 5, 7])


@pytest.mark.parametrize("drop_first", [False, True])
def test_coefficients_and_names_are_those_of_glum(drop_first):
    glum = pytest.importorskip("glum")
    X, y = people(), outcome("count")
    weight, offset = weights_and_offsets(len(X))
    options = {"alpha": 0.01, "l1_ratio": 0.3, "drop_first": drop_first}
    ours = ReuseRegressor("poisson", **options, **TIGHT).fit(X, y, weight, offset)
    theirs = glum.GeneralizedLinearRegressor(family="poisson", gradient_tol=1e-9, **options)
    theirs.fit(X, y, sample_weight=weight, offset=offset)
    assert ours.feature_names_.tolist() == theirs.feature_names_
    assert_same(packed(ours), packed(theirs))
    np.testing.assert_allclose(ours.predict(X, offset), theirs.predict(X, offset=offset), 1e-4)


def test_softmax_on_codes_is_softmax_on_one_hot_columns():
    X, y = people(), outcome("class")
    ours = ReuseClassifier(alpha=0.01, **TIGHT).fit(X, y)
    dummies = pd.get_dummies(X, dtype=float)
    theirs = LogisticRegression(C=100 / len(X), solver="newton-cholesky", tol=1e-10).fit(dummies, y)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(dummies), atol=1e-5)


@pytest.mark.parametrize(
    "form",
    [
        lambda X: X,
        lambda X: X.astype({"town": object, "price": object, "sale": object}),
        lambda X: X.astype({"town": "category", "price": "uint16"}),
        pd.DataFrame.convert_dtypes,
        polars,
        lambda X: polars(X.astype({"town": "category"})),
        arrow,
    ],
)
def test_every_kind_of_column(form):
    X, y = shop()
    ours = ReuseRegressor(alpha=0.1).fit(form(X), y)
    by_hand = {f"size[{level}]": X["size"] == level for level in "sml"} | {"price": X.price}
    by_hand |= {"town[a]": X.town == "a", "town[b]": X.town == "b"}
    by_hand = pd.DataFrame(by_hand | {"town[(missing)]": X.town.isna(), "sale": X.sale})
    theirs = Ridge(0.1 * len(X)).fit(by_hand, y)
    assert dict(zip(ours.feature_names_, ours.coef_, strict=True)) == pytest.approx(
        dict(zip(by_hand, theirs.coef_, strict=True))
    )
    for given in X, form(X):
        np.testing.assert_allclose(ours.predict(given), theirs.predict(by_hand))


def test_levels_keep_their_declared_order_and_text_is_sorted():
    X, y = shop()
    X["answer"] = pd.array([True, None, False, True, False, None])
    ours = ReuseRegressor(drop_first=True).fit(X, y)
    assert ours.categories_ == {
        "size": ["s", "m", "l"],
        "town": ["a", "b", None],
        "answer": [False, True, None],
    }
    assert ours.feature_names_[:4].tolist() == ["size[m]", "size[l]", "price", "town[b]"]


@pytest.mark.parametrize("form", [lambda X: X, polars])
def test_levels_are_matched_by_value_and_columns_by_name(form):
    X, y = shop()
    X["floor"] = pd.Categorical([3, 1, 3, 2, 2, 1])
    ours = pickle.load(io.BytesIO(pickle.dumps(ReuseRegressor(alpha=0.1).fit(X, y))))
    other = X[X.columns[::-1]].astype({"floor": float}).assign(spare="unused")
    other["size"] = other["size"].cat.reorder_categories(["xl", "l", "s", "m"])
    np.testing.assert_allclose(ours.predict(form(other[2:5])), ours.predict(X)[2:5])
    numbers = ReuseRegressor().fit(X[["price", "sale"]], y)
    np.testing.assert_allclose(numbers.predict(form(other)), numbers.predict(X[["price", "sale"]]))


@pytest.mark.parametrize("level", ["xl", None])
def test_an_unseen_level_contributes_nothing(level):
    X, y = shop()
    ours = ReuseRegressor(alpha=0.1).fit(X, y)
    with pytest.warns(UserWarning, match=f"'size'.*{level}") as caught:
        predicted = ours.predict(X[:1].assign(size=level))
    assert predicted == pytest.approx(ours.predict(X[:1]) - ours.coef_[0])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.assign(price=[1, 2, 3, np.nan, 5, 6]), "row 3.*nan in column 'price'"),
        (lambda X: X.assign(price=pd.array([1, 2, 3, None, 5, 6])), "row 3.*nan in column 'price'"),
        (lambda X: polars(X.assign(price=[1, 2, 3, None, 5, 6])), "row 3.*nan in column 'price'"),
        (lambda X: X.assign(price=[1, np.inf, 3, 4, 5, 6]), "row 1.*inf in column 'price'"),
        (lambda X: X.assign(price=[1, 2, "?", 4, 5, 6]), r"'price'.*row 2 has '\?'"),
        (lambda X: X.assign(price=pd.Timestamp("2020")), "'price' has the dtype datetime"),
    ],
)
@pytest.mark.parametrize("columns", [["town", "sale", "price"], ["sale", "price"]])
@POLARS_NAMES
def test_a_bad_number_is_named(change, message, columns):
    X, y = shop()
    ours = ReuseRegressor().fit(X[columns], y)
    for call in ours.predict, lambda X: ours.fit(X, y), lambda X: ours.std_errors(X, y):
        with pytest.raises(ValueError, match=message):
            call(change(X[columns]))


def test_prediction_needs_the_columns_of_the_fit():
    X, y = shop()
    ours = ReuseRegressor().fit(X, y)
    with pytest.raises(ValueError, match="lacks.*'town'"):
        ours.predict(X.drop(columns="town"))
    with pytest.raises(ValueError, match="must be a data frame"):
        ours.predict(np.zeros((2, 4)))


@pytest.mark.parametrize("form", [lambda X: X, polars])
def test_columns_of_other_names_are_not_taken_by_position(form):
    X, y = shop()
    X = X[["sale", "price"]]
    ours = ReuseRegressor().fit(form(X), y)
    with pytest.raises(ValueError, match="price"):
        ours.predict(form(X.rename(columns={"price": "cost"})))


def test_many_levels_are_never_expanded():
    rng = np.random.default_rng(0)
    codes = rng.permutation(20_000) % 5000
    X, y = pd.DataFrame({"id": pd.Categorical(codes)}), rng.normal(size=len(codes))
    ours = ReuseRegressor(alpha=1e-4, fit_intercept=False, **TIGHT).fit(X, y)
    assert_same(ours.coef_, np.bincount(codes, y) / (4 + 1e-4 * len(y)))
    tracemalloc.start()
    ours.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * len(X)


def test_a_frame_is_fitted_and_scored_on_a_device(cuda):
    X, y = shop()
    ours = ReuseClassifier(alpha=0.1, device=cuda, tol=1e-12).fit(X, y > 3)
    assert_same(ours.coef_, ReuseClassifier(alpha=0.1).fit(X, y > 3).coef_)
    on_device = torch.tensor(y > 3).to(cuda), torch.tensor(y).to(cuda)
    assert ours.score(X, *on_device) == np.average(ours.predict(X) == (y > 3), weights=y)


@pytest.mark.parametrize("name", ["X", "y", "sample_weight", "offset"])
def test_masked_entries_are_refused(name):
    given = {"X": np.eye(3), "y": np.arange(3.0), "sample_weight": np.ones(3), "offset": np.ones(3)}
    given[name] = np.ma.masked_equal(given[name], 1)
    with pytest.raises(ValueError, match=f"{name}.*mask"):
        ReuseRegressor().fit(**given)


def test_unsigned_labels_and_odd_strides():
    X, y = np.random.default_rng(0).normal(size=(40, 2)), np.arange(40) % 3
    records = np.zeros(40, [("flag", "u1"), ("x", "f8", 2), ("y", "u2"), ("weight", "f8")])
    records["x"], records["y"], records["weight"] = X, y, 1
    ours = ReuseClassifier().fit(records["x"][::-1], records["y"][::-1], records["weight"])
    assert_same(ours.coef_, ReuseClassifier().fit(X, y).coef_)


def test_an_array_on_disk_is_read_in_slices(tmp_path):
    X, y = people()[["age", "school"]].to_numpy()[:300], outcome("real")[:300]
    np.save(path := tmp_path / "x.npy", X)
    ours, plain = (ReuseRegressorCV(alphas=2, cv=2).fit(x, y) for x in (path, X))
    np.testing.assert_allclose(ours.scores_, plain.scores_, rtol=1e-5)
    np.testing.assert_allclose(ours.predict(path), plain.predict(X), rtol=1e-5)
    np.testing.assert_allclose(ours.std_errors(path, y), plain.std_errors(X, y), rtol=1e-5)


def test_text_in_an_array_is_named():
    with pytest.raises(ValueError, match="column 1.*row 0 has 'a'"):
        ReuseRegressor().fit(np.array([[1, "a"], [2, "b"]], object), [1, 2])
