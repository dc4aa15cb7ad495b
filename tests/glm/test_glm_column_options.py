"""Penalty factors, bounds and groups on the estimators, given by position and by name."""

import numpy as np
import pandas as pd
import pytest
from glm_tables import assert_same, outcome, packed, people, survey
from sklearn.linear_model import Lasso

from torch_reuse.estimators import ReuseRegressor, ReuseRegressorCV

TIGHT = {"tol": 1e-12, "random_state": 0}
# The features of people(): chronic, 3 of health, age, 4 of region, school, 2 of gender.
SIZES = [1, 3, 1, 4, 1, 2]


@pytest.mark.filterwarnings("ignore:lower_bounds above starting value")
@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_factors_and_bounds_by_name_agree_with_glum(l1_ratio):
    glum = pytest.importorskip("glum")
    X, y = people(), outcome("count")
    ours = ReuseRegressor(
        "poisson",
        alpha=0.02,
        l1_ratio=l1_ratio,
        penalty_factor={"health[poor]": 0.5, "health": 3, "chronic": 0},
        positive=["age", "region"],
        lower_bounds=pd.Series({"school": 0.05}),
        upper_bounds=[0.1, np.inf, np.inf, 0.08, np.inf, np.inf],
        **TIGHT,
    ).fit(X, y)
    factors = np.r_[0, 3, 3, 0.5, np.ones(8)]
    theirs = glum.GeneralizedLinearRegressor(
        family="poisson",
        alpha=0.02,
        l1_ratio=l1_ratio,
        P1=factors,
        P2=factors,
        lower_bounds=np.repeat([-np.inf, -np.inf, 0, 0, 0.05, -np.inf], SIZES),
        upper_bounds=np.repeat(ours.upper_bounds, SIZES),
        gradient_tol=1e-8,
    )
    assert_same(packed(ours), packed(theirs.fit(X, y)))
    with pytest.raises(ValueError, match="L1" if l1_ratio else "bound.*'chronic'"):
        ours.std_errors(X, y)


def test_positive_for_all_columns():
    X, y = survey()[0], outcome("real")
    ours = ReuseRegressor(alpha=0.01, l1_ratio=1, positive=True, **TIGHT).fit(X, y)
    assert_same(packed(ours), packed(Lasso(0.01, positive=True, tol=1e-10).fit(X, y)))


@pytest.mark.parametrize(
    "groups", [[["age", "school"]], [[2, 4]], {"age": "a", "school": "a"}, list("chaRag")]
)
def test_groups_meet_their_conditions_of_optimality(groups):
    X, y = people(), outcome("real")
    ours = ReuseRegressor(alpha=0.04, l1_ratio=1, groups=groups, **TIGHT).fit(X, y)
    dummies = pd.concat([pd.get_dummies(X[[name]]) for name in X], axis=1).to_numpy(float)
    pull = (y - ours.predict(X)) @ dummies / len(X) / 0.04
    assert 1 < np.count_nonzero(ours.coef_) < 12
    for members in [0], [1, 2, 3], [4, 9], [5, 6, 7, 8], [10, 11]:
        if length := np.linalg.norm(ours.coef_[members]):
            np.testing.assert_allclose(pull[members], ours.coef_[members] / length, atol=1e-4)
        else:
            assert np.linalg.norm(pull[members]) <= 1


def test_the_grid_starts_where_the_penalised_columns_leave():
    X, y = people()[:500], outcome("count")[:500]
    options = {"l1_ratio": 0.5, "groups": "columns", "penalty_factor": {"chronic": 0}, **TIGHT}
    offset = X["age"] / 3
    search = ReuseRegressorCV("poisson", alphas=1, cv=2, **options).fit(X, y, offset=offset)
    for share, count in (1.01, 1), (0.99, 2):
        ours = ReuseRegressor("poisson", alpha=share * search.alpha_, **options)
        kept = ours.fit(X, y, offset=offset).feature_names_[ours.coef_ != 0]
        assert len({name.split("[")[0] for name in kept}) == count


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_factor": {"wage": 1}}, "penalty_factor names 'wage'"),
        ({"penalty_factor": [1, 2]}, "6 columns or of the 12 features"),
        ({"penalty_factor": {"age": -1}}, "penalty_factor"),
        ({"penalty_factor": {"age": "high"}}, "penalty_factor must hold numbers"),
        ({"positive": [0, 2]}, "positive"),
        ({"positive": "age"}, "positive"),
        ({"positive": True, "upper_bounds": -1}, "upper bound"),
        ({"groups": [["age"], ["age", "school"]]}, "overlap"),
        ({"groups": [["chronic"], [0, 2]]}, "overlap"),
        ({"groups": 3}, "groups must be"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ReuseRegressor(l1_ratio=0.5, **options).fit(people(), outcome("real"))
