"""Penalty factors, bounds and groups, against SciPy and against their conditions of optimality."""

import io
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from reference import make_case
from scipy.optimize import lsq_linear, minimize
from torch import nn

from torch_reuse import ConvergenceWarning, ReuseCatalyst, regularization_path
from torch_reuse._fit import fit as fitting
from torch_reuse._penalties.penalty import Penalty

GROUPS = [0, 0, 1, 1, 1, 2, 3, 3]


def case_of(loss, dtype=np.float64, **options):
    case = make_case(loss, 600, 8, decay_bias=False, dtype=dtype, **options)
    case.X = case.X * np.logspace(-0.5, 0.5, 8).astype(dtype) + 1
    return case


def weights(model):
    return model.weight.detach().double().numpy()


def loss_and_gradient(case, weight, bias):
    weight, bias = (torch.tensor(part).double().requires_grad_() for part in (weight, bias))
    X, y = case.tensors()
    loss = case.criterion()(X.double() @ weight.T + bias, y if y.ndim == 1 else y.double())
    return loss.item(), *(part.numpy() for part in torch.autograd.grad(loss, (weight, bias)))


def by_scipy(case, l1, factor=1.0, lower=-np.inf, upper=np.inf):
    """L-BFGS-B on the weights' positive and negative parts."""
    shape = case.classes, 8
    size = np.prod(shape)
    lower, upper = (np.broadcast_to(bound, shape).ravel() for bound in (lower, upper))

    def objective(flat):
        plus, minus = flat[: 2 * size].reshape(2, *shape)
        value, slope, of_bias = loss_and_gradient(case, plus - minus, flat[2 * size :])
        value += (factor * (case.l2 / 2 * (plus - minus) ** 2 + l1 * (plus + minus))).sum()
        slope = slope + case.l2 * factor * (plus - minus)
        return value, np.r_[(slope + l1 * factor).ravel(), (l1 * factor - slope).ravel(), of_bias]

    least = np.r_[lower.clip(0), (-upper).clip(0), np.full(shape[0], -np.inf)]
    most = np.r_[upper.clip(0), (-lower).clip(0), np.full(shape[0], np.inf)]
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxcor": 50}
    bounds = np.c_[least, most]
    return minimize(objective, least.clip(0), jac=True, bounds=bounds, options=options).fun


@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax"])
@pytest.mark.parametrize("l1", [0, 0.01])
@pytest.mark.parametrize(
    "options",
    [
        {"penalty_factor": np.array([0, 1, 5, 0.1, 1, 1, 30, 2])},
        {"positive": True},
        {"lower_bounds": -0.1, "upper_bounds": np.r_[np.inf, np.full(7, 0.2)]},
        {"lower_bounds": np.r_[0.7, np.full(7, -np.inf)]},
    ],
    ids=["factors", "positive", "box", "away from zero"],
)
def test_factors_and_bounds_agree_with_scipy(loss, l1, options):
    case = case_of(loss, np.float32 if l1 else np.float64, l2=0.01)
    model, result = case.fit(l1=l1, **options)
    lower = 0.0 if "positive" in options else options.get("lower_bounds", -np.inf)
    upper = options.get("upper_bounds", np.inf)
    assert result.certified and ((lower <= weights(model)) & (weights(model) <= upper)).all()
    expected = by_scipy(case, l1, options.get("penalty_factor", 1.0), lower, upper)
    assert result.objective == pytest.approx(expected, abs=2e-6)


def test_non_negative_least_squares_has_exact_zeros():
    case = case_of("squared", l2=0)
    model, result = case.fit(positive=True, tol=1e-12)
    bounds = np.r_[np.zeros(8), -np.inf], np.inf
    expected = lsq_linear(np.c_[case.X, np.ones(600)], case.y, bounds, "bvls").x[:8]
    assert result.certified and (expected == 0).any()
    np.testing.assert_allclose(weights(model)[0], expected, rtol=1e-5)


@pytest.mark.parametrize("loss", ["squared", "poisson", "softmax"])
@pytest.mark.parametrize("groups", [GROUPS, [[0, 1], [2, 3, 4], [6, 7]]])
def test_the_group_lasso_is_optimal(loss, groups):
    case, l1, zeros = case_of(loss, l2=0), 0.1 if loss == "softmax" else 0.6, 0
    model, result = case.fit(l1=l1, groups=groups, tol=1e-12)
    slope = loss_and_gradient(case, weights(model), model.bias.detach().numpy())[1]
    for members in np.equal.outer(range(4), GROUPS):
        weight, norm = weights(model)[:, members], np.linalg.norm(weights(model)[:, members])
        zeros += norm == 0
        if norm:
            np.testing.assert_allclose(slope[:, members], -l1 * weight / norm, atol=1e-5)
        assert np.linalg.norm(slope[:, members]) <= l1 + 1e-5
    assert result.certified and 0 < zeros < 4


@pytest.mark.parametrize(
    "options", [{}, {"groups": GROUPS}, {"positive": True}, {"penalty_factor": [0] + [1] * 7}]
)
def test_a_path_s_own_grid_starts_where_the_weights_vanish(options):
    case = case_of("logistic")
    grid = {"l1s": "auto", "grid_size": 3, "grid_ratio": 0.98}
    arguments = case.model(), case.dataset(), case.criterion()
    path = regularization_path(*arguments, decay_bias=False, tol=1e-9, seed=0, **grid, **options)
    penalised = np.array(options.get("penalty_factor", [1] * 8)) > 0
    assert path.converged and path.l1s[2] == pytest.approx(0.98 * path.l1s[0])
    assert [bool(fit["weight"][0, penalised].any()) for fit in path.parameters] == [0, 1, 1]


def test_a_path_logs_its_scores_against_the_penalty():
    class Writer(list):
        def add_scalar(self, *entry):
            self.append(entry)

        def flush(self):
            pass

    case, writer = case_of("logistic"), Writer()
    arguments = case.model(), case.dataset(), case.criterion(), [1e-3, 1e-1]
    path = regularization_path(*arguments, validation=case.dataset(), writer=writer)
    logged = [entry[1:] for entry in writer if entry[0] == "torch_reuse/path/score"]
    assert logged == [(path.scores[1], 100), (path.scores[0], 300)]


def test_a_checkpoint_keeps_the_options():
    case, options = case_of("logistic"), {"l1": 0.01, "lower_bounds": np.full(8, -0.1)}
    model, file = case.model(), io.BytesIO()
    optimizer = case.optimizer(model, **options)
    with pytest.warns(ConvergenceWarning):
        optimizer.solve(3)
    torch.save(optimizer.state_dict(), file)
    second = case.optimizer(model)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert second.solve().passes == case.fit(**options)[1].passes and model.weight.min() == -0.1


@pytest.mark.parametrize(
    "options, message",
    [
        ({"penalty_factor": [1, 2]}, "8 columns"),
        ({"penalty_factor": -1}, "at least 0"),
        ({"lower_bounds": 1, "upper_bounds": 0}, "above its upper bound"),
        ({"upper_bounds": np.nan}, "use infinity"),
        ({"groups": [[0, 1], [1, 2]]}, "at most once"),
        ({"groups": GROUPS, "positive": True}, "cannot be combined"),
    ],
)
def test_bad_options_are_named(options, message):
    case = case_of("squared")
    model = case.model()
    with pytest.raises(ValueError, match=message):
        case.optimizer(model, l1=0.01, **options).solve()
    assert torch.equal(model.weight, case.model().weight)


@dataclass(frozen=True)
class Asymmetric(Penalty):
    """A penalty from outside the package: only negative values cost anything."""

    def term(self, point):
        return -0.05 * float(point.clamp(max=0).sum())

    def prox(self, point, size):
        return point - point.clamp(-0.05 * size, 0)

    def least_subgradient(self, point, gradient):
        at_zero = gradient - gradient.clamp(0, 0.05)
        return torch.where(point == 0, at_zero, gradient.where(point > 0, gradient - 0.05))


def test_a_new_penalty_is_one_class(monkeypatch):
    monkeypatch.setattr(fitting, "as_penalty", lambda _, of: Asymmetric(of.zeros(of.size) + 0.01))
    case = make_case("squared", 600, 8, dtype=np.float64)
    model = nn.Linear(8, 1, bias=False, dtype=torch.float64)
    assert ReuseCatalyst(model, case.dataset(), nn.MSELoss(), tol=1e-12).solve().certified
    w = weights(model)[0]
    slope = 2 * case.X.T @ (case.X @ w - case.y) / 600 + 0.01 * w
    assert (w < 0).any() and (w > 0).any() and (slope > -1e-5).all() and (slope < 0.05001).all()
    np.testing.assert_allclose(slope[w != 0], 0.05 * (w < 0)[w != 0], atol=1e-5)
