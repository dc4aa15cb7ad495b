"""Query counts for the games, the balls and the top eigenvector, beside classical methods.

Run from the repository root: python scripts/applications_benchmark.py [section ...]
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linprog, minimize
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.datasets import load_digits

from torch_reuse.eigen import top_eigenvector
from torch_reuse.games import solve_game
from torch_reuse.geometry import max_inscribed_ball, min_enclosing_ball

SEEDS = range(3)
Problem = tuple[np.ndarray, np.ndarray, np.ndarray]


def with_singular_values(height: int, width: int, values: np.ndarray, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in (height, width))
    return left * values @ right.T


def ball_game(size: int, seed: int, decay: float = 1.0, in_range: bool = True) -> Problem:
    """Rank 50, with small linear terms: large ones make the game easy for every method.

    Terms outside the matrix's range push the solution to the boundary, which is easier too.
    """
    A = with_singular_values(size, size, np.arange(1.0, 51) ** -decay, seed)
    b, c = np.random.default_rng(seed + 100).normal(size=(2, size))
    if in_range:
        left, right = np.linalg.qr(A[:, :50])[0], np.linalg.qr(A[:50].T)[0]
        b, c = b @ left @ left.T, c @ right @ right.T
    return A, 0.02 * b / np.linalg.norm(b), 0.02 * c / np.linalg.norm(c)


def simplex_game(height: int, width: int, seed: int) -> Problem:
    """Rank 50, with rows of norm at most 1."""
    A = with_singular_values(height, width, 1 / np.arange(1, 51), seed)
    rng = np.random.default_rng(seed + 100)
    b, c = 0.02 * rng.normal(size=height), rng.normal(size=width)
    return A / np.linalg.norm(A, axis=1).max(), b, 0.02 * c / np.linalg.norm(c)


def spectrum_matrix(kind: str, gap: float, seed: int, height: int = 40_000) -> np.ndarray:
    """300 columns; the Gram matrix has eigenvalues 1, 1 - gap and a tail of the given kind."""
    tail = {
        "decaying": 0.6 ** np.arange(1, 299),
        "clustered": np.concatenate([np.linspace(0.97, 0.7, 18), 0.5 ** np.arange(1, 281)]),
        "linear": np.linspace(0.98, 0.01, 298),
    }[kind]
    values = np.concatenate([[1], (1 - gap) * np.concatenate([[1], tail])])
    return with_singular_values(height, 300, np.sqrt(values), seed)


def plain_mirror_prox(A: np.ndarray, b: np.ndarray, c: np.ndarray, eps: float) -> int:
    """Full queries on two balls with the textbook step, for a matrix of spectral norm 1."""
    width = len(c)

    def field(z: np.ndarray) -> np.ndarray:
        return np.concatenate([z[width:] @ A + c, -(A @ z[:width] + b)])

    def project(z: np.ndarray) -> np.ndarray:
        return np.concatenate([v / max(1, np.linalg.norm(v)) for v in np.split(z, [width])])

    def gap(z: np.ndarray, g: np.ndarray) -> float:
        return c @ z[:width] - b @ z[width:] + sum(map(np.linalg.norm, np.split(g, [width])))

    z, sums = np.zeros(width + len(b)), np.zeros((2, width + len(b)))
    for step in range(1, 100_000):
        half = project(z - field(z))
        g = field(half)
        z, sums = project(z - g), sums + [half, g]
        if min(gap(half, g), gap(*sums / step)) <= eps:
            return 2 * step
    raise RuntimeError("mirror-prox did not converge")


def power_method(gram: np.ndarray, seed: int, tol: float = 1e-6) -> int:
    image = np.random.default_rng(seed).normal(size=len(gram))
    for products in range(1, 1_000_000):
        vector = image / np.linalg.norm(image)
        image = gram @ vector
        if np.linalg.norm(image / (vector @ image) - vector) <= tol:
            return products
    raise RuntimeError("the power method did not converge")


def lanczos(gram: np.ndarray, seed: int, tol: float = 1e-6) -> int:
    """Lanczos at its best: never restarted, fully orthogonalised, tested after every product."""
    direction = np.random.default_rng(seed).normal(size=len(gram))
    basis = np.empty((0, len(gram)))
    for products in range(1, len(gram) + 1):
        for _ in range(2):
            direction = direction - basis @ direction @ basis
        basis = np.vstack([basis, direction / np.linalg.norm(direction)])
        values, vectors = np.linalg.eigh(basis @ gram @ basis.T)
        vector = vectors[:, -1] @ basis
        direction = gram @ vector - values[-1] * vector
        if np.linalg.norm(direction) <= tol * values[-1]:
            return products
    raise RuntimeError("Lanczos did not converge")


def arpack(A: np.ndarray, seed: int) -> None:
    width = A.shape[1]
    operator = LinearOperator((width, width), lambda x: A @ x @ A, dtype=float)
    eigsh(operator, k=1, tol=1e-6, v0=np.random.default_rng(seed).normal(size=width))


def exact_enclosing_radius(points: np.ndarray) -> float:
    """By SLSQP, over the centre and the squared radius."""
    start = np.append(points.mean(0), ((points - points.mean(0)) ** 2).sum(1).max())
    covered = {
        "type": "ineq",
        "fun": lambda z: z[-1] - ((points - z[:-1]) ** 2).sum(1),
        "jac": lambda z: np.column_stack([2 * (points - z[:-1]), np.ones(len(points))]),
    }
    found = minimize(lambda z: z[-1], start, method="SLSQP", constraints=covered, tol=1e-12)
    return np.linalg.norm(points - found.x[:-1], axis=1).max()


def exact_inscribed_radius(A: np.ndarray, b: np.ndarray) -> float:
    faces = np.column_stack([-A, np.linalg.norm(A, axis=1)])
    return -linprog(np.append(np.zeros(A.shape[1]), -1), faces, b, bounds=(None, None)).fun


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def span(values: Iterable[float], spec: str = "d") -> str:
    ordered = sorted(values)
    low, high = format(ordered[0], spec), format(ordered[-1], spec)
    return low if low == high else f"{low}-{high}"


def report(label: str, calls: Iterable[Callable[[], Any]]) -> list[Any]:
    results, seconds = zip(*map(timed, calls), strict=True)
    if not all(result.converged for result in results):
        raise RuntimeError(f"{label} did not converge")
    print(
        f"  {label:28} full {span(r.full_queries for r in results):11}"
        f" samples {span(r.sample_queries for r in results):19} {span(seconds, '.2g')} s"
    )
    return list(results)


def compare_game(problems: list[Problem], **settings: Any) -> None:
    height, width = problems[0][0].shape
    for label, options in [
        ("adaptive mirror-prox", {"method": "mirror_prox"}),
        ("fresh", {"mode": "standard"}),
        ("reused", {"mode": "reuse"}),
    ]:
        calls = [partial(solve_game, *problems[s], seed=s, **options, **settings) for s in SEEDS]
        keys = [result.queries.keys() for result in report(label, calls)]
        if "method" not in options:
            rows = span(int((k < height).sum()) for k in keys)
            share = span((int((k >= height + width).sum()) / height / width for k in keys), ".1%")
            print(f"    distinct rows {rows}, distinct entries {share}")


def games() -> None:
    for title, size, eps, options in [
        ("singular values 1/k", 4000, 1e-3, {}),
        ("singular values 1/k", 1000, 1e-6, {}),
        ("singular values k^-0.25", 1000, 1e-3, {"decay": 0.25}),
        ("b and c outside the range", 1000, 1e-3, {"in_range": False}),
    ]:
        print(f"two balls, {size} x {size}, {title}, eps {eps}")
        problems = [ball_game(size, seed, **options) for seed in SEEDS]
        if eps == 1e-3:
            print("  plain mirror-prox: full", span(plain_mirror_prox(*p, eps) for p in problems))
        compare_game(problems, eps=eps)
    print("ball and simplex, 300 x 3000, eps 0.002")
    compare_game([simplex_game(300, 3000, seed) for seed in SEEDS], y_domain="simplex", eps=2e-3)


def default() -> None:
    """The time of the method that ``solve_game`` picks, beside that of each one."""
    rng = np.random.default_rng(0)
    tall = rng.normal(size=(2000, 50)), rng.normal(size=2000), rng.normal(size=50)
    noise = rng.normal(size=(1000, 1000)) / 32, *rng.normal(size=(2, 1000)) / 320
    for title, problem, settings in [
        ("simplex, 2000 x 50, Gaussian", tall, {"y_domain": "simplex", "eps": 1e-2}),
        ("simplex, 300 x 3000", simplex_game(300, 3000, 0), {"y_domain": "simplex", "eps": 2e-3}),
        ("two balls, 1000 x 1000", ball_game(1000, 0), {}),
        ("two balls, 1000 x 1000, Gaussian", noise, {"eps": 3e-3}),
    ]:
        print(title)
        for method in (None, "mirror_prox", "variance_reduced"):
            solve = partial(solve_game, *problem, method=method, seed=0, **settings)
            report(method or "default", [solve])


def balls() -> None:
    rngs = [np.random.default_rng(seed) for seed in range(5)]
    clouds = [(rng.normal(size=(200, 10)),) for rng in rngs]
    polytopes = [(rng.normal(size=(100, 10)), rng.uniform(1, 5, 100)) for rng in rngs]
    for title, solve, exact, problems in [
        ("200 points, against SLSQP", min_enclosing_ball, exact_enclosing_radius, clouds),
        ("100 faces, against linprog", max_inscribed_ball, exact_inscribed_radius, polytopes),
    ]:
        radii, seconds = zip(*(timed(partial(exact, *p)) for p in problems), strict=True)
        print(f"10 dimensions, {title} ({span(seconds, '.2g')} s)")
        for method in ("mirror_prox", "variance_reduced"):
            results = report(method, [partial(solve, *p, method=method, seed=0) for p in problems])
            pairs = list(zip(results, radii, strict=True))
            error = max(abs(result.radius / radius - 1) for result, radius in pairs)
            inside = all(r.bracket[0] <= radius <= r.bracket[1] for r, radius in pairs)
            print(f"    worst radius error {error:.3%}, all brackets hold: {inside}")


def eigen() -> None:
    digits = load_digits().data
    cases = [("decaying", 1e-2), ("decaying", 1e-3), ("clustered", 1e-2), ("linear", 1e-2)]
    for case in [*cases, ("decaying", 0.5), None]:
        A = spectrum_matrix(*case, seed=0) if case else digits - digits.mean(0)
        gram = A.T @ A
        top = np.linalg.eigvalsh(gram)[-1]
        print(f"{case or 'digits'}, {A.shape}, stable rank {np.trace(gram) / top:.1f}")
        print(
            f"  power {span(power_method(gram, s) for s in SEEDS)},"
            f" Lanczos {span(lanczos(gram, s) for s in SEEDS)},"
            f" eigsh {span((timed(partial(arpack, A, s))[1] for s in SEEDS), '.2g')} s"
        )
        for method, mode in [
            ("davidson", "reuse"),
            ("shift_invert", "reuse"),
            ("shift_invert", "standard"),
        ]:
            calls = [partial(top_eigenvector, A, method=method, mode=mode, seed=s) for s in SEEDS]
            results = report(f"{method}, {mode}", calls)
            error = max(abs(result.value / top - 1) for result in results)
            rows = span(result.queries.distinct for result in results)
            print(f"    distinct rows {rows}, worst eigenvalue error {error:.0e}")


if __name__ == "__main__":
    sections = {"games": games, "default": default, "balls": balls, "eigen": eigen}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    names = parser.parse_args().sections or list(sections)
    if unknown := set(names) - set(sections):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    for name in names:
        sections[name]()
