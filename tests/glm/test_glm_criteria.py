"""Criteria and their options, checked by the criterion itself on the whole data."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from glm_tables import (
    assert_optimal,
    assert_same,
    coefficients,
    fit,
    linear,
    outcome,
    solve,
    survey,
)
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import ConvergenceWarning, ReuseCatalyst, losses

THREE = torch.tensor([0.5, 2.0, 1.0], dtype=torch.float64)
FOUR = torch.tensor([0.5, 2.0, 1.0, 3.0], dtype=torch.float64)


class LogCosh(losses.PointwiseLoss):
    def loss(self, predictor, target):
        return torch.log(torch.cosh(predictor - target))


class DoubledGamma(losses.GammaLoss):
    def loss(self, predictor, target):
        return 2 * super().loss(predictor, target)


def summed_beyond_one(z, y):
    """Zero for small errors, where a sum and a mean look alike."""
    return ((z - y).abs() - 1).relu().square().sum()


def tensors(kind):
    X = torch.from_numpy(survey()[0][:1500])
    if kind == "probabilities":
        return X, 0.1 + 0.6 * F.one_hot(tensors("class")[1]).double(), 4
    if kind == "ignored":
        return X, tensors("class")[1].index_fill(0, torch.arange(700, 1200), -100), 4
    if kind == "sign":
        return X, 2 * tensors("binary")[1] - 1, 1
    y = torch.from_numpy(outcome(kind)[:1500])
    y = y if kind == "class" else y.reshape(len(y), -1)
    return X, y, 4 if kind == "class" else y.shape[1]


CASES = [
    (nn.MSELoss(), "reals"),
    (nn.MSELoss(reduction="sum"), "reals"),
    (nn.BCEWithLogitsLoss(weight=THREE), "binaries"),
    (nn.BCEWithLogitsLoss(pos_weight=THREE), "binaries"),
    (nn.BCEWithLogitsLoss(THREE, pos_weight=THREE, reduction="sum"), "binaries"),
    (nn.BCEWithLogitsLoss(pos_weight=torch.tensor(4.0)), "binary"),
    (nn.BCEWithLogitsLoss(torch.tensor([3.0])), "binary"),
    (nn.BCEWithLogitsLoss(pos_weight=FOUR), "probabilities"),
    (nn.CrossEntropyLoss(FOUR), "class"),
    (nn.CrossEntropyLoss(label_smoothing=0.1), "class"),
    (nn.CrossEntropyLoss(), "ignored"),
    (nn.CrossEntropyLoss(ignore_index=2, label_smoothing=0.1), "class"),
    (nn.CrossEntropyLoss(FOUR, label_smoothing=0.2), "ignored"),
    (nn.CrossEntropyLoss(FOUR, label_smoothing=0.2, reduction="sum"), "ignored"),
    (nn.CrossEntropyLoss(FOUR, label_smoothing=0.2), "probabilities"),
    (nn.PoissonNLLLoss(full=True), "count"),
    (nn.PoissonNLLLoss(reduction="sum"), "count"),
    (nn.PoissonNLLLoss(log_input=False), "positive"),
    (nn.PoissonNLLLoss(log_input=False, full=True, eps=1e-3), "positive"),
    (nn.HuberLoss(delta=0.3), "reals"),
    (losses.GammaLoss(reduction="sum"), "positive"),
    (losses.TweedieLoss(1.2), "reals"),
    (losses.NegativeBinomialLoss(2.0), "count"),
    (losses.SquaredHingeLoss(), "binaries"),
    (LogCosh(), "reals"),
    (LogCosh(reduction="sum"), "real"),
    (DoubledGamma(), "positive"),
    (nn.SmoothL1Loss(beta=0.5), "real"),
    (nn.SoftMarginLoss(), "sign"),
    (nn.MultiLabelSoftMarginLoss(THREE), "binaries"),
    (nn.MultiMarginLoss(p=2), "class"),
    (F.cross_entropy, "ignored"),
    (lambda z, y: F.cross_entropy(z, y), "class"),
    (lambda z, y: F.cross_entropy(z, y, FOUR), "class"),
    (lambda z, y: F.cross_entropy(z, y), "ignored"),
    (lambda z, y: F.cross_entropy(z, y, FOUR, reduction="none").mean(), "ignored"),
    (partial(F.cross_entropy, weight=FOUR), "class"),
    (partial(F.cross_entropy, weight=FOUR, reduction="sum"), "ignored"),
    (F.binary_cross_entropy_with_logits, "binary"),
    (lambda z, y: (z - y).square().sum(1).mean(), "reals"),
    (summed_beyond_one, "real"),
]


@pytest.mark.parametrize(
    ("criterion", "kind"),
    CASES,
    ids=lambda case: getattr(case, "__name__", None) or str(case).split("<")[0][:30],
)
def test_the_fit_minimises_the_criterion(criterion, kind):
    X, y, outputs = tensors(kind)
    model = linear(X.shape[1], outputs)
    loader = DataLoader(TensorDataset(X, y), 400)
    result = solve(model, loader, criterion, weight_decay=0.01, cache_size=400)
    loss = criterion(model(X), y)
    penalty = 0.005 * model.weight.square().sum()
    assert result.objective == pytest.approx((loss + penalty).item(), rel=1e-10)
    assert_optimal(model, loss, 0.01, atol=1e-5 * max(1, abs(loss.item())))


def test_log_softmax_with_weighted_nll_is_cross_entropy():
    X, y, _ = tensors("ignored")
    model = nn.Sequential(linear(X.shape[1], 4), nn.LogSoftmax(1))
    solve(model, TensorDataset(X, y), nn.NLLLoss(FOUR), weight_decay=0.01)
    assert_optimal(model[0], F.cross_entropy(model[0](X), y, FOUR), 0.01)


def test_float32_class_weights_work_on_a_float32_model():
    X, y, _ = tensors("class")
    model, criterion = (
        linear(X.shape[1], 4, torch.float32),
        nn.MultiMarginLoss(2, weight=FOUR.float()),
    )
    solve(model, TensorDataset(X.float(), y), criterion, weight_decay=0.01, tol=1e-5)
    assert_optimal(model, criterion(model(X.float()), y), 0.01, atol=3e-3)


@pytest.mark.parametrize(
    ("criterion", "kind"),
    [
        (lambda z, y: F.cross_entropy(z.clamp(max=9), y, FOUR), "class"),
        (lambda z, y: F.cross_entropy(z.clamp(max=9), y), "ignored"),
        (lambda z, y: F.mse_loss(z, y).sqrt(), "real"),
        (lambda z, y: (z - y) ** 2, "real"),
        (lambda z, y: (z[:, 0] - y).square().mean(), "real"),
        (lambda z, y: ((z - y).square() * y).sum() / y.sum(), "positive"),
    ],
)
@pytest.mark.parametrize("ordered", [False, True])
def test_a_criterion_that_depends_on_the_batching_is_refused(criterion, kind, ordered):
    X, y, outputs = tensors(kind)
    y = y.sort(0, descending=True).values if ordered else y
    model = linear(X.shape[1], outputs)
    before = coefficients(model)
    with pytest.raises(ValueError, match="mean or the sum"):
        solve(model, list(zip(X.split(100), y.split(100), strict=True)), criterion)
    assert_same(coefficients(model), before)


class Absolute(losses.PointwiseLoss):
    def loss(self, predictor, target):
        return (predictor - target).abs()


@pytest.mark.parametrize("criterion", [nn.L1Loss(), Absolute()])
def test_a_kinked_loss_claims_convergence_only_at_its_minimum(criterion):
    from sklearn.linear_model import QuantileRegressor

    X, y, _ = tensors("positive")
    X, y, model = X[:300], y[:300], linear(X.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = ReuseCatalyst(model, TensorDataset(X, y), criterion, seed=0).solve(200)
    best = np.abs(QuantileRegressor(alpha=0).fit(X, y[:, 0]).predict(X) - y[:, 0].numpy()).mean()
    gap = (result.objective - best) / (float((y - y.median()).abs().mean()) - best)
    assert gap < (1e-6 if result.converged else 0.1)
    assert result.status != "precision_limit"


def test_a_pointwise_loss_must_not_reduce():
    class Reduced(losses.PointwiseLoss):
        def loss(self, predictor, target):
            return F.mse_loss(predictor, target)

    with pytest.raises(ValueError, match="one value an element"):
        fit(survey()[0], outcome("real"), Reduced())


def test_a_pointwise_loss_with_trainable_parameters_is_refused():
    criterion = LogCosh()
    criterion.scale = nn.Parameter(torch.ones(()))
    with pytest.raises(ValueError, match="trainable"):
        fit(survey()[0], outcome("real"), criterion)


def test_a_pointwise_loss_refuses_transposed_targets():
    with pytest.raises(ValueError, match="shape"):
        losses.GammaLoss()(torch.zeros(5, 2), torch.ones(2, 5))
