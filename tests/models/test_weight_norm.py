"""A weight that is a length times a direction, against L-BFGS on the same model."""

import copy

import pytest
import torch
from head_tools import D, K, X, Y, fit
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from torch_reuse._solver.steps.line_search import backtrack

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


def test_a_step_that_passes_over_a_ridge_is_not_shortened_to_nothing():
    """Under weight decay the direction shrinks towards zero, around which the loss is steep."""
    assert backtrack(descent=0.004, rise=0.7, ascent=0.6, failures=1) > 0.01
