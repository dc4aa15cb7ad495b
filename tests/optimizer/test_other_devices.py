"""A model on another device than the data.

Torch's ``lazy`` device computes real values and refuses CPU operands, so it stands in for a GPU.
It says nothing of a GPU's speed or rounding.
"""

import functools
import itertools

import pytest
import torch
from loop_tools import WITHIN, Hidden, flat, probe, probe_gap, set_up, train
from reference import CRITERIA, make_case
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, Subset, TensorDataset

CASE = make_case(rows=200, width=3)
NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
_HOST_READS = {"item", "tolist", "cpu", "numpy", "nonzero", "equal", "allclose"} | {
    f"__{kind}__" for kind in ("bool", "int", "float", "index")
}


class Lazy(TorchFunctionMode):
    """Counts reads of device values, and mends ``split``, whose pieces lose their device."""

    reads = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if args and isinstance(args[0], torch.Tensor) and args[0].device.type == "lazy":
            if name in _HOST_READS:
                self.reads += 1
                torch._lazy.mark_step()  # or every read would compute the whole history again
            if name in ("split", "unbind"):
                return self._pieces(function, *args, **kwargs or {})
        return function(*args, **kwargs or {})

    @staticmethod
    def _pieces(function, tensor, *args, **kwargs):
        if function.__name__ == "unbind":
            assert args in ((), (0,))
            return tuple(tensor[index] for index in range(len(tensor)))
        dim = args[1] if len(args) > 1 else kwargs.get("dim", 0)
        sizes = [p.shape[dim] for p in function(torch.empty(tensor.shape), *args, **kwargs)]
        starts = itertools.accumulate(sizes, initial=0)
        return tuple(tensor.narrow(dim, *span) for span in zip(starts, sizes, strict=False))


@functools.cache
def start_lazy_backend():
    pytest.importorskip("torch._lazy.ts_backend").init()


@pytest.fixture
def lazy():
    start_lazy_backend()
    with torch.jit.optimized_execution(False), Lazy() as mode:
        yield mode


@pytest.fixture(params=["lazy", pytest.param("cuda", marks=NEEDS_CUDA)])
def device(request):
    if request.param == "lazy":
        request.getfixturevalue("lazy")
    return request.param


@pytest.mark.parametrize("loss", CRITERIA)
def test_solve_with_the_data_on_the_host(device, loss):
    case = make_case(loss, rows=200, width=3)
    model, *_, optimizer = set_up(case, model=case.model().to(device), cache_size=100)
    assert optimizer.solve().converged and case.gap(model) < WITHIN
    (cache,) = optimizer._fit.loop.current
    assert model.weight.device.type == cache.parts[0].inputs.device.type == device


def test_autograd_models_and_probes_on_a_stream(device):
    hidden, probed = Hidden.like(CASE).to(device), probe(CASE).to(device)
    for model in (hidden, probed):
        assert CASE.fit(model, list(CASE.loader(100)), sampling="smoothness")[1].converged
    assert CASE.gap(hidden) < WITHIN and probe_gap(CASE, probed.cpu()) < WITHIN


def test_the_ordinary_loop(device):
    def moving(model, loader, criterion, optimizer):
        for x, y in loader:
            optimizer.zero_grad()
            criterion(model(x.to(device)), y.to(device)).backward()
            optimizer.step()
            if device == "lazy":
                torch._lazy.mark_step()

    model, *_, optimizer = arguments = set_up(CASE, CASE.loader(128), CASE.model().to(device))
    assert train(*arguments, moving) + 1 == optimizer.result.passes
    assert CASE.gap(model) < WITHIN


@pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
def test_a_checkpoint_moves_between_devices(device):
    first, *_, optimizer = set_up(CASE, model=probe(CASE), cache_size=50)
    optimizer.solve(3)
    second, *_, going_on = set_up(CASE, model=probe(CASE).to(device), cache_size=50)
    second.load_state_dict(first.state_dict())
    going_on.load_state_dict(optimizer.state_dict())
    assert going_on.solve().passes == optimizer.solve().passes
    assert torch.allclose(flat(second), flat(first), atol=1e-4)


@pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
@pytest.mark.parametrize("make", [lambda case: case.model(), probe, Hidden.like])
def test_a_pass_reads_the_device_no_more_often_with_more_batches(lazy, loss, make):
    case, counts = make_case(loss, rows=120, width=3), []
    dataset = TensorDataset(*case.tensors(), torch.arange(120.0) % 3)
    for batch_size in (60, 20):
        batches = list(DataLoader(dataset, batch_size))
        optimizer = case.optimizer(make(case).to("lazy"), batches)
        fit = optimizer._fit
        with fit.working():
            before = lazy.reads
            request, _ = fit.first_pass()
            fit.problem.sweep([request])
        counts.append(lazy.reads - before)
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
