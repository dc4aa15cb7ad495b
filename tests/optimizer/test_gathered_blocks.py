"""Blocks that passes gather: their sums, and fits that rest on them."""

import copy
import io
from functools import cache

import numpy as np
import pytest
import torch
from loop_tools import epoch, flat, set_up, train
from reference import Case
from sklearn.linear_model import LogisticRegression
from torch import nn

from torch_reuse import _kernels
from torch_reuse._data.matrices import as_matrix
from torch_reuse._objective.grams import KEYS, GramSums, Packing
from torch_reuse._objective.passes import Gather
from torch_reuse._solver import tuning
from torch_reuse._solver.metric import gathered

pytestmark = pytest.mark.usefixtures("app")
CLASSES, WIDTH, ROWS = 24, 48, 4000


@cache
def probe():
    """Three far-apart families of classes that overlap, under weak decay. Also its optimum."""
    rng = np.random.default_rng(0)
    families = 1.5 * rng.standard_normal((3, WIDTH))[np.arange(CLASSES) % 3]
    centres, y = families + 0.35 * rng.standard_normal((CLASSES, WIDTH)), np.arange(ROWS) % CLASSES
    X = (centres[y] + rng.standard_normal((ROWS, WIDTH)) + 1) * np.logspace(0, -1, WIDTH)
    case = Case(X.astype(np.float32), y, "softmax", 1e-5, False, CLASSES)
    peer = LogisticRegression(C=1 / (case.l2 * ROWS), solver="newton-cg", tol=1e-8, max_iter=200)
    peer.fit(case.X.astype(float), y)
    return case, objective(case, torch.from_numpy(peer.coef_), torch.from_numpy(peer.intercept_))


def objective(case, weight, bias):
    (x, y), weight = case.tensors(), weight.detach().cpu().double()
    loss = nn.functional.cross_entropy(x.double() @ weight.T + bias.detach().cpu(), y)
    return float(loss + case.l2 / 2 * weight.square().sum())


def gap(model):
    case, optimum = probe()
    return (objective(case, model.weight, model.bias) - optimum) / (np.log(CLASSES) - optimum)


def has_blocks(optimizer):
    return optimizer._fit.state.metric.built_at.grams is not None


@cache
def usual():
    model, *_, optimizer = set_up(probe()[0])
    return model, optimizer.solve(), has_blocks(optimizer)


def test_far_from_the_optimum_the_classes_share_a_block():
    model, *_, optimizer = set_up(probe()[0])
    rough = []
    optimizer._fit.observers.append(lambda _: rough.append(optimizer._fit.state.metric))
    assert optimizer.solve().converged and gap(model) < 1e-6
    rough = [bool(metric and metric.rough) for metric in rough]
    assert any(rough[:4]) and not any(rough[8:])


def sums_of(x, h, level, batch):
    outputs, centres = h.shape[1], x.new_full((h.shape[1], x.shape[1]), 0.5)
    gather = Gather(x.new_zeros(0, outputs), x.new_full((outputs,), level), centres)
    sums = GramSums({}, gather, None, True)
    for rows, curvature in zip(x.split(batch), h.split(batch), strict=True):
        sums.choose(curvature, None)
        sums.add(as_matrix(rows))
    sums.flush()
    return sums


@pytest.mark.parametrize("level, error", [(0.0, 1e-12), (0.3, 0.05)])
@pytest.mark.parametrize("batch", [90, 6000])
def test_the_sums_of_two_shards_give_the_weighted_covariances(level, error, batch):
    rng = np.random.default_rng(0)
    x, h = torch.from_numpy(rng.random((12000, 5))), torch.from_numpy(rng.random((12000, 3)) ** 6)
    first, second = (
        sums_of(*shard, level, batch) for shard in zip(x.chunk(2), h.chunk(2), strict=True)
    )
    for key in KEYS:
        first[key] += second[key]
    grams = first.finish(1.0)
    np.testing.assert_allclose(grams.total, h.sum(0), rtol=error)
    found = Packing(5, x.device).unpack(grams.packed)
    for moments, offset, weights in zip(found, grams.offsets, h.T, strict=True):
        expected = np.cov(x.T, aweights=weights, bias=True)
        np.testing.assert_allclose(moments - offset.outer(offset), expected, atol=error / 12)


@pytest.mark.parametrize("size", [0, np.inf], ids=["torch", "kernel"])
def test_packed_factors_solve(size):
    rng = np.random.default_rng(0)
    upper, rows = np.triu(rng.random((3, 37, 37))) + np.eye(37), rng.random((3, 37))
    packing, roots = Packing(37, torch.device("cpu")), torch.ones(3, 37)
    block = gathered.PackedCholesky(packing.pack(torch.from_numpy(upper)), roots, packing)
    with _kernels.problem_size(lambda: size):
        solved = block.solve(torch.from_numpy(rows)).numpy()
    np.testing.assert_allclose(np.einsum("kji,kjl,kl->ki", upper, upper, solved), rows)


def test_a_fit_is_exact_and_repeats():
    model, result, gathers = usual()
    assert gathers and result.converged and gap(model) < 2e-6 and result.passes <= 35
    assert result.rows_sampled == ROWS // 10
    assert torch.equal(flat(probe()[0].fit()[0]), flat(model))


def test_without_room_for_the_blocks_the_cache_gives_the_metric(monkeypatch):
    passes = usual()[1].passes
    monkeypatch.setattr("torch_reuse._fit.problem.free_memory", lambda _: 1 << 20)
    model, *_, optimizer = set_up(probe()[0])
    result = optimizer.solve()
    assert not has_blocks(optimizer) and result.converged and gap(model) < 2e-6
    assert result.passes > 1.5 * passes


def test_mixtures_of_classes_save_passes(monkeypatch):
    passes = usual()[1].passes
    monkeypatch.setattr(tuning, "MOST_MIXTURES", 0)
    assert probe()[0].fit()[1].passes > 1.2 * passes


def test_the_ordinary_loop_gathers_too():
    case = probe()[0]
    model, *rest = set_up(case, case.loader(500))
    train(model, *rest)
    result = rest[-1].result
    assert has_blocks(rest[-1]) and result.converged and gap(model) < 2e-6
    assert result.passes <= 1.3 * usual()[1].passes


@pytest.mark.parametrize("gathering", [False, True])
def test_a_checkpoint_holds_no_blocks_and_resumes_with_them(gathering):
    case = probe()[0]
    model, loader, criterion, optimizer = set_up(case, case.loader(500))
    epoch(model, loader, criterion, optimizer)
    while not has_blocks(optimizer) or bool(optimizer._fit.request.gather) != gathering:
        epoch(model, loader, criterion, optimizer)
    epoch(model, list(loader)[:3], criterion, optimizer)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    grams = optimizer._fit.state.metric.built_at.grams
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    shapes = []
    torch.utils._pytree.tree_map_only(torch.Tensor, lambda t: shapes.append(t.shape), saved)
    matrices = [shape for shape in shapes if len(shape) == 2 and shape[1] == grams.packed.shape[1]]
    assert all(rows < CLASSES for rows, _ in matrices)  # the L-BFGS pairs happen to be as long

    twin, *_, resumed = set_up(case, loader, copy.deepcopy(model))
    resumed.load_state_dict(saved)
    rest = list(loader)[3:] + list(loader)
    epoch(model, rest, criterion, optimizer)
    epoch(twin, rest, criterion, resumed)
    assert has_blocks(resumed) and resumed.result.passes > optimizer.result.passes
    assert resumed.result.objective == pytest.approx(optimizer.result.objective, rel=1e-3)
    result = resumed.solve()
    assert result.converged and gap(twin) < 2e-6 and result.passes <= 1.3 * usual()[1].passes


def test_another_device_takes_the_same_steps(cuda):
    case = probe()[0]
    model, *_, optimizer = set_up(case, model=case.model().to(cuda))
    with pytest.warns(match="Not converged"):
        result = optimizer.solve(7)
    assert has_blocks(optimizer)
    assert result.objective == pytest.approx(usual()[1].history[6].objective, rel=1e-2)
