"""Models with more than a linear head to train."""

import pytest
import torch
from head_tools import BINARY, D, Forward, K, X, Y, fit, plain
from torch import nn

pytestmark = pytest.mark.filterwarnings("ignore::torch_reuse.PerformanceWarning")
CE, BCE = nn.CrossEntropyLoss(), nn.BCEWithLogitsLoss()


class Doubled(torch.autograd.Function):
    """Its backward leaves autograd, so a double backward silently misses it."""

    @staticmethod
    def forward(_, x):
        return 2 * x

    @staticmethod
    def backward(_, gradient):
        return torch.from_numpy(2 * gradient.detach().numpy())


def through_numpy(m, x):
    weight = m.layer.weight
    return x @ (Doubled.apply(weight) - weight).T + m.layer.bias


def hidden(link, outputs):
    def function(m, x):
        return link(x @ (1 * m.layer.weight).T + m.layer.bias)

    return Forward(function, layer=nn.Linear(D, outputs))


@pytest.mark.parametrize(
    "make, criterion, plain_criterion, y",
    [
        (lambda: hidden(nn.LogSoftmax(1), K), nn.NLLLoss(), CE, Y),
        (lambda: hidden(lambda z: z.sigmoid().squeeze(), 1), nn.BCELoss(), BCE, BINARY),
        (lambda: Forward(through_numpy, layer=nn.Linear(D, K)), CE, CE, Y),
    ],
)
def test_a_hidden_linear_model_reaches_the_plain_optimum(make, criterion, plain_criterion, y):
    result = fit(make(), X, y, criterion)
    assert result.converged and result.engine == "autograd_model" and result.passes < 25
    assert result.objective == pytest.approx(plain(plain_criterion, y).objective, abs=2e-6)


def attention():
    block = nn.TransformerEncoderLayer(4, 1, 2, dropout=0.0, batch_first=True)
    return nn.Sequential(nn.Unflatten(1, (2, 4)), block, nn.Linear(4, K)).eval()


IDS = (X[:, :3] > 0.5) + 2 * torch.arange(3)


@pytest.mark.parametrize(
    "make, x, y",
    [
        (attention, X[:100], torch.stack([Y[:100], 3 - Y[:100]], 1)),
        (lambda: nn.Sequential(nn.EmbeddingBag(6, 2, sparse=True), nn.Linear(2, K)), IDS, Y),
        (lambda: nn.EmbeddingBag(6, K, mode="max"), IDS[:, :1], Y),
    ],
)
def test_models_without_a_double_backward_become_stationary(make, x, y):
    model = make()
    assert fit(model, x, y, CE, weight_decay=0.05, tol=1e-4).converged
    CE(model(x).reshape(-1, K), y.reshape(-1)).backward()
    assert max((p.grad.to_dense() + 0.05 * p).abs().max() for p in model.parameters()) < 5e-3


def test_a_table_that_renormalises_itself_is_refused():
    model = nn.Embedding(6, K, max_norm=1.0)
    with pytest.raises(ValueError, match="Set max_norm=None"):
        fit(model, IDS[:, 0], Y, CE)
    model.max_norm = None
    assert fit(model, IDS[:, 0], Y, CE).converged
