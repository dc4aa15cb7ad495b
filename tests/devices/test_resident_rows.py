"""Host rows cross to the device once, as far as they fit, and where they lie changes nothing."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from simulated_cuda import simulate
from torch import nn
from torch.utils.data import DataLoader, Subset

from torch_reuse import ArrayDataset, ReuseCatalyst, regularization_path
from torch_reuse._data.matrices.categorical import Categorical
from torch_reuse._fit import resident
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._solver.app import APP
from torch_reuse.estimators import ReuseClassifierCV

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
    if front and torch.__version__ < "2.5":
        pytest.skip("as_subclass fails on the simulated device")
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


@pytest.mark.parametrize("owner, method", [(LinearObjective, "add"), (APP, "step")])
def test_a_device_that_fills_up_midway_costs_only_uploads(gpu, monkeypatch, owner, method):
    expected, work, calls = objectives(optimizer_for()), getattr(owner, method), itertools.count()

    def crowded(*arguments):
        if next(calls) == (6 if method == "add" else 2):
            gpu.memory = gpu.live_bytes
        return work(*arguments)

    monkeypatch.setattr(owner, method, crowded)
    gpu.reset()
    assert objectives(optimizer_for()) == expected and gpu.uploaded_bytes > 1.4 * BYTES


def test_blocks_shrink_if_not_even_one_fits(monkeypatch):
    monkeypatch.setattr(LinearObjective, "block_rows", lambda *_: ROWS)
    data = ArrayDataset(X.astype("f8"), Y)
    with simulate():
        expected = objectives(optimizer_for(data, cache_size=None))
    with simulate(2 * X.nbytes):
        assert objectives(optimizer_for(data, cache_size=None)) == pytest.approx(expected)


@pytest.mark.parametrize("mean, itemsize", [(0, 2), (1 << 40, 8)])
def test_integers_are_multiplied_in_float32_if_they_are_small(gpu, mean, itemsize):
    optimizer = optimizer_for(ArrayDataset((3 * X).astype(np.int64) + mean, Y), tol=1e-6)
    optimizer.solve(1)
    assert optimizer._fit.accepted[0].precise == bool(mean)
    assert gpu.uploaded_bytes / X.size == pytest.approx(itemsize, rel=0.1)


def test_categorical_sums_sort_each_block_once(gpu, monkeypatch):
    codes = torch.from_numpy(_random.integers(2, WIDTH, (ROWS, 1), "i4"))
    table = Categorical(torch.from_numpy(X[:, :2] + 100), torch.arange(2), codes, WIDTH)
    sorted_rows = []
    for name in ("sort", "index_put_"):  # the second one sorts on CUDA

        def counted(tensor, *args, _method=getattr(torch.Tensor, name), **kwargs):  # noqa: B008
            sorted_rows.append(len(args[0][0]) if args and args[0] else len(tensor))
            return _method(tensor, *args, **kwargs)

        monkeypatch.setattr(torch.Tensor, name, counted)
    optimizer_for(ArrayDataset(table, Y)).solve(PASSES)
    assert sorted_rows.count(ROWS // 4) in (4, 8)  # the simulator may pass each call on again


@pytest.mark.parametrize("share", [0, 0.6])
def test_the_user_may_cap_the_rows_that_are_kept(gpu, share):
    optimizer_for(resident_bytes=share * BYTES).solve(3)
    assert gpu.uploaded_bytes / BYTES == pytest.approx(2 if share else 3, rel=0.1)


def test_folds_share_one_upload(gpu):
    options = {"alphas": [0.1], "cv": 2, "tol": 1e-2, "device": "cuda", "random_state": 0}
    shared = ReuseClassifierCV(**options).fit(X, Y)
    assert gpu.uploaded_bytes < 1.5 * BYTES
    streamed = ReuseClassifierCV(**options, resident_bytes=0).fit(X, Y)
    assert (shared.coef_ == streamed.coef_).all() and (shared.scores_ == streamed.scores_).all()
