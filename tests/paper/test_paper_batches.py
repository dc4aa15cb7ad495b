"""Mini-batch SVRG in the paper's form: its steps, and what they cost on a device."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from loop_tools import Hidden
from reference import make_case
from scipy import sparse
from scipy.special import expit
from torch import nn
from torch.utils.data import TensorDataset

from torch_reuse import ArrayDataset, ReuseCatalyst
from torch_reuse._solver import tuning
from torch_reuse._solver.paper import batches, epochs

pytestmark = pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "tradeoff.py"))
CASE = make_case("logistic", rows=200, width=4, l2=0.02, dtype=np.float64)


def first_solution(model, data, **options):
    """Of the first sub-problem, and the rows that it visited."""
    solutions = []
    options = {"weight_decay": CASE.l2, "cache_size": 48, "seed": 0, **options}
    options["noise"] = lambda solution: solutions.append(solution) or solution
    optimizer = ReuseCatalyst.paper(model, data, CASE.criterion(), **options)
    optimizer.solve(max_passes=2 + isinstance(data, list))
    (draw,) = optimizer._fit.sampler.draws
    return solutions[0].cpu(), draw.positions[draw.sequence].numpy()


@pytest.mark.parametrize("most_gathered", [10**6, 0])
@pytest.mark.parametrize("l1", [0.0, 0.1])
def test_steps_follow_a_plain_transcription(l1, most_gathered, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_GATHERED_VALUES", most_gathered)
    case = replace(CASE, X=CASE.X[:10], y=CASE.y[:10])  # so few that the sequence repeats them
    model, lam, mu = case.model(), 0.7, case.l2
    anchor = centre = np.r_[model.weight.detach()[0].numpy(), model.bias.item()]
    solution, rows = first_solution(model, case.dataset(), prox=lam, batch_size=2, l1=l1)

    A, slopes = np.c_[case.X, np.ones(10)], np.r_[np.full(4, l1), 0]
    step = 2 / (2 * ((A**2).sum(1).max() / 4 + mu + lam))

    def gradient(batch, w):
        residual = expit(A[batch] @ w) - case.y[batch]
        return A[batch].T @ residual / len(residual) + mu * w + lam * (w - centre)

    for epoch in rows.reshape(2, -1, 2):
        w, path = anchor, []
        for batch in epoch:
            w = w - step * (
                gradient(batch, w) - gradient(batch, anchor) + gradient(slice(None), anchor)
            )
            w = np.sign(w) * np.maximum(abs(w) - step * slopes, 0)
            path.append(w)
        anchor = np.mean(path[len(path) // 2 :], axis=0)
    np.testing.assert_allclose(solution, anchor, rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::torch_reuse.PerformanceWarning")
@pytest.mark.parametrize("kind", ["sparse", "autograd", "autograd in parts"])
def test_every_kind_of_cache_takes_the_same_steps(kind):
    X, y = CASE.tensors()
    columns = X, y, torch.linspace(0.5, 2, 200), torch.linspace(-1, 0, 200)
    data = TensorDataset(*columns)
    options = {"batch_size": 5, "sampling": "smoothness"}
    expected, _ = first_solution(CASE.model(), data, **options)
    if kind == "sparse":
        data = ArrayDataset(sparse.csr_matrix(CASE.X), y, weight=columns[2], offset=columns[3])
    elif kind == "autograd in parts":
        data = list(zip(*(column.split(64) for column in columns), strict=True))
        options["batch_size"] = 2  # parts overstate the smoothness, which would cap a longer step
        expected, _ = first_solution(CASE.model(), data, **options)
    model = CASE.model() if kind == "sparse" else Hidden.like(CASE)
    torch.testing.assert_close(first_solution(model, data, **options)[0], expected)


def test_a_batch_larger_than_the_cache_costs_no_passes():
    def passes(batch_size):
        model, options = CASE.model(), {"prox": 0.3, "seed": 0, "batch_size": batch_size}
        arguments = model, CASE.dataset(), CASE.criterion()
        result = ReuseCatalyst.paper(*arguments, weight_decay=CASE.l2, **options).solve()
        assert result.converged and CASE.gap(model) <= 1e-6
        return result.passes

    assert passes(10**6) <= 1.5 * passes(1)


def test_the_chosen_batches_keep_the_passes_and_the_slopes(monkeypatch):
    problem = replace(SCRIPT["ridge"](rows=4000), decay=3e-4, proxes=(1e-1, 3e-2, 1e-2))
    single = SCRIPT["measure"](problem, 1, prox=1e-2)
    monkeypatch.setattr(epochs, "compiled_epoch", lambda *_: None)
    curve = [SCRIPT["measure"](problem, 1, prox=prox) for prox in problem.proxes]
    slopes = SCRIPT["slopes"](problem, curve)
    assert 0.4 <= slopes.passes <= 0.65 and -1.15 <= slopes.rows <= -0.85
    assert curve[-1].passes <= 1.5 * single.passes


def test_a_pass_on_the_ridge_problem_takes_at_most_4000_launches(gpu):
    problem = SCRIPT["ridge"](rows=20_000)
    arguments = problem.model().cuda(), problem.data, problem.criterion
    optimizer = ReuseCatalyst.paper(*arguments, weight_decay=problem.decay, prox=3e-3, seed=0)
    optimizer.solve(max_passes=1)
    before = gpu.launches.total()
    optimizer.solve(max_passes=2)
    assert gpu.launches.total() - before <= 2 * 4000


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_steps_neither_read_back_nor_gather(storage, gpu, monkeypatch):
    data, reads, epoch = ArrayDataset(storage(CASE.X), CASE.y[:, None]), [], epochs.Epochs.epoch

    def counted(*arguments):
        before, move = gpu.reads.total(), epoch(*arguments)
        reads.append(gpu.reads.total() - before)
        return move

    options = {"weight_decay": CASE.l2, "l1": 0.01, "cache_size": 16, "batch_size": 2, "seed": 0}
    optimizer = ReuseCatalyst.paper(CASE.model().cuda(), data, CASE.criterion(), **options)
    optimizer.solve(max_passes=1)
    monkeypatch.setattr(epochs.Epochs, "epoch", counted)
    monkeypatch.delattr(batches, "take")
    optimizer.solve(max_passes=2)
    assert reads == [0, 0]


@pytest.mark.parametrize("loss", ["poisson", "softmax"])
def test_a_device_takes_the_steps_of_the_cpu(loss, cuda):
    case = make_case(loss, rows=200, width=4, dtype=np.float64)
    options = {"criterion": case.criterion(), "cache_size": 16, "batch_size": 2, "l1": 0.01}

    def solution(device):
        model = case.model().to(device)
        optimizer = ReuseCatalyst.paper(model, case.dataset(), weight_decay=0.1, seed=0, **options)
        optimizer.solve(max_passes=4)
        return nn.utils.parameters_to_vector(model.parameters()).detach().cpu()

    torch.testing.assert_close(solution(cuda), solution("cpu"))
