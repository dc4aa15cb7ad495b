"""``ReuseCatalyst.paper`` as a user meets it."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from reference import make_case
from scipy import sparse
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import (
    ArrayDataset,
    Batch,
    ConvergenceWarning,
    GridNoise,
    ReuseCatalyst,
    UniformNoise,
    losses,
)
from torch_reuse._solver import tuning
from torch_reuse._solver.paper import epochs, single_row

SAMPLINGS = ["uniform", "smoothness", "sqrt_smoothness"]
MODES = ["standard", "noisy", "reuse"]


def small(loss="logistic", dtype=np.float64):
    return make_case(loss, rows=300, width=4, l2=0.02, dtype=dtype)


def paper(case, model, data=None, criterion=None, **options):
    options = {"weight_decay": case.l2, "prox": 0.3, "seed": 0, **options}
    data = case.dataset() if data is None else data
    return ReuseCatalyst.paper(model, data, criterion or case.criterion(), **options)


def unfinished(optimizer, passes):
    with pytest.warns(ConvergenceWarning):
        result = optimizer.solve(max_passes=passes)
    assert not result.converged and not optimizer.converged
    return result


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def assert_certified(case, model, result, tol=1e-6):
    assert result.converged and case.gap(model) <= result.gap_bound <= tol
    assert result.objective == pytest.approx(case.objective(model), rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "softmax"])
def test_reaches_the_optimum(loss, dtype):
    case = small(loss, dtype)
    model, smoothness = case.model(), float(case.y.max()) if loss == "poisson" else None
    assert_certified(case, model, paper(case, model, smoothness=smoothness).solve())


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("mode", MODES)
def test_every_mode_and_sampling(mode, sampling):
    case = small()
    model = case.model()
    result = paper(case, model, prox=None, cache_size=60, mode=mode, sampling=sampling).solve()
    assert_certified(case, model, result)
    assert (result.rows_sampled <= 60) == (mode == "reuse")


def test_noise_is_on_unless_the_mode_is_standard():
    case = small()

    def history(**options):
        return [p.gradient_norm for p in paper(case, case.model(), **options).solve().history]

    assert history(mode="standard") == history(mode="standard", noise=UniformNoise(1.0))
    assert history() != history(noise=UniformNoise(0.0))
    assert history(noise=GridNoise(1e-8, 5))[:2] == history()[:2]


class LogCosh(losses.PointwiseLoss):
    def loss(self, predictor, target):
        return (predictor - target).cosh().log()


CLASS_WEIGHTS = torch.tensor([1.0, 2.0, 0.5, 1.5], dtype=torch.float64)
CRITERIA = {
    "huber": ("squared", nn.HuberLoss(delta=0.7), None),
    "sum": ("squared", nn.MSELoss(reduction="sum"), None),
    "hinge": ("logistic", losses.SquaredHingeLoss(), None),
    "pos_weight": ("logistic", nn.BCEWithLogitsLoss(pos_weight=CLASS_WEIGHTS[1:2]), None),
    "gamma": ("poisson", losses.GammaLoss(), 8.0),
    "tweedie": ("poisson", losses.TweedieLoss(1.5), 8.0),
    "negative_binomial": ("poisson", losses.NegativeBinomialLoss(0.5), 8.0),
    "softmax": (
        "softmax",
        nn.CrossEntropyLoss(CLASS_WEIGHTS, ignore_index=2, label_smoothing=0.1),
        None,
    ),
}


def gradient_norm(model, X, y, criterion, decay):
    model.zero_grad()
    criterion(model(X), y).backward()
    return float(
        torch.cat([(p.grad + decay * p.data).flatten() for p in model.parameters()]).norm()
    )


@pytest.mark.parametrize("name", CRITERIA)
def test_other_losses_reach_a_stationary_point(name):
    loss, criterion, smoothness = CRITERIA[name]
    case, scale = small(loss), 300 if name == "sum" else 1
    case = replace(case, y=case.y + (name == "gamma"), l2=scale * case.l2)
    model = case.model()
    paper(case, model, None, criterion, prox=0.3 * scale, smoothness=smoothness, tol=1e-10).solve()
    assert gradient_norm(model, *case.tensors(), criterion, case.l2) < 1e-5 * scale


def weighted(batch):
    return Batch(*batch)


@pytest.mark.parametrize(("bias", "l1"), [(True, 0.0), (False, 0.0), (True, 0.05)])
@pytest.mark.parametrize("name", ["huber", "pos_weight", "tweedie", "softmax"])
def test_compiled_steps_match_plain_steps(name, bias, l1, monkeypatch):
    loss, criterion, smoothness = CRITERIA[name]
    case, ends = small(loss), []
    data = TensorDataset(*case.tensors(), torch.linspace(0.5, 2, 300), torch.linspace(-1, 0, 300))
    options = {"cache_size": 8, "sampling": "smoothness", "smoothness": smoothness}
    options |= {"batch_size": 1, "l1": l1, "decay_bias": not l1}
    for only in (single_row.compiled_epoch, lambda *_: None):
        monkeypatch.setattr(epochs, "compiled_epoch", only)
        model = case.model()
        model.bias = model.bias if bias else None
        start = flat(model)
        unfinished(paper(case, model, data, criterion, unpack=weighted, **options), 4)
        ends.append(flat(model) - start)
    assert ends[0].norm() > 1e-3
    torch.testing.assert_close(*ends, rtol=0, atol=1e-12)


def test_sparse_rows_take_the_same_steps_compiled_or_not(monkeypatch):
    case, ends = small(), []
    X = case.X * (abs(case.X) > 1)
    for rows, limit in ((X, 0), (sparse.csr_matrix(X), 10**6), (sparse.csr_matrix(X), 0)):
        monkeypatch.setattr(tuning, "MOST_EXPANDED_VALUES", limit)
        model, data = case.model(), ArrayDataset(rows, case.y[:, None])
        unfinished(paper(case, model, data, cache_size=8, batch_size=1), 4)
        ends.append(flat(model))
    torch.testing.assert_close(ends[1:], [ends[0]] * 2, rtol=0, atol=1e-12)


def test_several_outputs_on_a_frozen_body():
    X, y = small("squared").tensors()
    targets, head = torch.cat([y, X[:, :1] - y], 1), replace(small(), classes=2).model()
    model = nn.Sequential(nn.Tanh(), head)
    result = paper(small(), model, TensorDataset(X, targets), nn.MSELoss(), tol=1e-10).solve()
    assert result.gap_bound <= 1e-10
    assert gradient_norm(model, X, targets, nn.MSELoss(), small().l2) < 1e-5


def test_a_users_loss_takes_plain_steps():
    case = replace(small("squared"), l2=1.0)
    model = case.model()
    paper(case, model, None, LogCosh(), prox=3.0, smoothness=1.0).solve()
    assert gradient_norm(model, *case.tensors(), LogCosh(), case.l2) < 1e-3


def test_a_network_gets_no_gap_bound():
    case = replace(small("squared"), l2=2.0)
    model = nn.Sequential(case.model(), nn.Tanh())
    result = paper(case, model, prox=None, cache_size=30, tol=1e-3).solve()
    assert result.gap_bound is None
    assert gradient_norm(model, *case.tensors(), nn.MSELoss(), case.l2) < 0.05


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_row_weights_act_as_repeats(sampling):
    case = small()
    repeats = np.random.default_rng(0).integers(4, size=300)
    model, data = case.model(), TensorDataset(*case.tensors(), torch.from_numpy(repeats).double())
    result = paper(case, model, data, unpack=weighted, sampling=sampling).solve()
    repeated = replace(case, X=case.X.repeat(repeats, 0), y=case.y.repeat(repeats))
    assert_certified(repeated, model, result)


@pytest.mark.parametrize("mode", ["reuse", "noisy"])
def test_data_without_random_access(mode):
    case = small()
    model = case.model()
    assert_certified(case, model, paper(case, model, list(case.loader()), mode=mode).solve())


@pytest.mark.parametrize("mode", ["reuse", "noisy"])
def test_an_ordinary_loop(mode):
    case = small()
    model, criterion = case.model(), case.criterion()
    loader = DataLoader(case.dataset(), 128, shuffle=True, generator=torch.Generator())
    optimizer = paper(case, model, loader, criterion, mode=mode)
    for _ in range(200):
        for x, y in loader:
            optimizer.zero_grad()
            criterion(model(x), y).backward()
            optimizer.step()
        if optimizer.converged:
            break
    assert_certified(case, model, optimizer.result)


@pytest.mark.parametrize("passes", [4, 5])  # between two sub-problems, and within one
@pytest.mark.parametrize(("mode", "sampling"), [("reuse", "uniform"), ("noisy", "smoothness")])
def test_a_checkpoint_resumes_exactly(mode, sampling, passes):
    case, options = small(), {"mode": mode, "sampling": sampling}
    model, resumed, file = case.model(), case.model(seed=1), io.BytesIO()
    optimizer = paper(case, model, **options)
    unfinished(optimizer, passes)
    torch.save((model.state_dict(), optimizer.state_dict()), file)
    file.seek(0)
    second = paper(case, resumed, seed=1, **options)
    for target, state in zip((resumed, second), torch.load(file, weights_only=True), strict=True):
        target.load_state_dict(state)
    assert second.solve().rows_sampled == optimizer.solve().rows_sampled
    assert torch.equal(flat(model), flat(resumed))


@pytest.mark.parametrize(
    ("loss", "dtype", "options", "status"),
    [
        ("logistic", np.float32, {"tol": 1e-20}, "precision_limit"),
        ("logistic", np.float64, {"tol": 0}, "precision_limit"),
        ("logistic", np.float64, {"noise": UniformNoise(0.1)}, "stalled"),
        ("squared", np.float64, {"smoothness": 0.01}, "stalled"),
        ("poisson", np.float32, {"smoothness": 0.01}, "stalled"),
    ],
)
def test_failure_is_reported_and_keeps_the_best_point(loss, dtype, options, status):
    case = small(loss, dtype)
    model = case.model()
    result = unfinished(paper(case, model, **options), 2000)
    assert result.status == status
    assert result.objective == pytest.approx(case.objective(model), rel=1e-6)
    assert case.objective(model) <= case.objective(case.model())


def test_a_start_that_overflows_is_not_converged():
    case = small("poisson")
    model = case.model()
    nn.init.constant_(model.bias, 1000)
    assert unfinished(paper(case, model, smoothness=10.0), 50).status == "stalled"


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        ("logistic", {"weight_decay": 0}, "weight_decay must be"),
        ("logistic", {"prox": 1e-3}, "at least weight_decay"),
        ("logistic", {"smoothness": -1}, "smoothness must be"),
        ("logistic", {"batch_size": 0}, "batch_size must be"),
        ("logistic", {"batch_size": 2.5}, "batch_size must be"),
        ("logistic", {"inner_steps": 3}, "fixes inner_steps"),
        ("logistic", {"weight_decay": 1e-9, "prox": 1e-9}, "Raise prox"),
        ("logistic", {"cache_size": 10**9}, "length of the index sequence"),
        ("logistic", {"cache_size": 1}, "length of the index sequence"),
    ],
)
def test_bad_input_is_named(loss, options, message):
    case = small(loss)
    with pytest.raises((TypeError, ValueError), match=message):
        paper(case, case.model(), **options).solve()
