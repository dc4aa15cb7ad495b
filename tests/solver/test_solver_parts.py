"""Each form of the metric, each inner solver and the autograd path reach the same optimum."""

import numpy as np
import pytest
import torch
from reference import CRITERIA, Case, draw_targets, make_case
from scipy.optimize import minimize
from torch import nn
from torch.utils.data import TensorDataset

from torch_reuse import ReuseCatalyst
from torch_reuse._solver import tuning
from torch_reuse._solver.choice import Solvers
from torch_reuse._solver.metric import forms, proximal
from torch_reuse._solver.steps import line_search
from torch_reuse._solver.steps.lbfgs import with_pair

pytestmark = pytest.mark.usefixtures("app")
every_loss = pytest.mark.parametrize("loss", list(CRITERIA))


def last_curvature(optimizer):
    fit = optimizer._fit
    return fit.solver.metric.curvature(fit.state, fit.solver.view(fit.state, *fit.loop.current))


def correlated_case(loss, rows=4000, width=20, **options):
    case = make_case(loss, rows, width, **options)
    mixing = np.linalg.qr(np.random.default_rng(1).standard_normal((width, width)))[0]
    case.X = (case.X * np.logspace(0, -1.5, width) @ mixing + 1).astype(case.X.dtype)
    return case


@every_loss
@pytest.mark.parametrize("form", forms.FORMS)
@pytest.mark.parametrize("decay_bias", [False, True])
def test_every_form_of_metric(monkeypatch, loss, form, decay_bias):
    monkeypatch.setattr(proximal, "best_form", lambda *_: (form, 1.0))
    monkeypatch.setattr(tuning, "LOW_RANK", 6)
    case = correlated_case(loss, l2=1e-5, decay_bias=decay_bias)
    model, result = case.fit()
    assert result.converged and case.gap(model) < 2e-6
    assert result.passes <= (20 if form in (forms.BlockPerOutput, forms.SharedBlock) else 70)


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
@pytest.mark.parametrize("form", forms.FORMS)
@pytest.mark.parametrize("bias", ["free", "decayed", "absent"])
def test_solve_inverts_multiply(monkeypatch, loss, form, bias):
    monkeypatch.setattr(proximal, "best_form", lambda *_: (form, 1.0))
    case = correlated_case(loss, 300, 5, decay_bias=bias == "decayed", dtype=np.float64)
    model = nn.Linear(5, case.classes, bias != "absent", dtype=torch.float64)
    optimizer = case.optimizer(model, certify=False)  # or Newton's method would end the fit
    optimizer.solve()
    solver, metric = optimizer._fit.solver, last_curvature(optimizer).metric(1e-3)
    metric = getattr(metric, "_inner", metric)
    vector = torch.linspace(-1, 2, solver.objective.size, dtype=torch.float64)
    torch.testing.assert_close(metric.solve(metric.multiply(vector)), vector)


@pytest.mark.parametrize("rows, width, outputs", [(64, 30_000, 1), (64, 1500, 400)])
def test_a_metric_too_large_for_its_budget_is_replaced(rows, width, outputs, monkeypatch):
    monkeypatch.setattr(Solvers, "_by_passes", Solvers._app)  # all the outputs as one problem
    generator = torch.Generator().manual_seed(0)
    x, y = (
        torch.randn(rows, width, generator=generator),
        torch.rand(rows, outputs, generator=generator),
    )
    optimizer = ReuseCatalyst(
        nn.Linear(width, outputs), TensorDataset(x, y), nn.BCEWithLogitsLoss(), weight_decay=1e-2
    )
    assert optimizer.solve().converged
    assert isinstance(last_curvature(optimizer), forms.SharedBlock | forms.SharedLowRank)


def test_pairs_match_the_dense_bfgs_formula():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((30, 30))
    hessian, steps = root @ root.T + np.eye(30), rng.standard_normal((25, 30))
    pairs, model = None, 2 * np.eye(30)
    for step in steps:
        pairs = with_pair(pairs, torch.from_numpy(step), torch.from_numpy(hessian @ step))
    for step in steps[-20:]:
        change, pushed = hessian @ step, model @ step
        model += np.outer(change, change) / (change @ step) - np.outer(pushed, pushed) / (
            pushed @ step
        )
    vector = torch.from_numpy(rng.standard_normal(30))
    np.testing.assert_allclose(pairs.corrected(lambda v: 2 * v)(vector), model @ vector.numpy())
    np.testing.assert_allclose(model @ pairs.solve(vector, lambda v: v / 2).numpy(), vector)


@every_loss
@pytest.mark.parametrize(
    "options",
    [{"acceleration": "momentum"}, {"inner_steps": 1}, {"inner_steps": 6}],
    ids=lambda options: str(*options.items()),
)
def test_other_accelerations_and_inner_lengths(loss, options):
    case = correlated_case(loss, l2=1e-5)
    model, result = case.fit(**options)
    assert result.converged and case.gap(model) < 2e-6 and result.passes <= 50


def test_a_bad_inner_solver_costs_passes_and_nothing_else(monkeypatch):
    case = correlated_case("poisson")
    usual = case.fit()[1]
    monkeypatch.setattr(line_search, "on_cache", lambda *_: 30.0)
    model, result = case.fit()
    assert result.converged and case.gap(model) < 2e-6 and result.passes > usual.passes
    values = [progress.objective for progress in result.history]
    assert all(later <= earlier + 1e-12 for earlier, later in zip(values, values[1:], strict=False))


class Affine(nn.Module):
    """A linear model that the tuned path cannot recognise."""

    def __init__(self, layer):
        super().__init__()
        self.weight, self.bias = layer.weight, layer.bias

    def forward(self, x):
        return x @ (1 * self.weight).T + self.bias


@every_loss
@pytest.mark.parametrize("width", [8, 140])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_autograd_reaches_the_same_optimum(loss, width, dtype):
    if (loss, width) == ("softmax", 140):
        width = 40
    case = correlated_case(loss, 3000, width, l2=1e-4, dtype=dtype)
    case.X *= np.logspace(-1, 1, width).astype(dtype)
    model, result = case.fit(Affine(case.model()), case.loader(1000))
    assert result.converged and case.gap(model) < 3e-6 and result.passes <= 60
    assert result.gap_bound is None


@pytest.mark.parametrize("hidden_head", [False, True])
def test_a_linear_head_on_a_frozen_backbone(hidden_head):
    rng = np.random.default_rng(0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        backbone = nn.Sequential(nn.Conv2d(1, 3, 3), nn.ReLU(), nn.Flatten()).requires_grad_(False)
        images = torch.randn(1500, 1, 4, 4)
    X = backbone(images).numpy()
    y = draw_targets(rng, X @ rng.standard_normal((12, 3)), "softmax")
    case, frozen = Case(X, y, "softmax", 1e-4, classes=3), backbone[0].weight.clone()
    head = Affine(case.model()) if hidden_head else case.model()
    _, result = case.fit(nn.Sequential(backbone, head), TensorDataset(images, torch.from_numpy(y)))
    assert result.converged and case.gap(head) < 2e-6 and result.passes <= 20
    assert torch.equal(backbone[0].weight, frozen)


def test_small_batches_of_a_stream_that_refills_one_buffer_are_joined_intact():
    case = make_case("logistic", 1000)
    x, y = case.tensors()

    class Refilling:
        def __iter__(self):
            buffers = torch.empty(10, 6), torch.empty(10, 1)
            for pieces in zip(x.split(10), y.split(10), strict=True):
                yield [buffer.copy_(piece) for buffer, piece in zip(buffers, pieces, strict=True)]

    model, result = case.fit(loader=Refilling())
    assert result.converged and case.gap(model) < 2e-6


def test_flatten_and_no_bias():
    case = make_case("squared", 3000, 6, 1e-2, dtype=np.float64)
    x, y = case.tensors()
    model = nn.Sequential(nn.Flatten(), nn.Linear(6, 1, bias=False, dtype=torch.float64))
    assert case.fit(model, TensorDataset(x.view(-1, 2, 3), y), tol=1e-14)[1].converged
    expected = np.linalg.solve(
        2 * case.X.T @ case.X / 3000 + 1e-2 * np.eye(6), 2 * case.X.T @ case.y / 3000
    )
    np.testing.assert_allclose(model[1].weight.detach()[0], expected, atol=1e-6)


def test_a_small_network_ends_at_a_local_minimum():
    case = make_case("squared", 400, 3, dtype=np.float64)
    x, y = case.tensors()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    _, result = case.fit(model, case.loader(400), weight_decay=1e-2, tol=1e-9)
    assert result.converged

    def value_and_gradient(flat):
        nn.utils.vector_to_parameters(torch.tensor(flat), model.parameters())
        loss = (model(x) - y).square().mean() + 1e-2 / 2 * sum(
            p.square().sum() for p in model.parameters()
        )
        gradient = torch.autograd.grad(loss, list(model.parameters()))
        return loss.item(), nn.utils.parameters_to_vector(gradient).numpy()

    start = nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
    polished = minimize(value_and_gradient, start, jac=True, method="BFGS", options={"gtol": 1e-9})
    assert result.objective == pytest.approx(polished.fun, abs=1e-6)
