import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from torch_reuse.geometry import max_inscribed_ball, min_enclosing_ball

METHODS = ["mirror_prox", "variance_reduced"]
BOX = np.vstack([np.eye(2), -np.eye(2)])
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])


def linprog_radius(A, b):
    faces = np.column_stack([-A, np.linalg.norm(A, axis=1)])
    return -linprog(-np.eye(faces.shape[1])[-1], faces, b, bounds=(None, None)).fun


def check_inscribed(A, b, exact, eps=1e-2, **options):
    result = max_inscribed_ball(A, b, eps=eps, seed=0, **options)
    room = (A @ result.center.numpy() + b) / np.linalg.norm(A, axis=1)
    assert result.converged and result.radius == pytest.approx(room.min(), rel=1e-7, abs=0)
    assert (1 - eps) * exact <= result.radius == result.bracket[0] <= exact * (1 + 1e-9)
    assert exact * (1 - 1e-9) <= result.bracket[1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(2))
def test_enclosing_ball_matches_slsqp(method, seed):
    points = np.random.default_rng(seed).normal(size=(200, 10))
    covers = {"type": "ineq", "fun": lambda z: z[-1] - ((points - z[:-1]) ** 2).sum(1)}
    found = minimize(lambda z: z[-1], 50 * np.eye(11)[-1], constraints=covers, tol=1e-10)
    exact = np.sqrt(found.fun)
    result = min_enclosing_ball(points + 1000, method=method, seed=0)
    assert result.converged and result.bracket[0] <= exact <= result.radius <= 1.001 * exact
    assert np.linalg.norm(points + 1000 - result.center.numpy(), axis=1).max() <= result.radius


@pytest.mark.parametrize(
    "points, radius",
    [([[1, 2]], 0), ([[1, 2]] * 3, 0), ([[0], [4], [1]], 2), ([[0, 0], [6e-40, 8e-40]], 5e-40)],
)
def test_degenerate_points(points, radius):
    result = min_enclosing_ball(points)
    assert result.converged and radius <= result.radius <= 1.001 * radius


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(2))
def test_inscribed_ball_matches_linprog_away_from_the_origin(method, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(100, 10))
    b = rng.uniform(1, 5, 100) + A @ rng.normal(size=10) * 50
    check_inscribed(A, b, linprog_radius(A, b), method=method)


def test_random_polytopes_are_classified_as_linprog_does():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(100):
        width = rng.integers(1, 7)
        height = rng.integers(width + 1, 7 * width)
        A = rng.normal(size=(height, width)) * 10 ** rng.uniform(-1.5, 1.5, width)
        b = rng.normal(size=height) + rng.choice([0.5, 3]) + A @ rng.normal(size=width) * 10
        bounded = linprog(np.zeros(height), A_eq=A.T, b_eq=0 * A[0], bounds=(1, None)).success
        fault = "unbounded" if not bounded else "empty" if linprog_radius(A, b) < 0 else None
        seen.add(fault)
        if fault is None:
            check_inscribed(A, b, linprog_radius(A, b))
        else:
            with pytest.raises(ValueError, match=f"the polytope is {fault}"):
                max_inscribed_ball(A, b)
    assert seen == {None, "empty", "unbounded"}


@pytest.mark.parametrize(
    "A, b, radius",
    [
        (BOX @ TURN, [0, 0, 1e5, 1], 0.5),
        (BOX, [-1e7, -1e7, 1e7 + 1, 1e7 + 3], 0.5),
        (BOX, [0, 0, 1e-30, 2e-30], 5e-31),
        (np.vstack([BOX] * 3), [0, 0, 1, 2] + [1e20] * 8, 0.5),
        (np.array([[1], [-2]]), [1, 5], 1.75),
    ],
    ids=["long", "far", "tiny", "loose faces", "interval"],
)
def test_awkward_polytopes(A, b, radius):
    check_inscribed(A, np.array(b), radius, eps=1e-4)


def test_rows_of_zeros_that_hold_are_ignored():
    result = max_inscribed_ball(np.vstack([BOX, [0, 0]]), [1, 1, 1, 1, 0])
    assert result.radius == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize(
    "A, b, message",
    [
        (BOX, [0, 0, -1e-6, 1], "is empty"),
        (np.vstack([BOX, [0, 0]]), [1, 1, 1, 1, -1], "is empty: row 4"),
        (BOX[:3] @ TURN, [0, 0, 1], "is unbounded"),
        (BOX[::2], [1, 1], "is unbounded"),
        (BOX[:1], [1], "is unbounded"),
        (0 * BOX, [1, 1, 1, 1], "is unbounded"),
        (BOX @ TURN, [0, 0, 0, 1], "flat"),
        (BOX, [0, 0, 0, 0], "flat"),
        (BOX, [0, 0, np.nan, 1], "b contains NaN"),
        (BOX, [0, 0, 1], "b must have shape"),
    ],
)
def test_bad_polytopes(A, b, message):
    with pytest.raises(ValueError, match=message):
        max_inscribed_ball(A, b)


def test_running_out_still_gives_valid_brackets():
    A = np.random.default_rng(0).normal(size=(30, 3))
    with pytest.warns(RuntimeWarning, match="not converged"):
        inner = max_inscribed_ball(A, np.ones(30), eps=1e-9, max_queries=40)
    assert not inner.converged
    assert inner.bracket[0] <= linprog_radius(A, np.ones(30)) <= inner.bracket[1]
    with pytest.warns(RuntimeWarning, match="not converged"):
        outer = min_enclosing_ball(A, max_queries=3)
    assert not outer.converged
    assert np.linalg.norm(A - outer.center.numpy(), axis=1).max() <= outer.radius
