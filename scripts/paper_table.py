"""The paper's main table as measured: each problem's queries, fresh against reused."""

from __future__ import annotations

import argparse
import math
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

SEEDS = 3
PROX = 1e-3
COLUMNS = {
    "problem": "problem",
    "classical": "classical method",
    "classical_full": "its full queries",
    "fresh_full": "full, fresh",
    "reused_full": "full, reused",
    "fresh_samples": "samples, fresh",
    "reused_samples": "samples, reused",
}


def script(name: str) -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).with_name(name)))


def accelerated_gradients(hessian: np.ndarray, linear: np.ndarray, mu: float) -> Iterator:
    """The gradients of Nesterov's method, given the exact smoothness for free."""
    smoothness = np.linalg.eigvalsh(hessian)[-1]
    root = math.sqrt(smoothness / mu)
    x = y = np.zeros_like(linear)
    while True:
        yield (gradient := hessian @ y - linear)
        x, last = y - gradient / smoothness, x
        y = x + (root - 1) / (root + 1) * (x - last)


def conjugate_gradients(hessian: np.ndarray, linear: np.ndarray) -> Iterator:
    gradient, direction = -linear, linear
    while True:
        yield gradient
        bent, size = hessian @ direction, gradient @ gradient
        gradient = gradient + size / (direction @ bent) * bent
        direction = gradient @ gradient / size * direction - gradient


def finite_sum_row() -> dict[str, Any]:
    """Every method stops on the same certificate: |gradient|² / 2μ, relative to the start's gap."""
    tradeoff = script("tradeoff.py")
    problem = tradeoff["ridge"]()
    X, y = (part.double().numpy() for part in problem.data.tensors)
    (rows, width), mu = X.shape, problem.decay
    hessian, linear = 2 * X.T @ X / rows + mu * np.eye(width), 2 * X.T @ y[:, 0] / rows
    enough = mu * problem.tol * linear @ np.linalg.solve(hessian, linear)

    def passes(gradients: Iterator) -> int:
        return next(count for count, g in enumerate(gradients, 1) if g @ g <= enough)

    fresh, reused = (
        tradeoff["measure"](problem, SEEDS, prox=PROX, mode=mode) for mode in ("standard", "reuse")
    )
    return {
        "problem": "Finite sum",
        "classical": "accelerated gradient descent",
        "classical_full": passes(accelerated_gradients(hessian, linear, mu)),
        "fresh_full": fresh.passes,
        "fresh_samples": fresh.rows,
        "reused_full": reused.passes,
        "reused_samples": reused.rows,
        "measured": f"ridge, {rows} x {width}, mu {mu:g}, lambda {PROX:g}, gap {problem.tol:g}; "
        "samples are distinct rows; conjugate gradients, which only suits quadratics, takes "
        f"{passes(conjugate_gradients(hessian, linear))}; median of {SEEDS} seeds",
    }


def main() -> None:
    parts = {
        "finite-sum": lambda: [finite_sum_row()],
        "mdp": lambda: script("table_mdp.py")["rows"](),
        "matrices": lambda: script("table_matrices.py")["rows"](),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="measure these rows alone")
    only = parser.parse_args().only
    table = [row for name, rows in parts.items() if only in (None, name) for row in rows()]
    print("| " + " | ".join(COLUMNS.values()) + " |\n" + "|---" * len(COLUMNS) + "|")
    for row in table:
        cells = (row[key] if isinstance(row[key], str) else f"{row[key]:,.0f}" for key in COLUMNS)
        print("| " + " | ".join(cells) + " |")
    print(*(f"\n- {row['problem']}: {row['measured']}." for row in table), sep="")


if __name__ == "__main__":
    main()
