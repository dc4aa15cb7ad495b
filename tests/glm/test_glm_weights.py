"""Weight 0 is deletion and weight k is repetition."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from glm_tables import assert_same, fit, linear, outcome, survey
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst, losses


def branching(z, y):
    return F.smooth_l1_loss(z, y) if z.isfinite().all() else z.sum()


@pytest.mark.parametrize(
    ("criterion", "kind", "outputs"),
    [
        (nn.MSELoss(), "reals", 3),
        (nn.MSELoss(reduction="sum"), "real", 1),
        (nn.BCEWithLogitsLoss(pos_weight=torch.tensor([3.0])), "binary", 1),
        (nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3, 4]), label_smoothing=0.1), "class", 4),
        (nn.PoissonNLLLoss(full=True), "count", 1),
        (losses.TweedieLoss(), "count", 1),
        (lambda z, y: F.cross_entropy(z, y), "class", 4),
        (nn.SmoothL1Loss(reduction="sum"), "reals", 3),
        (branching, "real", 1),
    ],
)
def test_whole_weights_repeat_rows(criterion, kind, outputs):
    X, y = survey()[0][:200], outcome(kind)[:200]
    counts = np.random.default_rng(0).integers(4, size=len(X))
    options = {"outputs": outputs, "weight_decay": 0.01, "decay_bias": True, "l1": 0.002}
    repeated = fit(X.repeat(counts, 0), y.repeat(counts, 0), criterion, **options)
    assert_same(fit(X, y, criterion, counts, **options), repeated)


def test_a_row_of_weight_zero_may_overflow():
    X, y = survey()[0].copy(), outcome("count")
    X[::2] = 1e200
    ours = fit(X, y, nn.PoissonNLLLoss(), np.arange(len(X)) % 2)
    assert_same(ours, fit(X[1::2], y[1::2], nn.PoissonNLLLoss()))


@pytest.mark.parametrize("streamed", [False, True])
def test_the_cache_is_drawn_as_from_repeated_rows(streamed):
    weight = torch.arange(30_000) % 3 * 1.5
    weight[weight == 3] = 6
    X = torch.randn(len(weight), 2, generator=torch.Generator().manual_seed(0))
    parts = X, X[:, :1].sin(), weight
    batches = list(zip(*(part.split(5000) for part in parts), strict=True))
    data = batches if streamed else ArrayDataset(*parts)
    model = linear(2, dtype=torch.float32)
    optimizer = ReuseCatalyst(model, data, nn.MSELoss(), cache_size=1000, seed=0)
    assert optimizer.solve().rows_sampled == 1000
    drawn = torch.bincount(optimizer._fit.queries.keys() % 3, minlength=3)
    assert drawn[0] == 0
    assert abs(drawn[2] - 800) < 50  # four standard deviations
