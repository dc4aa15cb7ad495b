"""A linear head on each of a frozen backbone's layers, against a separate fit of each."""

import numpy as np
import pytest
import torch
from head_tools import ROWS, D, Forward, K, X, Y, counting_rows, fit, loop, normal
from sklearn.linear_model import Lasso, LogisticRegression
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import PerformanceWarning, ReuseCatalyst, regularization_path

pytestmark = pytest.mark.filterwarnings("error::torch_reuse.PerformanceWarning")
BCE, LABELS = nn.BCEWithLogitsLoss(), F.one_hot(Y).float()
WIDTHS, DECAY = (6, 9, 4), 1e-3


def layers(m, x):
    """The last has a column far from zero, as a language model's do."""
    found = []
    for block in m.blocks:
        found.append(x := block(x).tanh())
    return [*found[:-1], x + 200 * (torch.arange(x.shape[-1], device=x.device) == 1)]


def probes(outputs, join=lambda zs: torch.cat(zs, -1), reads=(0, 1, 2), bias=True):
    def function(m, x):
        hidden = layers(m, x)
        return join([head(hidden[i]) for head, i in zip(m.heads, reads, strict=True)])

    blocks = nn.ModuleList(map(nn.Linear, (D, *WIDTHS), WIDTHS)).requires_grad_(False)
    heads = nn.ModuleList(
        nn.Linear(WIDTHS[i], k, bias) for i, k in zip(reads, outputs, strict=True)
    )
    return Forward(function, blocks=blocks, heads=heads)


def logistic(features, y, count, bias=True):
    """The predictors of scikit-learn's fit, for one of ``count`` losses that are averaged."""
    options = {"fit_intercept": bias, "solver": "newton-cholesky", "tol": 1e-10}
    peer = LogisticRegression(C=1 / (DECAY * ROWS * count), **options)
    return peer.fit(features.double(), y).decision_function(features.double())


@pytest.mark.parametrize(
    "outputs, options, layer_of",
    [
        ((1, 2, 1), {}, [0, 1, 1, 2]),
        ((1, 2, 1), {"bias": False, "join": lambda zs: torch.hstack(zs[::-1])}, [2, 1, 1, 0]),
        ((2, 2), {"reads": (1, 2), "join": lambda z: torch.stack(z, 2).flatten(1)}, [1, 2, 1, 2]),
        ((1, 1, 1, 1), {"reads": (0, 1, 0, 1)}, [0, 1, 0, 1]),
    ],
)
def test_each_head_gets_its_own_optimum_from_one_run_of_the_backbone(outputs, options, layer_of):
    model = probes(outputs, **options)
    rows = counting_rows(model.blocks[0])
    result = fit(model, X, LABELS, BCE, decay_bias=False, tol=1e-8)
    assert result.converged and result.engine == "closed_form" and sum(rows) < 1.2 * ROWS
    hidden, bias = layers(model, X), options.get("bias", True)
    expected = [logistic(hidden[i], y, K, bias) for i, y in zip(layer_of, LABELS.T, strict=True)]
    np.testing.assert_allclose(model(X).detach().T, expected, atol=5e-3)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_softmax_on_each_layer(dim):
    model = probes((K, K, K), lambda zs: torch.stack(zs, dim))
    result = fit(model, X, Y[:, None].repeat(1, 3), nn.CrossEntropyLoss(), decay_bias=False)
    assert result.converged and result.engine == "autograd_loss"
    for head, features in zip(model.heads, layers(model, X), strict=True):
        expected = torch.tensor(logistic(features, Y, 3)).softmax(1)
        np.testing.assert_allclose(head(features).detach().softmax(1), expected, atol=5e-3)


def test_heads_that_are_added_up_under_a_lasso():
    model, y = probes((1, 1), sum, (0, 1)), X[:, :1] + normal(ROWS, 1)
    assert fit(model, X, y, nn.MSELoss(), weight_decay=0, l1=0.02, tol=1e-8).converged
    peer = Lasso(0.01, tol=1e-10).fit(torch.cat(layers(model, X)[:2], 1).double(), y)
    found = torch.cat([head.weight.detach()[0] for head in model.heads])
    np.testing.assert_allclose(found, peer.coef_, atol=2e-3)


@pytest.mark.skipif(torch.__version__ < "2.5", reason="as_subclass fails on the simulated device")
def test_tokens_the_loop_a_path_and_a_device_give_the_same_fit(cuda):
    def fresh():
        torch.manual_seed(0)
        return probes((1, 2, 1))

    loader, options = DataLoader(TensorDataset(X, LABELS), 300), {"tol": 1e-4}
    expected = fit(fresh(), X, LABELS, BCE).objective
    results = [
        fit(fresh(), X.reshape(-1, 5, D), LABELS.reshape(-1, 5, K), BCE, **options),
        loop(fresh(), loader, BCE, **options)[0],
        regularization_path(fresh(), loader, BCE, [1, DECAY], validation=loader).results[1],
        fit(fresh().to(cuda), X, LABELS, BCE, tol=3e-4),
    ]
    assert [result.objective for result in results] == pytest.approx([expected] * 4, abs=5e-5)
    assert {result.engine for result in results} == {"closed_form"}


def test_a_checkpoint_resumes():
    model, data = probes((1, 2, 1)), TensorDataset(X, LABELS)
    first, second = (ReuseCatalyst(model, data, BCE, weight_decay=DECAY) for _ in range(2))
    with pytest.warns(Warning, match="max_passes"):
        first.solve(3)
    second.load_state_dict(first.state_dict())
    result = second.solve()
    assert result.converged and result.history[:3] == first.result.history


def test_features_that_are_overwritten_after_their_head_are_not_stored():
    def function(m, x):
        return torch.cat([m.first(x), m.second(x.tanh_())], 1)

    model = Forward(function, first=nn.Linear(D, 2), second=nn.Linear(D, 2))
    with pytest.warns(PerformanceWarning, match="in place"), pytest.raises(ValueError, match="x +"):
        fit(model, X, LABELS, BCE)
