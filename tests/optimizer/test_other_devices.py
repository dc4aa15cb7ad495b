"""A model on another device than the data."""

import sys

import pytest
import torch
from loop_tools import WITHIN, Hidden, epoch, flat, probe, probe_gap, set_up, train
from reference import CRITERIA, make_case
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_reuse import _kernels

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_reuse.PerformanceWarning"),
    pytest.mark.usefixtures("each_solver"),
]
CASE = make_case(rows=200, width=3)


@pytest.mark.parametrize("loss", CRITERIA)
def test_solve_with_the_data_on_the_host(cuda, loss):
    case = make_case(loss, rows=200, width=3)
    model, *_, optimizer = set_up(case, model=case.model().to(cuda), cache_size=100)
    assert optimizer.solve().converged and case.gap(model) < WITHIN
    (cache,) = optimizer._fit.loop.current
    assert model.weight.device == cache.parts[0].inputs.device == cuda


def test_autograd_models_and_probes_on_a_stream(cuda):
    hidden, probed = Hidden.like(CASE).to(cuda), probe(CASE).to(cuda)
    for model in (hidden, probed):
        assert CASE.fit(model, list(CASE.loader(100)), sampling="smoothness")[1].converged
    assert CASE.gap(hidden) < WITHIN and probe_gap(CASE, probed.cpu()) < WITHIN


def test_the_ordinary_loop(cuda):
    def moving(model, loader, criterion, optimizer):
        for x, y in loader:
            optimizer.zero_grad()
            criterion(model(x.to(cuda)), y.to(cuda)).backward()
            optimizer.step()

    model, *_, optimizer = arguments = set_up(CASE, CASE.loader(128), CASE.model().to(cuda))
    assert train(*arguments, moving) + 1 == optimizer.result.passes
    assert CASE.gap(model) < WITHIN


@pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
def test_a_checkpoint_moves_between_devices(cuda):
    first, *_, optimizer = set_up(CASE, model=probe(CASE), cache_size=50)
    optimizer.solve(3)
    second, *_, going_on = set_up(CASE, model=probe(CASE).to(cuda), cache_size=50)
    second.load_state_dict(first.state_dict())
    going_on.load_state_dict(optimizer.state_dict())
    assert going_on.solve().passes == optimizer.solve().passes
    assert torch.allclose(flat(second), flat(first), atol=1e-4)


@pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
@pytest.mark.parametrize("make", [lambda case: case.model(), probe, Hidden.like])
def test_a_pass_reads_the_device_no_more_often_with_more_batches(gpu, loss, make):
    case, counts = make_case(loss, rows=120, width=3), []
    dataset = TensorDataset(*case.tensors(), torch.arange(120.0) % 3)
    for batch_size in (60, 20):
        batches = list(DataLoader(dataset, batch_size))
        optimizer = case.optimizer(make(case).cuda(), batches)
        fit = optimizer._fit
        with fit.working():
            before = gpu.reads.total()
            request, _ = fit.first_pass()
            fit.problem.sweep([request])
        counts.append(gpu.reads.total() - before)
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
@pytest.mark.parametrize("options", [{}, {"sampling": "smoothness", "mode": "standard"}])
def test_no_tensor_is_made_on_the_default_device(loss, options):
    case = make_case(loss, rows=200, width=3)
    subset, batches = Subset(case.dataset(), range(199, -1, -1)), list(case.loader())
    for model, loader in [(case.model(), subset), (Hidden.like(case), batches)]:
        criterion = case.criterion()
        with torch.device("meta"):
            optimizer = case.optimizer(model, loader, criterion, cache_size=50, **options)
            for x, y in batches:
                criterion(model(x), y).backward()
                optimizer.step()
            optimizer.load_state_dict(optimizer.state_dict())
            assert optimizer.solve().converged
        assert case.gap(model) < WITHIN


def test_a_finished_fit_stays_finished_when_the_model_is_moved(cuda):
    model, *_, optimizer = set_up(CASE, model=CASE.model().to(cuda))
    result = optimizer.solve()
    model.cpu()  # as Lightning does after a fit
    assert optimizer.result == optimizer.solve() == result and optimizer.converged
    twin, *_, loaded = set_up(CASE)
    twin.load_state_dict(model.state_dict())
    loaded.load_state_dict(optimizer.state_dict())
    assert loaded.result == result
    model.bias.data += 1
    assert not optimizer.converged
    assert optimizer.solve().converged and CASE.gap(model) < WITHIN


@pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
def test_an_unfinished_fit_moves_with_the_model(cuda):
    expected = set_up(CASE, cache_size=50)[-1].solve()
    model, *_, optimizer = set_up(CASE, cache_size=50)
    optimizer.solve(3)
    model.to(cuda)
    found = [progress.objective for progress in optimizer.solve().history]
    assert found == pytest.approx([progress.objective for progress in expected.history])


@pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
@pytest.mark.parametrize("in_a_loop", [False, True])
def test_a_checkpoint_from_a_device_without_float64_resumes(monkeypatch, in_a_loop):
    case = make_case("softmax", rows=200, width=3)
    model, loader, criterion, optimizer = set_up(case, list(case.loader()), cache_size=50)
    monkeypatch.setattr(_kernels, "enabled", lambda device: False)
    with monkeypatch.context() as as_on_apple_s_gpus:
        for name, module in list(sys.modules.items()):
            if name.startswith("torch_reuse") and hasattr(module, "wide_dtype"):
                as_on_apple_s_gpus.setattr(module, "wide_dtype", lambda device: torch.float32)
        optimizer.solve(3)
        epoch(model, loader[: 2 * in_a_loop], criterion, optimizer)
        saved = optimizer.state_dict()
    *_, going_on = arguments = set_up(case, loader, model, cache_size=50)
    going_on.load_state_dict(saved)
    epoch(model, loader[2 * in_a_loop :], *arguments[2:])
    assert len(going_on.result.history) == 4 and going_on.result.passes == 5
    assert going_on.solve().converged and case.gap(model) < WITHIN
