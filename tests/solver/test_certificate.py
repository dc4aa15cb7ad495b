"""``converged`` is true, ``gap_bound`` is rigorous and tight, and doubts are named."""

import numpy as np
import pytest
import torch
from awkward_tables import CRITERIA, KINDS, Table
from reference import Case, make_case
from torch import nn

from torch_reuse import ArrayDataset, ConvergenceWarning, ReuseCatalyst, losses
from torch_reuse._fit import problem
from torch_reuse._solver import tuning
from torch_reuse._solver.newton import cost as newton

pytestmark = pytest.mark.usefixtures("each_solver")


@pytest.fixture(params=["as small data", "as large data"])
def any_size(request, monkeypatch):
    """Large data starts in float32, and is certified only when something casts doubt on it."""
    if request.param == "as large data":
        monkeypatch.setattr(problem, "_ALWAYS_PRECISE_VALUES", 0)
        monkeypatch.setattr(tuning, "CHEAP_CERTIFICATE", 0)


@pytest.fixture
def too_wide(monkeypatch):
    monkeypatch.setattr(newton, "_LARGEST_BLOCK", 0)


def fit(X, y, criterion, outputs=1, bias=True, **options):
    model = nn.Linear(X.shape[1], outputs, bias, dtype=torch.float64)
    options = {"decay_bias": False, "seed": 0, **options}
    return model, ReuseCatalyst(model, ArrayDataset(X, y), criterion, **options).solve()


@pytest.mark.parametrize("kind", KINDS)
def test_awkward_tables_reach_the_optimum(kind, any_size):
    for seed, loss in enumerate(CRITERIA, 9 * KINDS.index(kind)):
        table = Table(seed, kind, loss, 400, sparse=seed % 4 == 0, l2=1e-4 * (seed % 3 == 0))
        model, result, _ = table.fit()
        gap = table.gap(model)
        assert result.converged and gap <= 2 * table.tol, (table, result)
        assert result.gap_bound is None or gap <= result.gap_bound, (table, result)


@pytest.mark.parametrize("loss", CRITERIA)
@pytest.mark.parametrize("l2, l1", [(0, 0), (1e-4, 0), (0, 1e-2)])
def test_the_bound_is_rigorous_and_tight(loss, l2, l1):
    table = Table(1, "huge_offset", loss, 400, l2=l2, l1=l1, weighted=True, tol=1e-3)
    model, result, _ = table.fit(certify=True)
    gap = table.gap(model)
    assert result.certified and gap <= result.gap_bound <= table.tol
    if (result.solver, loss) != ("in_memory", "huber"):  # it takes no second step past a kink
        assert result.gap_bound <= 2 * gap + 1e-8


def test_the_bound_counts_the_rounding_of_predictors():
    """Two classes tie at a far-out cell, so their difference there keeps few digits."""
    table = Table(1418, "far_cell", "softmax", 1000, sparse=True, tol=1e-8)
    model, result, _ = table.fit()
    assert result.certified and table.gap(model) <= result.gap_bound <= table.tol


@pytest.mark.parametrize("loss", CRITERIA)
@pytest.mark.parametrize("l2, l1", [(1e-4, 0), (0, 1e-2)])
def test_a_penalty_gives_a_bound_without_factoring(loss, l2, l1, too_wide):
    table = Table(1, "huge_offset", loss, 400, l2=l2, l1=l1, weighted=True, tol=1e-4)
    model, result, _ = table.fit(certify=True)
    assert result.certified and table.gap(model) <= result.gap_bound <= table.tol


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("label", [0, 1])
def test_one_timestamp_in_the_wrong_column(dtype, label, any_size):
    case = make_case("logistic", 8000, 5, 1e-4, decay_bias=False, dtype=dtype)
    case.X[0, 1], case.y[0] = 1.7e12, label
    rest = Case(case.X[1:], case.y[1:], "logistic", 1e-4, False)
    # The row costs nothing if its label agrees with the weight. Otherwise it pins that at zero.
    agrees = (rest.coefficients[0][0, 1] > 0) == label
    rest = Case(rest.X if agrees else np.delete(rest.X, 1, 1), rest.y, "logistic", 1e-4, False)
    result = case.fit()[1]
    assert result.converged and result.objective == pytest.approx(rest.optimum * 7999 / 8000, 1e-6)


def test_one_enormous_target_does_not_hide_the_rest():
    case = make_case("squared", 2000, 3, dtype=np.float64)
    case.y[5] = 1e3
    expected, _ = fit(case.X, case.y, nn.HuberLoss(), tol=1e-10)
    case.y[5] = 1e20
    model, result = fit(case.X, case.y, nn.HuberLoss())
    assert result.converged
    torch.testing.assert_close(model.weight, expected.weight, rtol=0, atol=1e-3)


def test_an_estimate_is_not_called_certified():
    case = make_case("logistic", 2000, decay_bias=False)
    assert case.fit()[1].certified
    result = case.fit(certify=False)[1]
    assert result.converged and not result.certified and result.gap_bound is None


@pytest.mark.parametrize(
    "model, criterion, message",
    [
        (nn.Sequential(nn.Linear(6, 2), nn.Tanh(), nn.Linear(2, 1)), nn.MSELoss(), "linear layer"),
        (nn.Linear(6, 1), losses.TweedieLoss(3), "convex"),
        (nn.Linear(6, 1), nn.MSELoss(), "weight_decay or l1"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*autograd")
def test_certify_is_refused_where_no_bound_exists(model, criterion, message, too_wide):
    case, before = make_case("logistic"), [p.clone() for p in model.parameters()]
    with pytest.raises(ValueError, match=message):
        ReuseCatalyst(model, ArrayDataset(case.X, case.y + 1), criterion, certify=True).solve()
    assert all(map(torch.equal, before, model.parameters()))


def test_collinear_columns_are_named_and_the_least_norm_returned(any_size):
    case = make_case("squared", 4000, 3, dtype=np.float64)
    X = np.c_[case.X, 1e3 * case.X[:, 1], np.eye(2)[np.arange(4000) % 2]]
    with pytest.warns(UserWarning, match=r"collinear in columns 1, 3, 4, 5 \(with the bias\)"):
        model, result = fit(X, case.y, nn.MSELoss(), tol=1e-12)
    expected = np.linalg.lstsq(X - X.mean(0), case.y - case.y.mean(), rcond=1e-12)[0]
    assert result.certified
    np.testing.assert_allclose(model.weight.detach()[0], expected, atol=1e-6)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "softmax"])
def test_quasi_separation_is_named(loss, any_size):
    case = make_case(loss, 4000, 3, 0, dtype=np.float64)
    rare = (case.y == 0) & (np.arange(4000) % 50 == 0)
    with pytest.warns(UserWarning, match="quasi-separated by column 3:"):
        _, result = fit(np.c_[case.X, rare], case.y, case.criterion(), case.classes)
    rest = Case(case.X[~rare], case.y[~rare], loss, classes=case.classes)
    assert result.certified
    assert result.objective == pytest.approx(rest.optimum * (1 - rare.mean()), abs=1e-6)


def test_a_class_of_tiny_weight_is_not_taken_for_separable():
    case = make_case("logistic", 200, dtype=np.float64)
    data = ArrayDataset(case.X, case.y, np.where(case.y == 1, 1e-7, 1))
    assert case.fit(loader=data, decay_bias=False, tol=0.1)[1].converged


def test_too_many_columns_to_check_are_said_to_be(too_wide):
    case = make_case("squared", dtype=np.float64)
    with pytest.warns(UserWarning, match="may not be unique"):
        assert not fit(case.X, case.y, nn.MSELoss())[1].certified


def test_the_limit_of_precision_names_its_columns():
    table = Table(2, "powers", "squared", double=False, tol=1e-13)
    _, result, warning = table.fit()
    assert result.status == "precision_limit" and "rounding error is in column" in warning


def test_the_limit_of_precision_names_a_far_out_row():
    case = make_case("logistic", 2000, 3)
    case.X[77, 2] = 1e12
    with pytest.warns(ConvergenceWarning, match="row 77: its feature in column 2 is 1e"):
        case.optimizer(case.model(), tol=0).solve()
