"""Losses far from their minimum, where naive formulas overflow, cancel or invent curvature."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from torch import nn

from torch_reuse import _kernels, losses
from torch_reuse._data.batch import Batch
from torch_reuse._model.criteria import as_loss
from torch_reuse._objective.passes import MOMENTS, Request
from torch_reuse._objective.structure import analyse


def wide(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture(params=["kernels", "torch"])
def either_path(request, monkeypatch):
    monkeypatch.setattr(_kernels, "enabled", lambda *_: request.param == "kernels")


def sums_of(criterion, x, y, weights):
    """A pass at these weights and a bias of 0."""
    layer, batch = nn.Linear(1, len(weights), dtype=torch.float64), Batch(wide(x), y)
    objective = analyse(layer, list(layer.parameters()), criterion, batch).objective
    request = Request(wide(weights + [0] * len(weights)), MOMENTS, precise=True)
    sums = objective.new_sums(request)
    objective.add(sums, request, objective.encode(batch))
    return sums


@pytest.mark.parametrize(
    "criterion, weights",
    [
        (nn.BCEWithLogitsLoss(), [-1]),
        (nn.PoissonNLLLoss(), [-1]),
        (losses.TweedieLoss(1.5), [-1]),
        (losses.NegativeBinomialLoss(0.5), [-1]),
        (losses.SquaredHingeLoss(), [-1]),
        (nn.CrossEntropyLoss(), [0, -1, -2]),
    ],
)
def test_a_row_far_down_a_flat_tail_adds_exactly_nothing(either_path, criterion, weights):
    sums = sums_of(criterion, [[1e30]], torch.zeros(1, dtype=torch.int64), weights)
    assert not any(sums[name].any() for name in ("loss", "columns", "totals"))


@pytest.mark.parametrize("margin", [30, 45, 300])
def test_softmax_is_accurate_when_one_class_is_nearly_certain(either_path, margin):
    sums = sums_of(nn.CrossEntropyLoss(), [[1.0]], torch.tensor([1]), [-margin, 0, -margin])
    rare = math.exp(-margin)
    np.testing.assert_allclose(sums["loss"], 2 * rare, rtol=1e-12)
    expected = rare * np.array([[1, -2, 1], [1, 2, 1]])
    np.testing.assert_allclose(sums["totals"], expected, rtol=1e-12)


def test_softmax_hessian_is_accurate_when_one_class_is_nearly_certain():
    z, y = wide([[0, -45]]), torch.tensor([0])
    product = as_loss(nn.CrossEntropyLoss(), z, y).hessian(z, y, None, None)(wide([[1, 0]]))
    np.testing.assert_allclose(product, math.exp(-45) * np.array([[1, -1]]), rtol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "criterion, z, y, value, slope",
    [
        (losses.TweedieLoss(1.5), -1e4, 0, 0, 0),
        (losses.TweedieLoss(1.99), -1e3, 0, 100 * math.exp(-10), math.exp(-10)),
        (losses.TweedieLoss(1.5), -200, 1e-30, 2e-30 * math.exp(100), -1e-30 * math.exp(100)),
        (losses.TweedieLoss(1), -1e30, 0, 0, 0),
        (losses.GammaLoss(), -100, 1e-30, 1e-30 * math.exp(100), -1e-30 * math.exp(100)),
        (losses.NegativeBinomialLoss(2), 1e4, 3, 5e3 + 3.5 * math.log(2), 0.5),
        (losses.NegativeBinomialLoss(2), -1e4, 3, 3e4, -3),
    ],
)
def test_criteria_are_finite_wherever_their_value_is(criterion, z, y, value, slope, dtype):
    z, y = wide([[z]]).to(dtype).requires_grad_(), wide([[y]]).to(dtype)
    loss = criterion(z, y)
    found = [loss.item(), torch.autograd.grad(loss, z)[0].item()]
    closed = as_loss(criterion, z, y).derivatives(z.detach(), y.double(), None, True)
    np.testing.assert_allclose(found, [value, slope], rtol=1e-4)
    np.testing.assert_allclose([closed.total, closed.residual.item()], [value, slope], rtol=1e-4)
    assert closed.curvature.isfinite().all()


@pytest.mark.parametrize(
    "criterion, targets",
    [
        (nn.MSELoss(), [-1, 2]),
        (nn.HuberLoss(), [-1, 2]),
        (nn.BCEWithLogitsLoss(pos_weight=wide([3])), [0, 0.3, 1]),
        (nn.PoissonNLLLoss(), [0, 0.5, 7]),
        (losses.GammaLoss(), [0.1, 7]),
        (losses.TweedieLoss(1.4), [0, 0.5, 7]),
        (losses.TweedieLoss(2.5), [0.5, 7]),
        (losses.NegativeBinomialLoss(0.7), [0, 1, 7]),
        (losses.SquaredHingeLoss(), [-1, 0, 1]),
    ],
)
def test_infimum_is_the_sum_of_each_rows_least_loss(criterion, targets):
    y, weight = wide(targets)[:, None], 1.0 + torch.arange(len(targets))

    def least(target):
        return minimize_scalar(lambda z: float(criterion(wide([z]), target)), bounds=(-40, 40)).fun

    expected = sum(float(share) * least(target) for share, target in zip(weight, y, strict=True))
    assert float(as_loss(criterion, y, y).infimum(y, weight)) == pytest.approx(expected, abs=1e-7)


def test_softmax_infimum_is_the_loss_at_the_targets_logarithms():
    y = wide([[0.2, 0.5, 0.3], [1, 0, 0]])
    criterion = nn.CrossEntropyLoss(reduction="sum", label_smoothing=0.3)
    expected = criterion((0.7 * y + 0.1).log(), y)
    torch.testing.assert_close(as_loss(criterion, y, y).infimum(y, None), expected)
    assert as_loss(nn.CrossEntropyLoss(), y, y).infimum(torch.tensor([0, 2]), None) == 0
