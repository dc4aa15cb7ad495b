"""Each output of a separable problem meets ``tol`` on its own scale, under every solver."""

import multiprocessing
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from many_tools import label_gaps, labelled, optimizer_for, parameters
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import ArrayDataset, ConvergenceWarning, ReuseCatalyst
from torch_reuse._fit import problem
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.streamed import Streamed
from torch_reuse.estimators import ReuseClassifier, ReuseRegressor

# The key of the solver that runs, with a number of outputs and the options that lead to it.
SOLVERS = {
    "in_memory": (12, {}),
    "batched_app": (12, {"cache_size": 150}),
    "each_output": (3, {"cache_size": 150}),
}
every_solver = pytest.mark.parametrize("key", SOLVERS)


@pytest.fixture
def patient(monkeypatch):
    """A batch of outputs goes on however slow it is."""
    monkeypatch.setattr(tuning, "STREAMED_STEPS", (np.inf, np.inf))


@pytest.fixture
def as_large_data(monkeypatch):
    """In float32, and without the whole Hessian."""
    monkeypatch.setattr(problem, "_ALWAYS_PRECISE_VALUES", 0)
    monkeypatch.setattr(tuning, "CHEAP_HESSIAN", 0)


def solved(key, alpha=1e-3, weight=None, device="cpu", **options):
    outputs, own = SOLVERS[key]
    X, Y = labelled(outputs)
    model, optimizer = optimizer_for(X, Y, alpha, weight, device, **own, **options)
    result = optimizer.solve()
    assert result.converged and optimizer._fit.solver.key == key
    assert label_gaps(X, Y, alpha, *parameters(model), weight).max() <= 1e-6
    return result


@every_solver
def test_a_rare_label_is_as_exact_as_a_common_one(key, as_large_data):
    assert solved(key).solver == ("in_memory" if key == "in_memory" else "app")


@every_solver
def test_a_penalty_and_weights_for_each_output(key, patient):
    outputs = SOLVERS[key][0]
    weight = np.random.default_rng(1).integers(0, 4, (600, outputs)) * np.geomspace(
        1e-3, 1e3, outputs
    )
    assert solved(key, np.geomspace(1e-1, 1e-4, outputs), weight).engine == "closed_form"


@every_solver
def test_on_a_device(key, cuda):
    solved(key, device=cuda)


@pytest.mark.parametrize("key", ["in_memory", "each_output"])
def test_every_output_is_certified_on_request(key, as_large_data):
    result = solved(key, certify=True)
    assert result.certified and result.gap_bound <= 1e-6


def test_sparse_rows():
    X, Y = labelled()
    X[np.abs(X - 2) < X.std(0)] = 0
    model, optimizer = optimizer_for(sp.csr_array(X), Y, 1e-3)
    assert optimizer.solve().converged and optimizer._fit.solver.key == "batched_app"
    assert label_gaps(X, Y, 1e-3, *parameters(model)).max() <= 1e-6


def test_a_few_huge_columns_as_in_a_language_model(as_large_data):
    X, Y = labelled(width=40)
    X[:, :3] = 300 * X[:, :3] + 5000
    X[::50, 1] *= 20
    model, optimizer = optimizer_for(X, Y, 1e-2)
    assert optimizer.solve().converged
    assert label_gaps(X, Y, 1e-2, *parameters(model)).max() <= 1e-6


@every_solver
def test_outputs_with_nothing_to_learn_are_named_and_hold_up_no_other(key):
    outputs, options = SOLVERS[key]
    X, Y = labelled(outputs + 2)
    weight = np.ones_like(Y)
    Y[:, 0], weight[:, 1] = 1, 0
    model, optimizer = optimizer_for(X, Y, 1e-3, weight, **options)
    with pytest.warns(UserWarning, match="Output 0 has the same label.*Output 1 has weight 0"):
        result = optimizer.solve()
    weights, biases = parameters(model)
    assert result.converged and not weights[:2].any() and biases[0] > 20 and biases[1] == 0
    assert label_gaps(X, Y[:, 2:], 1e-3, weights[2:], biases[2:]).max() <= 1e-6
    assert result.passes <= 1.3 * optimizer_for(X, Y[:, 2:], 1e-3, **options)[1].solve().passes


@every_solver
def test_the_result_names_the_outputs_that_fell_short(key):
    outputs, options = SOLVERS[key]
    X, Y = labelled(outputs)
    alphas = np.r_[np.full(outputs - 1, 1e3), 1e-5]
    passes = optimizer_for(X, Y, alphas, **options)[1].solve().passes
    with pytest.warns(ConvergenceWarning, match=f"output {outputs - 1} fell short"):
        result = optimizer_for(X, Y, alphas, **options)[1].solve(passes - 1)
    assert result.unconverged_outputs == (outputs - 1,) and result.status == "max_passes"


def test_finished_outputs_leave_the_passes(patient):
    X, Y = labelled()
    optimizer, asked = optimizer_for(X, Y, np.geomspace(1e3, 1e-4, 12), cache_size=150)[1], []
    fit = optimizer._fit
    fit.observers.append(lambda _: asked.append(len(fit.request.parts[0].outputs)))
    assert optimizer.solve().converged
    assert asked[0] == 12 and asked[-1] <= 3 and asked == sorted(asked, reverse=True)


def test_an_output_that_gets_stuck_goes_on_alone(as_large_data):
    X, Y = labelled()
    X[7, 0] = 1e9
    model, optimizer = optimizer_for(X.astype(float), Y, 1e-3)
    model.double()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peer's, of the conditioning
        assert optimizer.solve().converged
        assert label_gaps(X, Y, 1e-3, *parameters(model)).max() <= 1e-6


@every_solver
@pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
def test_a_checkpoint_goes_on_as_the_fit_would_have(key, tmp_path):
    outputs, options = SOLVERS[key]
    X, Y = labelled(outputs)
    weight = 1 + (np.arange(Y.size) % 5).reshape(Y.shape).astype(np.float32)
    (model, first), (twin, second) = (optimizer_for(X, Y, 1e-3, weight, **options) for _ in "ab")
    first.solve(5)
    torch.save((model.state_dict(), first.state_dict()), tmp_path / "saved.pt")
    for part, state in zip((twin, second), torch.load(tmp_path / "saved.pt"), strict=True):
        part.load_state_dict(state)
    ends = first.solve(), second.solve()
    assert ends[1].converged and ends[1].passes == ends[0].passes
    assert torch.allclose(twin.weight, model.weight, atol=1e-6)


@pytest.mark.parametrize("outputs", [3, 12])
def test_in_the_ordinary_loop(outputs):
    X, Y = labelled(outputs)
    loader = DataLoader(TensorDataset(torch.tensor(X), torch.tensor(Y)), 300)
    model, optimizer = optimizer_for(X, Y, 1e-3, loader=loader)
    for _ in range(60):
        for x, y in loader:
            optimizer.zero_grad()
            nn.functional.binary_cross_entropy_with_logits(model(x), y).backward()
            optimizer.step()
        if optimizer.converged:
            break
    assert optimizer.converged and optimizer.result.solver == "app"
    assert label_gaps(X, Y, 1e-3, *parameters(model)).max() <= 1e-6


def _rank(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    rows = slice(250) if rank else slice(250, None)
    for outputs in (3, 12):
        X, Y = labelled(outputs)
        model, optimizer = optimizer_for(X[rows], Y[rows], 1e-3, (1 + Y)[rows], cache_size=150)
        torch.save((optimizer.solve(), parameters(model)), f"{folder}/{outputs}-{rank}.pt")
    dist.barrier()


@pytest.mark.skipif(not dist.is_available(), reason="needs torch.distributed")
def test_on_two_ranks(tmp_path):
    context = multiprocessing.get_context("forkserver")
    ranks = [context.Process(target=_rank, args=(rank, tmp_path)) for rank in range(2)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(200)
        process.kill()
    for outputs in (3, 12):
        X, Y = labelled(outputs)
        for rank in range(2):
            result, found = torch.load(tmp_path / f"{outputs}-{rank}.pt", weights_only=False)
            assert result.converged and label_gaps(X, Y, 1e-3, *found, 1 + Y).max() <= 1e-6


@pytest.mark.parametrize("options", [{}, {"cache_size": 150}])
def test_the_lasso_on_targets_of_unlike_size(options):
    X, rng = labelled(dtype=float)[0], np.random.default_rng(0)
    sizes = np.array([1e-3, 1, 1e3])
    Y = (X[:, :3] + rng.standard_normal((600, 3))) * sizes
    model = ReuseRegressor(alpha=0.05 * sizes, l1_ratio=1, tol=1e-10, **options).fit(X, Y)
    for w, y, size in zip(model.coef_, Y.T, sizes, strict=True):
        expected = ElasticNet(0.05 * size, l1_ratio=1, tol=1e-13, max_iter=10**5).fit(X, y).coef_
        np.testing.assert_allclose(w / size, expected / size, atol=1e-4)


@pytest.mark.parametrize("width", [30, 200])
@pytest.mark.parametrize("alpha", [0.1, np.geomspace(1e-2, 10, 80)], ids=["one", "each"])
@pytest.mark.parametrize("intercept", [True, False])
def test_one_factorisation_serves_every_target(width, alpha, intercept, as_large_data):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, width), np.float32) + 1
    Y = (X[:, :5] @ rng.standard_normal((5, 80)) + rng.standard_normal((100, 80))) * np.geomspace(
        1e-3, 1e3, 80
    )
    weight, factors = 1 + rng.random(100), np.geomspace(0.25, 4, width)
    model = ReuseRegressor(alpha=alpha, penalty_factor=factors, fit_intercept=intercept)
    model.fit(X, Y, weight)
    peer = Ridge(alpha * weight.sum(), fit_intercept=intercept).fit(X / factors**0.5, Y, weight)
    assert (model.solver_, model.n_iter_) == ("ridge", 1)
    errors = np.abs(model.predict(X) - peer.predict(X / factors**0.5)).max(0)
    assert (errors < 1e-3 * Y.std(0)).all()


def test_a_ridge_that_float32_cannot_resolve_is_solved_in_float64(as_large_data):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((200, 1)) + 1e-3 * rng.standard_normal((200, 20))).astype(np.float32)
    Y = 1e3 * (X[:, :4] - X[:, 4:8]) + rng.standard_normal((200, 4))
    model = ReuseRegressor(alpha=1e-9).fit(X, Y)
    expected = Ridge(200e-9).fit(X.astype(float), Y).predict(X.astype(float))
    assert model.certified_ and np.abs(model.predict(X) - expected).max() < 1e-3


def test_balanced_weights_balance_each_label():
    X, Y = labelled(3, dtype=float)
    known = np.random.default_rng(0).random(Y.shape) < 0.7
    model = ReuseClassifier(alpha=1e-2, class_weight="balanced", tol=1e-12).fit(X, Y, known)
    for w, y, rows in zip(model.coef_, Y.T, known.T, strict=True):
        options = {"class_weight": "balanced", "solver": "newton-cholesky", "tol": 1e-10}
        peer = LogisticRegression(C=100 / rows.sum(), **options).fit(X[rows], y[rows])
        np.testing.assert_allclose(w, peer.coef_[0], atol=1e-5)


def test_wrong_shapes_are_told_the_right_one():
    X, Y = labelled(3)
    with pytest.raises(ValueError, match=r"alpha must be.*\(3,\); got shape \(2,\)"):
        ReuseClassifier(alpha=[1, 2]).fit(X, Y)
    with pytest.raises(ValueError, match=r"\(600,\) or \(600, 3\); got \(600, 2\)"):
        ReuseClassifier().fit(X, Y, Y[:, :2] + 1)
    with pytest.raises(ValueError, match=r"weight_decay must be.*\(3,\); got shape \(2,\)"):
        optimizer_for(X, Y, [1, 2])[1].solve()
    with pytest.raises(ValueError, match=r"\(64,\) or \(64, 3\)"):
        optimizer_for(X, Y, 1, Y[:, :2])[1].solve()
    classes = ArrayDataset(X, Y.argmax(1))
    with pytest.raises(ValueError, match="treats each output alone"):
        ReuseCatalyst(nn.Linear(10, 3), classes, nn.CrossEntropyLoss(), l1=[1, 2, 3]).solve()


def test_outputs_that_are_slow_together_get_a_solver_each(monkeypatch):
    monkeypatch.setattr(Streamed, "_rank", lambda *_: 0)  # a diagonal, as on wide data
    X, Y = labelled(rows=2000, width=20)
    X = X @ np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0].astype(X.dtype)
    model, optimizer = optimizer_for(X, Y, 1e-5, cache_size=500)
    assert optimizer.solve(80).converged
    assert label_gaps(X, Y, 1e-5, *parameters(model)).max() < 1e-6
