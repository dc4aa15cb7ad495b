"""``sampling=`` and ``mode=`` on the default solver."""

import numpy as np
import pytest
from reference import Case, draw_targets

from torch_reuse import UniformNoise
from torch_reuse._fit.sampler import RowSampler

SAMPLINGS = ["uniform", "smoothness", "sqrt_smoothness"]


def uneven_rows(loss, rows=3000):
    random, classes = np.random.default_rng(0), 3 if loss == "softmax" else 1
    X = random.standard_normal((rows, 8)) * random.lognormal(size=(rows, 1))
    y = draw_targets(random, X @ random.standard_normal((8, classes)) / 4, loss)
    return Case(X, y, loss, 1e-3, classes=classes)


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax"])
@pytest.mark.parametrize("streamed", [False, True])
def test_every_sampling_reaches_the_optimum(streamed, loss, sampling):
    case = uneven_rows(loss)
    data = list(case.loader(1000)) if streamed else case.dataset()
    model, result = case.fit(loader=data, sampling=sampling, cache_size=200)
    assert result.converged and case.gap(model) <= 1e-6 and result.rows_sampled == 200


@pytest.mark.parametrize("mode", ["standard", "noisy", "reuse"])
def test_only_reuse_keeps_its_rows(mode):
    case = uneven_rows("logistic")
    options = {"sampling": "smoothness", "cache_size": 200, "noise": UniformNoise(1e-8)}
    model, result = case.fit(loader=case.dataset(), mode=mode, **options)
    assert result.converged and case.gap(model) <= 1e-6
    assert (result.rows_sampled == 200) == (mode == "reuse")


@pytest.mark.parametrize(("sampling", "power"), list(zip(SAMPLINGS, (0, 1, 0.5), strict=True)))
def test_rows_are_drawn_by_their_score_and_weighted_back(sampling, power, monkeypatch):
    samplers, draw = [], RowSampler.__call__
    monkeypatch.setattr(RowSampler, "__call__", lambda s, g: (samplers.append(s), draw(s, g))[1])
    # Two kinds of row, whose squared norms with the bias are 1 and 9.
    X = np.zeros((20_000, 2))
    X[::2] = 2
    case = Case(X, np.random.default_rng(0).standard_normal(len(X)), "squared", 1e-2)
    case.fit(loader=case.dataset(), sampling=sampling, cache_size=2000)
    (drawn,) = samplers[0].draws
    large = drawn.positions % 2 == 0
    assert float(large.double().mean()) == pytest.approx(9**power / (1 + 9**power), abs=0.04)
    for kind in (large, ~large):
        assert float(drawn.multiplicity[kind].sum()) == pytest.approx(10_000, rel=0.25)


def test_an_unknown_sampling_is_named():
    case = uneven_rows("squared", rows=10)
    with pytest.raises(ValueError, match="sampling must be one of"):
        case.optimizer(case.model(), sampling="leverage")
