"""Host rows cross to the device once, as far as they fit, and where they lie changes nothing."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from simulated_cuda import simulate
from torch import nn
from torch.utils.data import DataLoader, Subset

from torch_reuse import ArrayDataset, ReuseCatalyst, regularization_path
from torch_reuse._fit import resident
from torch_reuse._objective.linear import LinearObjective

pytestmark = pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
ROWS, WIDTH, PASSES = 36_000, 32, 4
_random = np.random.default_rng(0)
X = _random.standard_normal((ROWS, WIDTH), "f4")
Y = (X[:, 0] + _random.standard_normal(ROWS) > 0).astype("f4")
BCE, BYTES = nn.BCEWithLogitsLoss(), X.nbytes + Y.nbytes
OPTIONS = {"cache_size": 300, "seed": 0, "tol": 1e-12}


@pytest.fixture(autouse=True)
def _four_blocks(monkeypatch):
    monkeypatch.setattr(LinearObjective, "block_rows", lambda *_: ROWS // 4)
    monkeypatch.setattr(resident, "_LEAST_BLOCK_VALUES", 1)
    monkeypatch.setattr(resident, "_TEMPORARY_BYTES", 1 << 20)


def optimizer_for(data=None, *front, **options):
    torch.manual_seed(0)
    model = nn.Sequential(*front, nn.Linear(WIDTH, 1)).cuda()
    data = ArrayDataset(X, Y) if data is None else data
    return ReuseCatalyst(model, data, BCE, weight_decay=1e-3, **OPTIONS | options)


def objectives(optimizer):
    return [progress.objective for progress in optimizer.solve(PASSES).history]


@pytest.mark.parametrize(
    "data, front, uploads",
    [
        (ArrayDataset(X, Y), (), 1),
        (Subset(ArrayDataset(X, Y), torch.arange(ROWS).flip(0)), (), 1),
        (ArrayDataset(X.astype("f2"), Y), (), 0.52),
        (ArrayDataset(sp.csr_matrix(X * (X > 1)), Y), (), 0.38),
        (DataLoader(ArrayDataset(X, Y), 5000), (nn.Tanh(),), 2),  # the inputs, then the features
    ],
)
def test_rows_cross_once_and_are_freed_on_return(gpu, data, front, uploads):
    optimizer = optimizer_for(data, *front)
    assert optimizer.solve(PASSES).passes == PASSES
    assert gpu.uploaded_bytes / BYTES == pytest.approx(uploads, rel=0.1)
    assert gpu.live_bytes < BYTES / 10


def test_a_seeded_fit_is_the_same_however_many_rows_fit():
    fits, uploads = [], []
    for memory in (100 << 20, 7_700_000, 6_000_000):
        with simulate(memory) as gpu:
            fits.append(objectives(optimizer_for(cache_size=None)))
        uploads.append(gpu.uploaded_bytes / BYTES)
    assert fits[0] == fits[1] == fits[2]
    assert uploads[0] + 0.5 < uploads[1] < uploads[2] - 0.5


def test_a_sweep_shares_one_upload(gpu):
    model = nn.Linear(WIDTH, 1).cuda()
    regularization_path(model, ArrayDataset(X, Y), BCE, [1, 0.1, 0.01], max_passes=2, **OPTIONS)
    assert gpu.uploaded_bytes < 1.1 * BYTES and gpu.live_bytes < BYTES / 10


def test_a_training_loop_keeps_no_rows(gpu):
    optimizer = optimizer_for()
    model = optimizer._run.arguments.model
    BCE(model(torch.tensor(X[:9]).cuda()), torch.tensor(Y[:9, None]).cuda()).backward()
    optimizer.step()
    assert gpu.uploaded_bytes > BYTES > 10 * gpu.live_bytes
