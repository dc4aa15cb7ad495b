"""Data on which solvers have been known to return a wrong fit without a word."""

import numpy as np
import pytest
import torch
from reference import CRITERIA, Case, draw_targets, make_case
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import ConvergenceWarning, ReuseCatalyst, Status
from torch_reuse._fit import problem

every_loss = pytest.mark.parametrize("loss", list(CRITERIA))
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.fixture(autouse=True, params=["as small data", "as large data"])
def arithmetic(request, monkeypatch, each_solver):
    """Large float32 data starts out in float32 arithmetic; small data never does."""
    if request.param == "as large data":
        monkeypatch.setattr(problem, "_ALWAYS_PRECISE_VALUES", 0)


def assert_solved(case, model=None, most_passes=80, **options):
    model, result = case.fit(model, **options)
    assert result.converged, result
    assert case.gap(model) <= 3e-6
    assert result.objective == pytest.approx(case.objective(model), rel=1e-6, abs=1e-12)
    assert result.passes <= most_passes
    return model


@every_loss
@both_dtypes
@pytest.mark.parametrize("l2", [0, 1e-4])
def test_columns_from_a_millionth_to_a_billion(loss, dtype, l2):
    case = make_case(loss, 5000, 6, l2, dtype=dtype)
    case.X *= np.array([1e-6, 1e-3, 1, 1e3, 1e6, 1e9], dtype)
    assert_solved(case, most_passes=30)


@every_loss
@both_dtypes
@pytest.mark.parametrize("decay_bias", [False, True])
def test_years_and_timestamps(loss, dtype, decay_bias):
    case = make_case(loss, 5000, 4, 1e-6, decay_bias, dtype)
    case.X[:, 0] = np.round(2005 + 8 * case.X[:, 0])
    case.X[:, 1] = 1.7e9 + 3e6 * case.X[:, 1]
    assert_solved(case, most_passes=30)


def test_powers_of_a_year():
    rng = np.random.default_rng(0)
    year = rng.integers(1980, 2025, 6000).astype(float)
    y = np.sin((year - 1980) / 8) + 0.1 * rng.standard_normal(6000)
    assert_solved(Case(np.c_[year, year**2, year**3], y, "squared"))


@every_loss
@both_dtypes
@pytest.mark.parametrize("l2", [0, 1e-5])
def test_constant_zero_duplicated_and_collinear_columns(loss, dtype, l2):
    case = make_case(loss, 5000, 3, l2, dtype=dtype)
    X = np.round(case.X * 64) / 64  # so that the sum below is exact in either dtype
    levels = np.eye(3)[np.arange(5000) % 3]
    extra = np.full(5000, 7.0), np.zeros(5000), X[:, 0], X[:, 1] + X[:, 2], levels
    case.X = np.column_stack([X, *extra]).astype(dtype)
    model = assert_solved(case)
    assert model.weight.abs().max() < 100


@every_loss
@pytest.mark.parametrize("cache_size", [None, 5])
def test_signal_in_a_direction_of_almost_no_variance(loss, cache_size):
    rng = np.random.default_rng(0)
    shared, hidden = rng.standard_normal((2, 5000, 1))
    classes = 3 if loss == "softmax" else 1
    y = draw_targets(rng, (shared + hidden / 3) * np.linspace(1, -1, classes), loss)
    X = np.c_[shared, shared + 1e-5 * hidden, rng.standard_normal(5000)]
    assert_solved(Case(X, y, loss, classes=classes), cache_size=cache_size)


@every_loss
def test_more_columns_than_rows(loss):
    assert_solved(make_case(loss, 25, 60))


def test_more_columns_than_rows_without_a_penalty_interpolates():
    assert_solved(make_case("squared", 25, 60, l2=0))


@every_loss
def test_one_row(loss):
    case = make_case(loss, 1, 3, l2=0.1)
    assert_solved(case)


@pytest.mark.parametrize("loss", ["logistic", "softmax", "poisson"])
def test_rows_sorted_by_label(loss):
    case = make_case(loss, 6000, 5, 1e-5, decay_bias=False)
    order = np.argsort(case.y, kind="stable")
    case.X, case.y = case.X[order], case.y[order]
    assert_solved(case, most_passes=20)


@every_loss
@pytest.mark.parametrize("l2", [0, 1e-6])
def test_rare_columns_that_the_cache_misses(loss, l2):
    case = make_case(loss, 6000, 4, l2, decay_bias=False)
    rare = np.zeros((6000, 6), np.float32)
    for column in range(6):  # with every class in each, so that there is a minimum
        for label in np.unique(case.y)[:4]:
            rare[np.flatnonzero(case.y == label)[column % (case.y == label).sum()], column] = 1
    case.X = np.c_[case.X, rare]
    assert_solved(case, cache_size=100)


def test_rare_classes_that_the_cache_misses():
    case = make_case("softmax", 6000, 5, 1e-4, decay_bias=False)
    case.classes, case.y[:2], case.y[2:5] = 6, 4, 5
    assert_solved(case, cache_size=100)


@every_loss
@pytest.mark.parametrize("size", [1e3, 1e6])
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("cache_size", [100, 3000])
def test_an_outlier_in_or_out_of_the_cache(loss, size, sign, cache_size):
    case = make_case(loss, 3000, 4, 1e-6, dtype=np.float64)
    case.X[17, 0], case.y[17] = sign * size, 0
    assert_solved(case, cache_size=cache_size, most_passes=250)


@every_loss
@pytest.mark.parametrize("seed", range(3))
def test_a_cache_of_one_row(loss, seed):
    case = make_case(loss, 2000, 8, 0)
    _, result = case.fit(cache_size=1, seed=seed)
    assert result.rows_sampled == 1
    assert_solved(case, cache_size=1, seed=seed)


@both_dtypes
def test_poisson_on_a_wide_range_does_not_overflow(dtype):
    x = np.linspace(0, 4000, 5000)
    y = np.random.default_rng(0).poisson(np.exp(1 + x / 1000))
    assert (y == 0).any()
    model = assert_solved(Case(x[:, None].astype(dtype), y.astype(dtype), "poisson"))
    assert model.weight.item() == pytest.approx(1e-3, rel=0.01)


def test_targets_with_a_large_mean_do_not_loosen_tol():
    case = make_case("squared", 5000, 6, 0, dtype=np.float64)
    case.y += 1e7
    assert_solved(case, cache_size=30)


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_separable_classes_end_finite_with_a_warning(loss):
    y = np.array([0, 0, 1, 1])
    case = Case(
        np.array([[-3], [-1], [1], [3]], np.float32), y, loss, classes=1 + (loss == "softmax")
    )
    model = case.model()
    with pytest.warns(ConvergenceWarning, match="weight decay"):
        result = case.optimizer(model).solve()
    assert result.status == "separable" and not result.converged
    assert all(p.isfinite().all() for p in model.parameters())
    assert case.objective(model) < 1e-5 and result.passes < 40


def test_one_label_for_all_rows_has_no_minimum_either():
    case = make_case("logistic", 50, decay_bias=False)
    case.y[:] = 1
    assert case.fit()[1].status is Status.SEPARABLE


def test_separable_classes_with_a_tiny_penalty_have_a_minimum():
    X = np.array([[-3.0], [-1], [1], [3]])
    assert_solved(Case(X, np.array([0.0, 0, 1, 1]), "logistic", l2=1e-10))


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize("dtype", [torch.int64, torch.bool, torch.float64, torch.uint8])
def test_flat_targets_of_any_dtype_are_never_broadcast(loss, dtype):
    case = make_case("logistic")
    case.loss = loss
    data = TensorDataset(torch.from_numpy(case.X), torch.from_numpy(case.y).to(dtype))
    assert_solved(case, loader=DataLoader(data, 50))


@pytest.mark.parametrize("dtype", [torch.int32, torch.uint8, torch.float64])
def test_class_labels_in_a_column_of_any_dtype(dtype):
    case = make_case("softmax")
    data = TensorDataset(torch.from_numpy(case.X), torch.from_numpy(case.y).to(dtype)[:, None])
    assert_solved(case, loader=DataLoader(data, 50))


def assert_refused(case, message):
    model = case.model()
    before = [p.clone() for p in model.parameters()]
    with pytest.raises(ValueError, match=message):
        case.optimizer(model, case.loader(shuffle=True)).solve()
    assert all(map(torch.equal, before, model.parameters()))


@pytest.mark.parametrize(
    "loss, target",
    [("poisson", -1), ("logistic", 2), ("logistic", -1), ("softmax", 4), ("softmax", -1)]
    + [(loss, bad) for loss in ("squared", "logistic", "poisson") for bad in (np.nan, np.inf)],
)
def test_targets_out_of_range_are_refused(loss, target):
    case = make_case(loss)
    case.y[321] = target
    assert_refused(case, f"row 321 has the target {target}")


@every_loss
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_features_that_are_not_finite_are_refused(loss, value):
    case = make_case(loss)
    case.X[321, 2] = value
    assert_refused(case, f"row 321 has the feature {value}")


@pytest.mark.parametrize("loader", [DataLoader(TensorDataset(torch.ones(0, 2), torch.ones(0))), []])
def test_an_empty_loader_is_refused(loader):
    with pytest.raises(ValueError, match="empty"):
        ReuseCatalyst(nn.Linear(2, 1), loader, nn.MSELoss()).solve()


@every_loss
@pytest.mark.parametrize("size", [30, 1e6, 1e30])
def test_a_start_far_from_the_optimum(loss, size):
    case = make_case(loss, 5000, l2=1e-5)
    model = case.model()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter *= size
    assert_solved(case, model, most_passes=20)


@every_loss
def test_a_start_at_the_optimum_stays_there(loss):
    case = make_case(loss, 5000)
    model = case.model()
    with torch.no_grad():
        for parameter, best in zip(model.parameters(), case.coefficients, strict=True):
            parameter.copy_(torch.from_numpy(best))
    assert_solved(case, model, most_passes=5)
    assert case.gap(model) < 1e-11


@every_loss
def test_features_that_tell_nothing(loss):
    case = make_case(loss, 300, decay_bias=False)
    case.X[:] = 2
    model, result = case.fit()
    assert result.converged and result.passes < 30
    assert case.objective(model) == pytest.approx(case.bias_only, abs=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_a_weak_signal_under_a_penalised_softmax_bias(seed):
    X, y = np.linspace(0, 2e-4, 8)[:, None], np.array([1, 1, 1, 1, 1, 1, 0, 1])
    assert_solved(Case(X, y, "softmax", 1e-2, classes=2), cache_size=1, seed=seed, tol=1e-7)


@every_loss
@pytest.mark.parametrize("tol", [1e-18, 0])
def test_a_tolerance_beyond_float32_ends_promptly_and_says_so(loss, tol):
    case = make_case(loss, 5000, 20)
    model = case.model()
    with pytest.warns(ConvergenceWarning, match="float64"):
        result = case.optimizer(model, tol=tol).solve()
    assert result.status is Status.PRECISION_LIMIT and result.passes < 60
    assert case.gap(model) < 1e-11


@every_loss
def test_a_float64_model_reaches_a_tight_tolerance_on_float32_data(loss):
    case = make_case(loss, 5000, 20)
    model, result = case.fit(case.model(torch.float64), tol=1e-16)
    assert result.converged
    np.testing.assert_allclose(model.weight.detach(), case.coefficients[0], atol=1e-7)
