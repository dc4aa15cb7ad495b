"""Fits that are too large, data that goes bad, and libraries that misbehave."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import make_case
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_reuse import ArrayDataset, ReuseCatalyst
from torch_reuse._fit import problem
from torch_reuse._fit.sampler import _shares
from torch_reuse._solver import memory, tuning
from torch_reuse._solver.metric import mixtures
from torch_reuse._solver.metric.factors import Cholesky
from torch_reuse._solver.steps.lbfgs import with_pair
from torch_reuse.estimators import ReuseClassifier

pytestmark = pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")


def classifier(rows, width, classes, **options):
    """Its classes come in groups of four that are much alike."""
    rng = np.random.default_rng(0)
    y = np.arange(rows) % classes
    X = 4 * rng.standard_normal((classes, width))[y // 4] + rng.standard_normal((rows, width))
    parts = nn.Linear(width, classes), ArrayDataset(np.float32(X), y), nn.CrossEntropyLoss()
    return parts, {"weight_decay": 1e-3, "seed": 0, "cache_size": rows // 5, **options}


def test_nothing_is_classes_by_classes(monkeypatch):
    classes, shapes, found = 600, set(), []

    class Shapes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            shapes.add(getattr(result, "shape", ())[-2:])
            return result

    lowest = mixtures._lowest_subspace
    monkeypatch.setattr(mixtures, "_lowest_subspace", lambda *a: found.append(1) or lowest(*a))
    monkeypatch.setattr(tuning, "BLOCK_OVERHEAD", 0)
    monkeypatch.setattr(tuning, "CACHE_SUFFICES", 1)
    parts, options = classifier(700, 3, classes)
    with Shapes():
        ReuseCatalyst(*parts, **options).solve(2)
    assert found and (classes, classes) not in shapes


def test_products_find_the_mixtures_that_the_matrix_does(monkeypatch):
    parts, options = classifier(2000, 20, 80)
    optimizer = ReuseCatalyst(*parts, **options)
    optimizer.solve(5)
    local = optimizer._fit.loop.current[0].at(optimizer._fit.report.point)
    exact = mixtures.slow_mixtures(local.cache.objective, local.softmax_form())[0]
    monkeypatch.setattr(tuning, "FEW_CLASSES", 0)
    found = mixtures.slow_mixtures(local.cache.objective, local.softmax_form())[0]
    assert len(found) == len(exact) > 5
    assert (
        torch.linalg.svdvals(torch.linalg.qr(exact.T).Q.T @ torch.linalg.qr(found.T).Q)[-1] > 0.99
    )


def test_a_fit_that_cannot_fit_is_refused_before_it_starts(monkeypatch):
    for module in (problem, memory):
        monkeypatch.setattr(module, "free_memory", lambda _: 1 << 20)
    parts, options = classifier(100, 500, 100, cache_size=None)
    with pytest.raises(
        ValueError, match=r"50,100 parameters takes at least 5 MiB .* 1 MiB is free"
    ):
        ReuseCatalyst(*parts, **options).solve()
    frame = pd.DataFrame({"name": [f"n{row}" for row in range(600)]})
    with pytest.raises(ValueError, match="MiB of memory"):
        ReuseClassifier().fit(frame, np.arange(600) % 100)


def test_shares_of_the_cache_need_more_than_32_bits():
    assert _shares(100_002, [3_000_000_001, 0, 1_000_000_001]) == [75_001, 0, 25_001]


@pytest.mark.parametrize("part, name", [(0, "feature"), (1, "target"), (2, "weight")])
def test_a_nan_that_appears_during_a_fit_names_its_row(part, name):
    case = make_case(rows=2000)
    arrays = case.X, case.y, np.ones(2000, np.float32)
    optimizer = case.optimizer(model := case.model(), ArrayDataset(*arrays), cache_size=200)
    optimizer.solve(3)
    before = model.weight.clone()
    arrays[part][777] = np.nan
    with pytest.raises(ValueError, match=f"row 777 has the {name} nan"):
        optimizer.solve()
    assert torch.equal(model.weight, before)
    arrays[part][777] = 1
    assert optimizer.solve().converged


@pytest.mark.parametrize("other", [{"inner_steps": 2}, {"acceleration": "momentum"}])
@pytest.mark.parametrize("forwards", [True, False])
def test_a_checkpoint_goes_on_under_other_options(other, forwards, monkeypatch):
    monkeypatch.setattr(tuning, "SMALL_MODEL", 0)
    monkeypatch.setattr(tuning, "CACHE_SUFFICES", 1)
    case = make_case("softmax", rows=1000)
    model, (then, now) = case.model(), [{}, other][:: 1 if forwards else -1]
    first = case.optimizer(model, case.dataset(), cache_size=200, **then)
    first.solve(4)
    second = case.optimizer(model, case.dataset(), cache_size=200, **now)
    second.load_state_dict(first.state_dict())
    assert second.solve().converged and case.gap(model) < 1e-6


def test_a_factorisation_that_fails_in_silence(monkeypatch):
    """As on CUDA, which can report success and return NaN."""
    factor = torch.linalg.cholesky_ex

    def silent(matrix):
        root, failed = factor(matrix)
        if failed:
            root[int(failed) - 1 :] = torch.nan
        return root, 0 * failed

    monkeypatch.setattr(torch.linalg, "cholesky_ex", silent)
    ones = torch.ones(3, 3, dtype=torch.float64)
    solved = Cholesky(ones, 0 * ones[0]).solve(ones[:1])
    assert solved.sum() == pytest.approx(1)
    gained, lost = with_pair(None, ones[0], ones[0]).update(lambda steps: 0 * steps)
    assert gained.isfinite().all() and lost.isfinite().all()
