"""Rows reach a CUDA device intact, through bounded pinned memory, and TF32 stays out."""

import threading

import pytest
import torch
from reference import make_case
from torch import nn
from torch.utils.data import DataLoader

from torch_reuse._data import precision, staging
from torch_reuse._data.batch import Batch
from torch_reuse._data.devices import plain_arithmetic, transfer
from torch_reuse._data.fingerprint import Fingerprint, row_hashes

BUFFER = 4096
CPU = torch.device("cpu")


@pytest.fixture
def small_buffers(monkeypatch):
    monkeypatch.setattr(staging, "BUFFER_BYTES", BUFFER)
    staging.staging.cache_clear()
    yield
    staging.staging.cache_clear()


def test_every_layout_arrives(cuda, small_buffers):
    table = torch.arange(60_000.0).view(20, -1)
    given = [table.T[:100], table[:2], table[0, 0], table[:0], table[0, 5].expand(3000)]
    given += [table[:3, :7] > 5, table[:3, :5].bfloat16(), table[:4].double().view(2, 2, -1)]
    sent = [transfer(tensor, cuda) for tensor in given]
    assert all(torch.equal(there.cpu(), here) for there, here in zip(sent, given, strict=True))


def test_a_stream_may_refill_its_pinned_buffer(cuda, small_buffers):
    buffer = torch.zeros(300, pin_memory=True)
    sent = [transfer(buffer.fill_(number), cuda) for number in range(20)]
    assert torch.stack(sent).mean(1).tolist() == list(range(20))


def test_pinned_memory_is_bounded_and_the_host_does_not_wait_for_values(gpu, small_buffers):
    for rows in torch.randn(20, 5000).T.split(40):
        transfer(rows, torch.device("cuda", 0))
    assert gpu.peak_pinned_bytes == 2 * BUFFER and not gpu.reads


def test_checksums_of_rows_on_several_devices(gpu):
    x, y = torch.randn(9, 4), torch.randn(9)
    whole, spread = Fingerprint(), Fingerprint()
    whole.add(*row_hashes(Batch(x, y)))
    places = [("cuda:0", "cuda:1"), ("cuda:1", "cpu"), ("cpu", "cuda:0")]
    for a, b, (first, second) in zip(x.split(3), y.split(3), places, strict=True):
        spread.add(*row_hashes(Batch(a.to(first), b.to(second))))
    assert spread.sums() == whole.sums()


def test_a_loader_under_a_default_device(cuda):
    case = make_case(rows=100)
    loader, model = DataLoader(list(case.dataset()), 64), case.model().to(cuda)
    with cuda:
        result = case.optimizer(model, loader).solve()
    assert result.converged and case.gap(model.cpu()) < 1e-5


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_tf32_does_not_change_a_fit(cuda, tf32):
    case, fits = make_case(rows=100), []
    for setting in ("highest", "high"):
        torch.set_float32_matmul_precision(setting)
        model = nn.Sequential(case.model(), nn.Identity()).to(cuda)
        fits.append((case.fit(model)[1].passes, model[0].weight.tolist()))
        assert torch.get_float32_matmul_precision() == setting
    assert fits[0] == fits[1]


@pytest.mark.parametrize("old_torch", [False, True])
def test_the_setting_comes_back_when_the_last_thread_is_done(tf32, old_torch, monkeypatch):
    monkeypatch.setattr(precision, "_HAS_TREE", precision._HAS_TREE and not old_torch)
    entered, leave = threading.Event(), threading.Event()

    def work():
        with plain_arithmetic(CPU):
            entered.set()
            leave.wait()

    thread = threading.Thread(target=work, daemon=True)
    with plain_arithmetic(CPU):
        with precision.callers_precision():
            assert torch.backends.cuda.matmul.allow_tf32
        assert not torch.backends.cuda.matmul.allow_tf32
        thread.start()
        entered.wait()
    assert not torch.backends.cuda.matmul.allow_tf32
    leave.set()
    thread.join()
    assert torch.backends.cuda.matmul.allow_tf32


def settings():
    """All that can be read, also after a change to the root that unset nodes would follow."""
    b, found = torch.backends, []
    nodes = [b, b.cudnn, b.cuda.matmul, b.cudnn.conv, b.cudnn.rnn, b.mkldnn.matmul, b.mkldnn.conv]
    switches = [torch.get_float32_matmul_precision, lambda: b.cuda.matmul.allow_tf32]
    for read in [*switches, lambda: b.cudnn.allow_tf32]:
        try:
            found.append(read())
        except RuntimeError:
            found.append("mixed")
    for root in ("tf32", "ieee", b.fp32_precision):
        b.fp32_precision = root
        found += [node.fp32_precision for node in nodes]
    return found


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize(
    "owner, name, value",
    [
        (torch.backends, "fp32_precision", "none"),
        (torch.backends, "fp32_precision", "tf32"),
        (torch.backends.cudnn, "fp32_precision", "tf32"),
        (torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        (torch.backends.cuda.matmul, "allow_tf32", True),
    ],
)
def test_either_way_of_asking_for_tf32_is_left_as_it_was(owner, name, value):
    matmul = torch.backends.cuda.matmul
    matmul.fp32_precision = "none"
    setattr(owner, name, value)
    try:
        before = settings()
        with pytest.raises(KeyError), plain_arithmetic(torch.device("cuda")):
            assert matmul.fp32_precision == torch.backends.cudnn.conv.fp32_precision == "ieee"
            assert not matmul.allow_tf32
            raise KeyError
        assert settings() == before
    finally:
        setattr(owner, name, False if value is True else "none")
