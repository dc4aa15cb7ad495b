"""The compiled products with the cache, against float64 torch."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch
from reference import make_case

from torch_reuse._kernels import products, simd, symmetric
from torch_reuse._solver.metric import forms

SHAPES = [(1, 1), (6, 3), (67, 17), (259, 64), (1030, 131), (130, 1100)]
DTYPES = [torch.float32, torch.float64]


def random(*shape, dtype):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=dtype)


def between_nans(x):
    """The same rows, in memory that spoils any result that reads beyond them."""
    memory = x.new_full((x.numel() + 4096,), torch.nan)
    return memory[2047 : 2047 + x.numel()].view_as(x).copy_(x)


def assert_matches(actual, expected):
    slack = 30 * torch.finfo(actual.dtype).eps * max(float(expected.abs().max()), 1)
    torch.testing.assert_close(actual.double(), expected, rtol=0, atol=slack)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_products_with_any_number_of_outputs(shape, dtype):
    x = between_nans(random(*shape, dtype=dtype))
    for outputs in (*range(1, 8), 12, 13, 31):
        w, r = random(outputs, shape[1], dtype=dtype), random(outputs, shape[0], dtype=dtype)
        assert_matches(products.margins(x, w), w.double() @ x.double().T)
        assert_matches(products.correlate(x, r, False), r.double() @ x.double())
        by_columns = r.T.contiguous().T
        assert_matches(products.correlate(x, by_columns, True), r.double() @ x.double() ** 2)
        bias, h = random(outputs, dtype=torch.float64), r.T.double()
        columns, bent = products.round_trip(x, w, bias, h)
        assert_matches(bent, h * (x.double() @ w.double().T + bias))
        assert_matches(columns, bent.double().T @ x.double())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("step", [None, 3])
def test_gram_matrix(shape, dtype, step):
    x, centre = between_nans(random(*shape, dtype=dtype)), random(shape[1], dtype=dtype)
    rows = None if step is None else torch.arange(0, len(x), step)
    roots = random(len(x[::step]), dtype=dtype)
    scaled = (x[::step].double() - centre) * roots[:, None]
    assert_matches(symmetric.gram(x, roots, centre, rows), scaled.T @ scaled)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("width", [1, 19, 260])
def test_solves_with_a_stack_of_factors(width, dtype):
    x, b = random(3, 4 * width, width, dtype=torch.float64), random(3, width, dtype=torch.float64)
    matrices = x.mT @ x / width + torch.eye(width)
    factors = torch.linalg.cholesky(matrices.to(dtype))
    expected = np.linalg.solve(matrices.numpy(), b.numpy()[..., None])[..., 0]
    assert_matches(symmetric.solve(factors, b), torch.from_numpy(expected))


def test_classes_of_proportional_curvature_share_one_gram_matrix(monkeypatch):
    gather, compared = forms.BlockPerOutput._grams.func, []

    def gather_both_ways(self):
        grams = gather(self)
        if forms._proportional(self.local.curvature):
            with monkeypatch.context() as patch:
                patch.setattr(forms, "_proportional", lambda _: False)
                compared.append((grams, gather(self)))
        return grams

    monkeypatch.setattr(forms.BlockPerOutput._grams, "func", gather_both_ways)
    case = make_case("softmax", 8000, 12)
    model, result = case.fit()
    assert result.converged and case.gap(model) < 2e-6 and compared
    for shared, separate in compared:
        np.testing.assert_allclose(shared, separate, atol=1e-4 * float(separate.max()))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 features")
@pytest.mark.parametrize("vector_bytes, features", [(16, "+sse2"), (32, "+avx,+avx2,+fma")])
def test_the_tiles_of_narrower_processors(vector_bytes, features):
    if vector_bytes >= simd.VECTOR_BYTES:
        pytest.skip("no narrower than this processor's own")
    chosen = ["-q", "-k", "(any_number or test_gram_matrix) and dtype0", __file__]
    program = (
        "import pytest; from torch_reuse._kernels import simd;"
        f"assert simd.VECTOR_BYTES == {vector_bytes}; raise SystemExit(pytest.main({chosen!r}))"
    )
    environment = {**os.environ, "NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert run.returncode == 0, (run.stdout + run.stderr).decode()
