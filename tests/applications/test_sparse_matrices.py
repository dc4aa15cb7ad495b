"""Games and the eigenvector take sparse matrices, and never make them dense."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import svds

from torch_reuse._matrix.inputs import as_rows
from torch_reuse.eigen import MatrixOracle, top_eigenvector
from torch_reuse.games import solve_game
from torch_reuse.geometry import max_inscribed_ball, min_enclosing_ball

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS. tensor support")

RNG = np.random.default_rng(0)
DENSE = RNG.integers(-3, 4, (14, 9)) * (RNG.random((14, 9)) < 0.4) * 1.0
DENSE[[0, 5, -1]] = DENSE[:, 2] = 0
B = RNG.normal(size=14)


def in_halves():
    """A COO matrix that lists every entry twice."""
    rows, columns = np.tile(DENSE.nonzero(), 2)
    return scipy.sparse.coo_array((DENSE[rows, columns] / 2, (rows, columns)), DENSE.shape)


FORMS = {
    "scipy csr": lambda: scipy.sparse.csr_matrix(DENSE),
    "scipy csc, integers": lambda: scipy.sparse.csc_array(DENSE.astype(int)),
    "scipy lil": lambda: scipy.sparse.lil_array(DENSE),
    "scipy coo, repeats": in_halves,
    "torch coo": lambda: torch.tensor(DENSE, requires_grad=True).to_sparse(),
    "torch hybrid": lambda: torch.tensor(DENSE).to_sparse(1),
    "torch csr, float32": lambda: torch.tensor(DENSE).float().to_sparse_csr(),
    "torch csc": lambda: torch.tensor(DENSE).to_sparse_csc(),
}
SAMPLED = {"b": B, "eps": 0.1, "mode": "reuse"}
SOLVERS = {
    "ball": (solve_game, "x", SAMPLED),
    "simplex": (solve_game, "x", {**SAMPLED, "y_domain": "simplex"}),
    "mirror_prox": (solve_game, "x", {"b": B, "eps": 0.1, "method": "mirror_prox"}),
    "davidson": (top_eigenvector, "vector", {}),
    "few samples": (top_eigenvector, "vector", {"samples": 5}),
    "shift_invert": (top_eigenvector, "vector", {"method": "shift_invert", "samples": 8}),
}


def assert_same_as_dense(A, name):
    solver, field, options = SOLVERS[name]
    found, expected = (solver(given, seed=0, **options) for given in (A, DENSE))
    assert found.converged and found.full_queries == expected.full_queries
    torch.testing.assert_close(getattr(found, field).cpu(), getattr(expected, field))


@pytest.mark.parametrize("form", FORMS)
def test_every_form(form):
    assert_same_as_dense(FORMS[form](), "ball")
    assert_same_as_dense(FORMS[form](), "davidson")


@pytest.mark.parametrize("name", SOLVERS)
def test_every_method(name):
    A = torch.tensor(DENSE).to_sparse()
    with torch.device("meta"):
        assert_same_as_dense(A, name)


@pytest.mark.parametrize("name", ["ball", "few samples"])
def test_on_a_device(name, cuda):
    assert_same_as_dense(torch.tensor(DENSE).to_sparse().to(cuda), name)


def test_an_oracle_may_return_sparse_rows_and_columns():
    A = scipy.sparse.csr_array(DENSE)
    oracle = MatrixOracle(
        A.shape,
        lambda x: A @ x.numpy(),
        lambda y: A.T @ y.numpy(),
        rows=lambda i: A[i.numpy()],
        columns=lambda j: A[:, j.numpy()],
    )
    assert_same_as_dense(oracle, "ball")


def test_entries_follow_their_squares_in_rows_of_any_size():
    A = np.array([[1e12, 0, 2e12], [0, 0, 0], [3e-12, -1e-12, 0]])
    columns, values = as_rows("A", scipy.sparse.csr_array(A)).entries(4000, torch.Generator())
    assert np.array_equal(np.take_along_axis(A, columns.numpy(), 1), values)
    assert (columns[[0, 2]] == 0).double().mean(1).tolist() == pytest.approx([0.2, 0.9], abs=0.03)


def test_a_matrix_of_eighty_gigabytes_if_dense():
    size = 100_000
    cells = RNG.integers(size, size=(2, 3000))
    A = scipy.sparse.coo_array((1 / np.arange(1, 3001), tuple(cells)), (size, size))
    top = top_eigenvector(A, seed=0)
    assert top.converged and top.value == pytest.approx(svds(A, 1, random_state=0)[1][0] ** 2)
    # min |A x + b| is 0, at an x of length 0.5.
    b = A @ top.vector.numpy() / 2
    result = solve_game(A, b, eps=0.05, seed=0)
    assert result.converged and np.linalg.norm(A @ result.x.numpy() + b) <= 0.05


@pytest.mark.parametrize("name", ["ball", "simplex", "davidson"])
def test_no_entries(name):
    solver, _, options = SOLVERS[name]
    assert solver(scipy.sparse.csr_array(DENSE.shape), **options).converged


@pytest.mark.parametrize("solver", [solve_game, top_eigenvector])
@pytest.mark.parametrize(
    "A, error, message",
    [
        (scipy.sparse.csr_array(DENSE * np.nan), ValueError, "NaN"),
        (scipy.sparse.csr_array(DENSE * 1e-200), ValueError, "rescale"),
        (scipy.sparse.csr_array(DENSE * 1j), TypeError, "real"),
        (scipy.sparse.csr_array((0, 3)), ValueError, "non-empty"),
        (torch.ones(2, 2, 2).to_sparse(), ValueError, "2-D"),
    ],
)
def test_bad_input(solver, A, error, message):
    with pytest.raises(error, match=message):
        solver(A)


def test_the_balls_ask_for_dense_input():
    with pytest.raises(TypeError, match="sparse; make it dense"):
        min_enclosing_ball(in_halves())
    with pytest.raises(TypeError, match="sparse; make it dense"):
        max_inscribed_ball(in_halves(), B)
