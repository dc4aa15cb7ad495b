"""What the games, the balls and the eigenvector all promise."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_reuse.eigen import MatrixOracle, top_eigenvector
from torch_reuse.games import solve_game
from torch_reuse.geometry import max_inscribed_ball, min_enclosing_ball

ROOT = Path(__file__).parents[2]
MATRIX = np.random.default_rng(0).normal(size=(24, 3)) * [3, 2, 1]
OFFSETS = np.linspace(1, 2, 24)
SAMPLED = {"method": "variance_reduced", "eps": 1e-2}
SOLVERS = {
    "ball game": (solve_game, "x", {"b": OFFSETS}),
    "simplex game": (solve_game, "x", {"b": OFFSETS, "y_domain": "simplex", **SAMPLED}),
    "enclosing": (min_enclosing_ball, "center", SAMPLED),
    "inscribed": (max_inscribed_ball, "center", {"b": OFFSETS, **SAMPLED}),
    "davidson": (top_eigenvector, "vector", {}),
    "shift_invert": (top_eigenvector, "vector", {"method": "shift_invert"}),
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    solver, field, defaults = SOLVERS[request.param]

    def answer(A=MATRIX, **options):
        result = solver(A, **{"seed": 0, **defaults, **options})
        assert result.converged is True
        return getattr(result, field)

    # A simulated device is slow, so it gets few steps.
    answer.loose = {"tol": 0.1} if solver is top_eigenvector else {"eps": 0.3}
    return answer


def test_a_seed_repeats_a_run_and_spares_the_global_generator(solve):
    before = torch.get_rng_state()
    first = solve()
    assert torch.equal(first, solve())
    assert not torch.equal(first, solve(seed=1))
    assert torch.equal(torch.get_rng_state(), before)


def test_noise_applies_in_every_mode_but_standard(solve):
    calls = []
    for mode in ("standard", "noisy", "reuse"):
        calls.clear()
        solve(mode=mode, noise=lambda solution: calls.append(solution) or solution)
        assert bool(calls) == (mode != "standard")


def test_array_forms_agree_and_are_left_unchanged(solve):
    single = MATRIX.astype(np.float32)
    double, frozen = single.astype(float), single.astype(float)
    frozen.flags.writeable = False
    expected = solve(double)
    assert np.array_equal(double, single)
    tracked = torch.tensor(single, requires_grad=True)
    for A in (tracked, frozen, double[::-1].copy()[::-1], double.tolist()):
        answer = solve(A)
        assert not answer.requires_grad
        torch.testing.assert_close(answer, expected)


def test_no_tensor_is_made_on_the_default_device(solve):
    expected = solve()
    with torch.device("meta"):
        answer = solve()
    assert torch.equal(answer, expected)


def test_cuda_agrees_with_the_cpu(solve, cuda):
    answer = solve(torch.from_numpy(MATRIX).to(cuda), **solve.loose)
    assert answer.is_cuda
    torch.testing.assert_close(answer.cpu(), solve(**solve.loose), atol=0.1, rtol=0)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"A": np.where(MATRIX > 2, np.nan, MATRIX)}, ValueError, "NaN"),
        ({"A": np.empty((0, 3))}, ValueError, "non-empty"),
        ({"A": OFFSETS}, ValueError, "2-D"),
        ({"A": MATRIX * 1e-200}, ValueError, "rescale"),
        ({"A": MATRIX * 1j}, TypeError, "real"),
        ({"method": "newton"}, ValueError, "method"),
        ({"mode": "fresh"}, ValueError, "mode"),
        ({"samples": 0}, ValueError, "samples"),
        ({"max_queries": 2.5}, ValueError, "max_queries"),
    ],
)
def test_bad_input(solve, options, error, message):
    with pytest.raises(error, match=message):
        solve(**options)


@pytest.mark.parametrize(
    "fault, error, message",
    [
        ({"matvec": lambda x: torch.ones(5).double()}, ValueError, "matvec must have shape"),
        ({"matvec": lambda x: torch.ones(24)}, TypeError, "float64"),
        ({"rmatvec": lambda y: np.full(3, np.nan)}, ValueError, "rmatvec contains NaN"),
        ({"rmatvec": None}, TypeError, "rmatvec must be a callable"),
        ({"rows": None}, ValueError, "samples rows"),
        ({"rows": lambda i: 1e-200 * MATRIX[i.numpy()]}, ValueError, "rescale"),
        ({"row_norms": -OFFSETS}, ValueError, "row_norms"),
    ],
)
def test_bad_oracles(fault, error, message):
    A = torch.from_numpy(MATRIX)
    readers = {"matvec": A.mv, "rmatvec": A.T.mv, "rows": A.__getitem__, **fault}
    with pytest.raises(error, match=message):
        top_eigenvector(MatrixOracle(A.shape, **readers))


def test_imports_stay_light():
    code = (
        "import sys, torch_reuse; before = set(sys.modules); print(*before);"
        "import torch_reuse.mdp; print(*set(sys.modules) - before)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    package, mdp = (set(line.split()) for line in output.splitlines())
    assert not package & {f"torch_reuse.{name}" for name in ("mdp", "games", "geometry", "eigen")}
    assert "torch_reuse.mdp" in mdp and not mdp & {"scipy", "gymnasium"}


@pytest.mark.parametrize("name, lines", [("game", 2), ("balls", 2), ("eigenvector", 2), ("mdp", 3)])
def test_examples_run(name, lines, capsys):
    with torch.random.fork_rng(devices=[]):
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert len(capsys.readouterr().out.splitlines()) == lines
