"""A weight that is a length times a direction, against L-BFGS on the same model."""

import copy

import pytest
import torch
from head_tools import D, K, X, Y, fit
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

pytestmark = pytest.mark.filterwarnings("ignore::torch_reuse.PerformanceWarning")


def by_lbfgs(model):
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(X), Y)
        loss.backward()
        return loss

    optimizer.step(closure)
    return closure().item()


def test_a_normalised_weight_reaches_the_optimum():
    model = weight_norm(nn.Linear(D, K))
    expected = by_lbfgs(copy.deepcopy(model))
    result = fit(model, X, Y, nn.CrossEntropyLoss(), weight_decay=0)
    assert result.converged and result.objective < expected + 1e-5
