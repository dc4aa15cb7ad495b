import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import eigh
from scipy.sparse import diags as sparse_diagonal
from scipy.sparse import random as sparse_random
from sklearn.datasets import load_digits

from torch_reuse._solver.steps.extrapolation import Momentum
from torch_reuse.eigen import MatrixOracle, top_eigenvector
from torch_reuse.framework import UniformNoise

METHODS = ["davidson", "shift_invert"]
RNG = np.random.default_rng(0)
CHECK = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "applications_check.py"))


@pytest.fixture(scope="module")
def digits():
    data = load_digits().data
    return data - data.mean(0)


def check(A, result, tol=1e-6):
    gram, vector = A.T @ A, result.vector.numpy()
    assert result.converged and np.linalg.norm(vector) == pytest.approx(1)
    assert result.value == pytest.approx(eigh(gram)[0][-1], rel=1e-8, abs=0)
    residual = np.linalg.norm(gram @ vector / result.value - vector)
    assert residual <= tol and result.residual == pytest.approx(residual, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mode", ["standard", "noisy", "reuse"])
def test_digits_match_eigh(digits, method, mode):
    result = top_eigenvector(digits, method=method, mode=mode, noise=UniformNoise(1e-10), seed=0)
    check(digits, result)
    assert abs(eigh(digits.T @ digits)[1][:, -1] @ result.vector.numpy()) > 1 - 1e-9
    assert (result.sample_queries == 400) == (mode == "reuse")


def test_fewer_products_than_lanczos_and_the_power_method():
    rng = np.random.default_rng(0)
    values = np.concatenate([[1], 0.99 * 0.6 ** np.arange(49)])
    A = np.linalg.qr(rng.normal(size=(20_000, 50)))[0] * np.sqrt(values)
    davidson, inverse = (top_eigenvector(A, method=method, seed=0) for method in METHODS)
    check(A, davidson)
    check(A, inverse)

    def residual(vector):
        vector = vector / np.linalg.norm(vector)
        return np.linalg.norm(values * vector - (values @ vector**2) * vector)

    start = rng.normal(size=50)
    assert residual(values ** (3 * inverse.full_queries) * start) > 1e-6
    krylov = start[:, None] / np.linalg.norm(start)
    while 0.75 * (krylov.shape[1] + 1) < davidson.full_queries:
        krylov = np.linalg.qr(np.column_stack([krylov, values * krylov[:, -1]]))[0]
    assert residual(krylov @ eigh(krylov.T * values @ krylov)[1][:, -1]) > 1e-6


def test_a_sample_that_misorders_the_eigenvalues_does_not_mislead():
    # Every sample of a diagonal matrix has exact eigenvectors, often with the wrong one on top.
    A = np.diag(np.sqrt([1, 0.99, 0.98, *0.5 ** np.arange(1, 60)]))
    for seed in range(40):
        check(A, top_eigenvector(A, seed=seed))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "A, samples",
    [
        (np.array([[3.0]]), None),
        (np.eye(5), None),
        (np.full((7, 4), 1e-90), None),
        (1e90 * RNG.normal(size=(9, 3)), None),
        (RNG.normal(size=(3, 600)) * [[3], [0], [1]], None),
        (RNG.normal(size=(200, 20)) / np.arange(1, 21), 1),
    ],
    ids=["scalar", "repeated", "tiny", "huge", "wide", "one sample"],
)
def test_awkward_matrices(method, A, samples):
    check(A, top_eigenvector(A, method=method, samples=samples, seed=0))


def test_seeded_spectra_give_the_top_eigenvector():
    assert {CHECK["spectrum_outcome"](seed)[0] for seed in range(40)} == {"right"}


@pytest.mark.parametrize("gap", [1e-3, 1e-4])
def test_a_spike_on_a_flat_spectrum_is_found(gap):
    A = np.diag(np.sqrt(np.r_[np.ones(99), 1 + gap]))
    for seed in range(40):
        check(A, top_eigenvector(A, samples=50, seed=seed))


@pytest.mark.parametrize("method", METHODS)
def test_a_start_that_already_meets_tol_is_not_trusted(method):
    # A random vector's residual is the gap times its part of the spike: about 3e-7.
    A = sparse_diagonal(np.sqrt(np.r_[np.ones(99_999), 1.0001]))
    options = {"method": method, "samples": 20, "seed": 0}
    result = top_eigenvector(A, **options)
    assert result.converged and result.vector[-1] > 0.999
    with pytest.warns(RuntimeWarning, match="safety factor"):
        cut = top_eigenvector(A, max_queries=1, **options)
    assert cut.residual <= 1e-6 and not cut.converged


def test_noise_and_inexact_products_just_below_tol_do_not_hold_up_a_run(digits):
    noisy = top_eigenvector(digits, method="shift_invert", noise=UniformNoise(2e-8), seed=0)
    check(digits, noisy)
    A = torch.from_numpy(digits)
    rounded = MatrixOracle(A.shape, A.mv, lambda y: (y @ A).float().double(), rows=A.__getitem__)
    result = top_eigenvector(rounded, max_queries=20, seed=0)
    assert result.converged and result.value == pytest.approx(eigh(digits.T @ digits)[0][-1])


def test_davidson_survives_restarts():
    A = np.diag(np.sqrt(np.linspace(0.5, 1, 400)))
    result = top_eigenvector(A, tol=1e-10, samples=20, seed=0)
    check(A, result, tol=1e-10)
    assert result.full_queries > 64


def test_zero_matrix():
    result = top_eigenvector(np.zeros((4, 3)))
    assert result.converged and result.value == 0
    assert float(result.vector.norm()) == pytest.approx(1)


def test_sparse_matrix_through_an_oracle():
    A, products = sparse_random(500, 40, density=0.1, format="csr", random_state=0), []
    oracle = MatrixOracle(
        A.shape,
        lambda x: products.append(x) or A @ x.numpy(),
        lambda y: A.T @ y.numpy(),
        rows=lambda indices: A[indices.numpy()].toarray(),
    )
    result = top_eigenvector(oracle, seed=0)
    check(A.toarray(), result)
    assert result.full_queries == len(products)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol, budget", [(1e-6, 1), (1e-6, 3), (1e-20, 250)])
def test_running_out_is_reported(digits, method, tol, budget):
    with pytest.warns(RuntimeWarning, match="not converged"):
        result = top_eigenvector(digits, tol=tol, method=method, max_queries=budget, seed=0)
    assert not result.converged and result.residual > tol and result.full_queries <= budget
    assert result.value == pytest.approx(np.sum((digits @ result.vector.numpy()) ** 2))


def test_momentum_follows_the_papers_formulas():
    mu, prox = 0.3, 2.0
    rho, iota = (mu + 2 * prox) / mu, 2 / mu + 1 / prox
    x, v, solution = torch.arange(9.0).reshape(3, 3) ** 2
    centre = Momentum(mu, prox).centre(x, v)
    torch.testing.assert_close(centre, x / (1 + rho**-0.5) + rho**-0.5 / (1 + rho**-0.5) * v)
    expected = (1 - rho**-0.5) * v + rho**-0.5 * (centre - iota * prox * (centre - solution))
    torch.testing.assert_close(Momentum(mu, prox).advance(v, centre, solution), expected)
