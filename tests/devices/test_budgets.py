"""What a fit costs on the simulated device: memory, launches and host reads."""

import copy
import re

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from simulated_cuda import simulate
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst

pytestmark = pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")


def optimizer_for(rows, width, classes, sparse=False, **options):
    """In float64, which takes the most memory."""
    random = np.random.default_rng(0)
    X = sp.random(rows, width, 0.5, "csr", None, random) if sparse else random.random((rows, width))
    y = np.arange(rows) % max(classes, 2)
    criterion = nn.CrossEntropyLoss() if classes > 1 else nn.BCEWithLogitsLoss()
    model = nn.Linear(width, classes, dtype=torch.float64, device="cuda")
    return ReuseCatalyst(model, ArrayDataset(X, y), criterion, weight_decay=1e-3, seed=0, **options)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", [(5000, 32, 1), (300, 4, 1000)])
def test_the_guard_s_prediction_covers_the_peak_and_is_not_far_above_it(shape, sparse):
    with simulate() as gpu:
        optimizer_for(*shape, sparse, cache_size=shape[0]).solve(4)
    with simulate(memory=gpu.peak_bytes - 1), pytest.raises(ValueError, match="needs") as refusal:
        optimizer_for(*shape, sparse, cache_size=shape[0]).solve(4)
    predicted = int(re.search(r"about (\d+) MiB", str(refusal.value))[1]) << 20
    assert predicted < 4 * gpu.peak_bytes


def test_the_cache_size_that_the_guard_advises_fits():
    with simulate(memory=9 << 20), pytest.raises(ValueError, match="Lower") as refusal:
        optimizer_for(5000, 32, 1, cache_size=5000).solve()
    advised = int(re.search(r"to (\d+)", str(refusal.value))[1])
    with simulate(memory=9 << 20):
        assert optimizer_for(5000, 32, 1, cache_size=advised).solve().converged


def test_launches_do_not_grow_with_the_classes(gpu):
    counts = []
    for classes in (10, 1000):
        gpu.reset()
        optimizer_for(2000, 4, classes, cache_size=50).solve(2)
        counts.append(gpu.launches.total())
    assert counts[1] < 1.5 * counts[0]


def test_gathered_blocks_take_few_launches_and_the_cpu_s_steps(gpu):
    X = torch.randn(12_000, 24, dtype=torch.float64, generator=torch.manual_seed(0))
    data = ArrayDataset(X, (X @ torch.randn(24, 400).double() + torch.randn(12_000, 400)).argmax(1))
    on_the_cpu = nn.Linear(24, 400, dtype=torch.float64)
    histories = []
    for model in (copy.deepcopy(on_the_cpu).cuda(), on_the_cpu):
        optimizer = ReuseCatalyst(model, data, nn.CrossEntropyLoss(), weight_decay=1e-3, seed=0)
        histories.append([progress.objective for progress in optimizer.solve(6).history])
    assert histories[0] == pytest.approx(histories[1], rel=1e-6)
    gathering = sum(count for line, count in gpu.launches.items() if ".grams:" in line)
    assert 0 < gathering < 400 and gpu.launches.total() < 4000


def test_the_readme_s_problem_keeps_to_its_budget_and_to_the_cpu_s_steps(gpu):
    X = torch.randn(20_000, 50, generator=torch.manual_seed(0))
    data = ArrayDataset(X, (X[:, :10] + torch.randn(20_000, 10)).argmax(1))
    on_the_cpu = nn.Linear(50, 10)
    histories = []
    for model in (copy.deepcopy(on_the_cpu).cuda(), on_the_cpu):
        optimizer = ReuseCatalyst(model, data, nn.CrossEntropyLoss(), weight_decay=1e-4, seed=0)
        histories.append([progress.objective for progress in optimizer.solve().history])
    assert histories[0] == pytest.approx(histories[1], rel=1e-5)
    # Set-up included. The fit takes seven or eight passes, by the draw.
    assert gpu.launches.total() <= 2000 and gpu.reads.total() <= 80
