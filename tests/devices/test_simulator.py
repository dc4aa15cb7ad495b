"""The simulated device behaves as CUDA does. With a GPU, the rules are checked on it as well."""

import copy

import numpy as np
import pytest
import torch
from simulated_cuda import simulate
from torch import nn


def test_tensors_stay_where_they_are_put(cuda):
    model = nn.Linear(3, 2)
    weight, x = model.weight, torch.ones(4, 3, device="cuda")
    model.to(cuda)(x)[:, [1]].sum().backward()
    assert model.weight is weight and weight.grad.tolist() == [[0] * 3, [4] * 3]
    there = [weight, weight.grad, x.T[1:], x.new_tensor([1]), x * torch.tensor(2), x.to_sparse()]
    there += [torch.ones(2).to(x), copy.deepcopy(model).bias, x.double(), torch.ones_like(x)]
    assert {tensor.device for tensor in there} == {cuda}
    here = [x.cpu(), torch.as_tensor(x, device="cpu"), x.new_ones(1, device="cpu"), torch.ones(1)]
    assert not any(tensor.is_cuda for tensor in here)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.index_select(0, torch.tensor([1])),
        lambda x: x.long()[None] @ x.long()[:, None],
        lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
        lambda x: np.asarray(x),
        lambda x: x.pin_memory(),
        lambda x: torch.ones(1).expand(3).pin_memory(),
    ],
)
def test_what_cuda_refuses(cuda, mistake):
    x = torch.ones(3, device=cuda)
    with pytest.raises((RuntimeError, TypeError)):
        mistake(x)


def test_tf32_follows_the_setting(cuda):
    x = torch.full((256, 256), 1 + 2**-12, device=cuda)
    assert (x @ x)[0, 0] > 256.1
    torch.set_float32_matmul_precision("high")
    try:
        has_tf32 = not torch.cuda.is_available() or torch.cuda.is_bf16_supported(False)
        assert (x @ x)[0, 0] == 256 or not has_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


def test_launches_reads_and_bytes_are_counted(gpu):
    x = torch.ones(1024, device="cuda")
    y = (x[:512] * 2).view(2, -1).sum()
    x[0] = 3
    assert (gpu.launches.total(), gpu.reads.total()) == (4, 0)
    assert (gpu.live_bytes, gpu.peak_bytes) == (4096 + 512, 4096 + 2048 + 512)
    float(y), bool(y), x.tolist(), x.cpu(), x[x > 0], x[[0]], torch.tensor([1], device="cuda")
    assert gpu.reads.total() == 7
    x.index_add_(0, x.long(), x.clone())
    assert gpu.unordered.total() == 1


def test_copies_end_only_when_the_host_waits(gpu):
    buffer, event = torch.ones(4, pin_memory=True), torch.cuda.Event()
    x = buffer.to("cuda", non_blocking=True)
    back = x.to("cpu", non_blocking=True)
    event.record()
    assert back.isnan().all() and not event.query() and not gpu.reads
    event.synchronize()
    assert back.tolist() == [1] * 4
    x.copy_(buffer.fill_(2), non_blocking=True)
    buffer.numpy()[0] = 3
    with pytest.raises(RuntimeError, match="pinned memory changed"):
        x.sum().item()


def test_nothing_outlasts_the_simulation():
    before = torch.cuda.Event
    with simulate(memory=1024), pytest.raises(torch.cuda.OutOfMemoryError):
        x = torch.ones(3, device="cuda:1")
        torch.ones(1024, device="cuda")
    assert x.is_cpu and torch.cuda.Event is before
