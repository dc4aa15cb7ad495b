"""The compiled CPU kernels, against the plain torch path that other devices take."""

import math
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch
from reference import make_case
from torch import nn

from torch_reuse import _kernels, losses
from torch_reuse._data import fingerprint
from torch_reuse._data.batch import Batch, as_column
from torch_reuse._data.matrices import as_matrix, hashing
from torch_reuse._kernels import dense, elementary, simd, threads
from torch_reuse._model.criteria import as_loss
from torch_reuse._objective import linear
from torch_reuse._objective.passes import MOMENTS, Request
from torch_reuse._objective.structure import analyse


@pytest.fixture(autouse=True)
def small_fits_use_kernels(monkeypatch):
    monkeypatch.setattr(_kernels, "_FEWEST_VALUES", 1)


def criteria(outputs):
    per_output = torch.linspace(0.5, 2, outputs)
    yield from (nn.MSELoss(), nn.HuberLoss(delta=0.3), nn.PoissonNLLLoss(), losses.GammaLoss())
    yield from (
        losses.TweedieLoss(1.3),
        losses.NegativeBinomialLoss(0.7),
        losses.SquaredHingeLoss(),
    )
    yield nn.BCEWithLogitsLoss(per_output, pos_weight=per_output.flip(0))
    if outputs > 1:
        yield nn.CrossEntropyLoss(per_output, ignore_index=1)


def evaluate(criterion, x, outputs, precise, extras):
    generator = torch.Generator().manual_seed(0)
    rows, width = x.shape

    def random(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    y = random(rows, outputs)
    if isinstance(criterion, nn.CrossEntropyLoss):
        y = y.argmax(1)
        y[0] = 0
    elif isinstance(criterion, losses.SquaredHingeLoss):
        y = y.round()
    batch = Batch(as_column(x), y, *((random(rows), random(rows)) if extras else ()))
    layer = nn.Linear(width, outputs)
    objective = analyse(layer, list(layer.parameters()), criterion, batch).objective
    shift = random(width).float() if extras and x.layout == torch.strided else None
    request = Request((random(objective.size) - 0.5) / width**0.5, MOMENTS, precise, shift=shift)
    sums = objective.new_sums(request)
    objective.add(sums, request, objective.encode(batch))
    return sums


def assert_paths_agree(monkeypatch, x, outputs, precise, extras):
    for criterion in criteria(outputs):
        compiled = evaluate(criterion, x, outputs, precise, extras)
        with monkeypatch.context() as patch:
            patch.setattr(_kernels, "enabled", lambda device: False)
            patch.setattr(linear, "add_fused", None)
            plain = evaluate(criterion, x, outputs, precise, extras)
        tolerance = 1e-11 if precise else 3e-5
        for name, expected in plain.items():
            slack = tolerance * max(float(expected.abs().max()), 1)
            torch.testing.assert_close(compiled[name], expected, rtol=0, atol=slack)


@pytest.mark.parametrize("shape", [(1, 1), (7, 5), (33, 16), (100, 17), (1500, 300)])
@pytest.mark.parametrize("outputs", [1, 3, 9])
@pytest.mark.parametrize("precise, extras", [(False, False), (False, True), (True, True)])
def test_dense_kernel(monkeypatch, shape, outputs, precise, extras):
    x = torch.randn(shape, generator=torch.Generator().manual_seed(1))
    assert_paths_agree(monkeypatch, x, outputs, precise, extras)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64, torch.uint8])
def test_dense_kernel_on_strided_rows_of_other_dtypes(monkeypatch, dtype):
    x = (3 * torch.rand(40, 200, generator=torch.Generator().manual_seed(1))).to(dtype).T
    assert_paths_agree(monkeypatch, x, 1, dtype == torch.float64, True)


@pytest.mark.parametrize("outputs", [1, 3])
def test_sparse_kernels(monkeypatch, outputs):
    x = torch.randn(3000, 200, generator=torch.Generator().manual_seed(1))
    assert_paths_agree(monkeypatch, (x * (x > 0.5)).to_sparse(), outputs, True, True)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_rows_are_read_where_they_lie(dtype):
    x = torch.randn(300, 37, generator=torch.Generator().manual_seed(1)).to(dtype)
    x[0, :3] = torch.tensor([6e-8, -2e-5, 0])  # denormal in float16
    assert dense.reads(x, torch.float32) or not simd.READS_FLOAT16
    sums, expected = (evaluate(nn.MSELoss(), rows, 2, False, True) for rows in (x, x.float()))
    assert all(torch.equal(sums[name], expected[name]) for name in sums)


def test_a_pass_with_hundreds_of_classes():
    x = torch.randn(333, 70, generator=torch.Generator().manual_seed(1))
    sums = evaluate(nn.CrossEntropyLoss(), x, 203, False, True)
    with _kernels.problem_size(lambda: 0):
        expected = evaluate(nn.CrossEntropyLoss(), x, 203, True, True)
    torch.testing.assert_close(sums, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("outputs", [1, 11])
def test_sparse_products_with_empty_and_long_rows_and_columns(compiled, outputs):
    generator = torch.Generator().manual_seed(1)
    x, w, r = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in [(1500, 40), (outputs, 40), (1500, outputs)]
    )
    x[:, 1:].masked_fill_(x[:, 1:] < 1, 0)
    x[[0, 700, -1]], x[:, [5, -1]] = 0, 0
    matrix = as_column(x.to_sparse())
    with _kernels.problem_size(lambda: math.inf if compiled else 0):
        for rows in (slice(None), slice(1)):
            torch.testing.assert_close(matrix[rows].matmul(w), x[rows] @ w.T)
            torch.testing.assert_close(matrix[rows].rmatmul(r[rows]), r[rows].T @ x[rows])
        torch.testing.assert_close(matrix.rmatmul(r, squared=True), r.T @ x**2)
        torch.testing.assert_close(matrix.squared_norms(w[0]), x**2 @ w[0])
        bent = r * (x @ w.T + w[:, 0])
        torch.testing.assert_close(matrix.round_trip(w, w[:, 0], r), (bent.T @ x, bent))
    assert torch.equal(matrix.row_hashes(), as_matrix(x).row_hashes())


@pytest.mark.parametrize(
    "criterion",
    [
        nn.BCEWithLogitsLoss(),
        nn.PoissonNLLLoss(),
        losses.GammaLoss(),
        losses.TweedieLoss(1.3),
        losses.NegativeBinomialLoss(0.7),
    ],
)
def test_a_constant_output_s_shortcut_gives_the_sums_over_rows(criterion):
    y = torch.rand(50, 3, dtype=torch.float64, generator=torch.manual_seed(0))
    z = torch.tensor([-2.0, 0.1, 3.0], dtype=torch.float64)
    loss = as_loss(criterion, z[None], y[:1])
    total, _, residual, curvature = loss.derivatives(z.expand_as(y), y, None, True)
    sums = loss.at_constant(z, y, None)
    torch.testing.assert_close(sums, torch.cat([total[None], residual.sum(0), curvature.sum(0)]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_compiled_softmax_against_autograd(dtype):
    generator = torch.Generator().manual_seed(1)
    z = (20 * torch.randn(150, 7, generator=generator)).round()  # with ties
    y, criterion = torch.arange(150) % 7, nn.CrossEntropyLoss(reduction="sum", ignore_index=2)
    found = as_loss(criterion, z, y).derivatives(z.to(dtype), y, None, True)
    total = criterion(z := z.double().requires_grad_(), y)
    p = z.detach().softmax(1) * (y != 2)[:, None]
    slack = {"rtol": 0, "atol": 4 * torch.finfo(dtype).eps, "check_dtype": False}
    torch.testing.assert_close(found.total / total.detach(), torch.ones(()), **slack)
    torch.testing.assert_close(found.residual, torch.autograd.grad(total, z)[0], **slack)
    torch.testing.assert_close(found.curvature, p * (1 - p), **slack)


def test_compiled_checksums_are_those_of_other_devices(monkeypatch):
    x = torch.randn(300, 131, generator=torch.Generator().manual_seed(1))
    compiled = fingerprint.input_hashes((x,))
    monkeypatch.setattr(hashing, "_WORTH_COMPILING", math.inf)
    assert torch.equal(compiled, fingerprint.input_hashes((x,)))
    assert len(compiled.unique()) == 300


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_columns_stored_one_after_another(loss):
    case = make_case(loss, 60_000, 20)
    case.X = np.asfortranarray(case.X + np.float32(50))
    model, result = case.fit()
    assert result.converged and case.gap(model) < 2e-6


def test_polynomials_match_the_c_library():
    exp, log1p = numba.njit(lambda x: elementary.exp(x)), numba.njit(lambda x: elementary.log1p(x))
    for x in np.linspace(-700, 700, 1001):
        assert exp(x) == pytest.approx(math.exp(x), rel=3e-16 * (2 + abs(x)), abs=0)
    for x in [0, *np.logspace(-30, 0, 500)]:
        assert log1p(x) == pytest.approx(math.log1p(x), rel=1e-15, abs=0)
    any_log1p = numba.njit(lambda x: elementary.any_log1p(x))
    for x in [0, 1 - 1e-16, 1, 3, *np.logspace(-30, 6, 500)]:
        assert any_log1p(x) == pytest.approx(math.log1p(x), rel=1e-15, abs=0)
    assert (exp(800.0), exp(-800.0), exp(-math.inf)) == (math.inf, 0, 0)
    assert math.isnan(exp(math.nan))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_features_are_computed_in_float32(dtype):
    case = make_case("logistic", 40_000, 30)
    x, y = case.tensors()
    case.X = x.to(dtype).float().numpy()
    model, result = case.fit(loader=torch.utils.data.TensorDataset(x.to(dtype), y))
    assert result.converged and case.gap(model) < 2e-6


@pytest.fixture(params=["torch's pool", "own pool"])
def two_threads(request, monkeypatch):
    if request.param == "own pool":
        monkeypatch.setattr(threads, "_openmp_parallel", None)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_every_task_runs_once_and_errors_come_back(two_threads):
    done = []
    threads.run_tasks(done.append, 50)
    assert sorted(done) == list(range(50))
    with pytest.raises(ZeroDivisionError):
        threads.run_tasks(lambda index: 1 / (index - 3), 8)


def fit_weights(_=None):
    return make_case("logistic", 20_000, 40).fit()[0].weight.detach().numpy()


def test_fits_in_concurrent_threads_agree(two_threads):
    case = make_case("logistic", 20_000, 40)
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(case.fit, [case.model() for _ in range(3)]))
    assert all(case.gap(model) < 2e-6 for model, _ in fits)
    assert torch.get_num_threads() == 2


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_worker_can_fit_after_its_parent_has(two_threads):
    expected = fit_weights()
    # Like a DataLoader's workers, the child uses one thread.
    with multiprocessing.get_context("fork").Pool(1, torch.set_num_threads, (1,)) as pool:
        np.testing.assert_allclose(pool.apply_async(fit_weights).get(120), expected, atol=1e-3)
