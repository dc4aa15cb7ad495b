"""Every loss, penalty and storage gives on CUDA what the default gives on the CPU."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst, losses
from torch_reuse._data.matrices.categorical import Categorical

ROWS, WIDTH = 200, 4
_random = np.random.default_rng(0)
X = (_random.standard_normal((ROWS, WIDTH)) * (_random.random((ROWS, WIDTH)) < 0.6) / 3).astype(
    "f4"
)
_z = X @ _random.standard_normal(WIDTH) + _random.standard_normal(ROWS) / 4
REAL, BINARY, CLASSES = _z.astype("f4"), (_z > 0).astype("f4"), np.digitize(_z, [-0.2, 0.2])
POSITIVE = np.exp(REAL)
# Two numeric columns, and one that names feature 2, feature 3 or neither.
_codes = torch.tensor(CLASSES[:, None] + 2, dtype=torch.int32)
TABLE = Categorical(torch.tensor(X[:, :2]), torch.arange(2), _codes, WIDTH)

LOSSES = {
    "squared": (nn.MSELoss(), REAL),
    "huber": (nn.HuberLoss(delta=0.5), REAL),
    "logistic": (nn.BCEWithLogitsLoss(pos_weight=torch.tensor([2.0])), BINARY),
    "squared hinge": (losses.SquaredHingeLoss(), BINARY),
    "poisson": (nn.PoissonNLLLoss(), POSITIVE.round()),
    "gamma": (losses.GammaLoss(), POSITIVE),
    "tweedie": (losses.TweedieLoss(), POSITIVE * BINARY),
    "negative binomial": (losses.NegativeBinomialLoss(), POSITIVE.round()),
    "softmax": (nn.CrossEntropyLoss(), CLASSES),
    "smoothed softmax": (
        nn.CrossEntropyLoss(torch.tensor([1, 2, 0.5]), label_smoothing=0.1),
        CLASSES,
    ),
}
PENALTIES = {
    "free bias": {"decay_bias": False},
    "l1": {"l1": 0.03},
    "factors": {"l1": 0.03, "penalty_factor": (0.5, 1, 2, 4)},
    "bounds": {"lower_bounds": -0.004, "upper_bounds": 0.002},
    "group lasso": {"l1": 0.02, "groups": (0, 0, 1, 1)},
}
STORAGES = {
    "categorical": lambda y, device: ArrayDataset(TABLE, y),
    "column-major": lambda y, device: ArrayDataset(np.asfortranarray(X), y),
    "half precision": lambda y, device: ArrayDataset(X.astype("f2"), y),
    "sparse": lambda y, device: ArrayDataset(sp.csr_matrix(X), y),
    "weights and offsets": lambda y, device: ArrayDataset(
        X, y, np.broadcast_to(0.5, ROWS), REAL / 4
    ),
    "on the device": lambda y, device: ArrayDataset(
        *(torch.tensor(a, device=device) for a in (X, y))
    ),
}

each_form = pytest.mark.parametrize("form", ["default", "paper"])


def fit(device, form, loss, storage=None, tol=1e-3, **options):
    criterion, y = LOSSES[loss]
    data = STORAGES[storage](y, device) if storage else ArrayDataset(X, y)
    torch.manual_seed(0)
    model = nn.Linear(WIDTH, 3 if y is CLASSES else 1).to(device)
    if form == "paper":  # short epochs
        options |= {"prox": 2.0, "cache_size": 32, "batch_size": 16}
    make = ReuseCatalyst.paper if form == "paper" else ReuseCatalyst
    result = make(model, data, criterion, weight_decay=2.0, tol=tol, seed=0, **options).solve()
    return result, nn.utils.parameters_to_vector(model.parameters()).detach()


on_the_cpu = functools.cache(functools.partial(fit, "cpu", "default", tol=1e-6))


def assert_agrees_with_the_cpu(cuda, form, *problem, **options):
    result, found = fit(cuda, form, *problem, **options)
    expected_result, expected = on_the_cpu(*problem, **options)
    assert result.converged and found.device == cuda
    assert result.objective == pytest.approx(expected_result.objective, abs=1e-4)
    torch.testing.assert_close(found.cpu(), expected, atol=5e-3, rtol=0)


@each_form
@pytest.mark.parametrize("loss", LOSSES)
def test_losses(cuda, form, loss):
    assert_agrees_with_the_cpu(cuda, form, loss)


@each_form
@pytest.mark.parametrize("penalty", PENALTIES)
def test_penalties(cuda, form, penalty):
    assert_agrees_with_the_cpu(cuda, form, "squared", **PENALTIES[penalty])


@each_form
@pytest.mark.parametrize("storage", STORAGES)
def test_storages(cuda, form, storage):
    assert_agrees_with_the_cpu(cuda, form, "logistic", storage)


@each_form
@pytest.mark.parametrize("storage", [None, "sparse", "categorical"])
def test_a_seeded_fit_adds_in_a_fixed_order(gpu, form, storage):
    fit("cuda", form, "softmax", storage)
    assert not gpu.unordered


@each_form
def test_under_deterministic_algorithms_and_cuda_as_the_default_device(cuda, form):
    expected, _ = on_the_cpu("softmax", "weights and offsets")
    torch.use_deterministic_algorithms(True)
    torch.set_default_device(cuda)
    try:
        result, _ = fit(cuda, form, "softmax", "weights and offsets")
    finally:
        torch.set_default_device(None)
        torch.use_deterministic_algorithms(False)
    assert result.converged and result.objective == pytest.approx(expected.objective, abs=1e-4)


@pytest.mark.parametrize("penalty", ["l1", "bounds", "group lasso"])
def test_penalties_of_a_long_softmax_under_deterministic_algorithms(cuda, penalty):
    data = ArrayDataset(np.tile(X, (25, 1)), np.tile(CLASSES, 25))
    model, criterion = nn.Linear(WIDTH, 3).to(cuda), nn.CrossEntropyLoss()
    torch.use_deterministic_algorithms(True)
    try:
        result = ReuseCatalyst(model, data, criterion, tol=1e-3, **PENALTIES[penalty]).solve()
    finally:
        torch.use_deterministic_algorithms(False)
    assert result.converged
