"""The game and eigenvector rows of the paper's main table, as measured."""

from __future__ import annotations

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from torch_reuse.eigen import top_eigenvector
from torch_reuse.games import solve_game


def rows() -> list[dict[str, Any]]:
    """Median query counts over the solver's seeds. Samples count repeats."""
    benchmark = runpy.run_path(str(Path(__file__).with_name("applications_benchmark.py")))
    seeds = benchmark["SEEDS"]

    def row(problem: str, solve: Callable, classical: str, full: float, measured: str) -> dict:
        counts = {}
        for label, mode in (("fresh", "standard"), ("reused", "reuse")):
            results = [_converged(solve(mode=mode, seed=seed)) for seed in seeds]
            counts[f"{label}_full"] = median(result.full_queries for result in results)
            counts[f"{label}_samples"] = median(result.sample_queries for result in results)
        measured += f", median of {len(seeds)} seeds"
        known = {"problem": problem, "classical": classical, "classical_full": full}
        return {**known, **counts, "measured": measured}

    def game_row(problem: str, solve: Callable, measured: str) -> dict:
        full = _converged(solve(method="mirror_prox")).full_queries
        return row(problem, solve, "adaptive restarted mirror-prox", full, measured)

    A = benchmark["spectrum_matrix"]("decaying", 1e-2, seed=0)
    gram = A.T @ A
    lanczos = median(benchmark["lanczos"](gram, seed) for seed in seeds)
    return [
        game_row(
            "l2-l2 game",
            partial(solve_game, *benchmark["ball_game"](1000, seed=0), eps=1e-3),
            "1000 x 1000, rank 50, gap 0.001; samples are rows and columns",
        ),
        game_row(
            "l2-l1 game",
            partial(
                solve_game,
                *benchmark["simplex_game"](300, 3000, seed=0),
                y_domain="simplex",
                eps=2e-3,
            ),
            "300 x 3000, rank 50, gap 0.002; samples are entries plus rows, which are never reused",
        ),
        row(
            "Top eigenvector",
            partial(top_eigenvector, A, method="shift_invert"),
            "power method",
            median(benchmark["power_method"](gram, seed) for seed in seeds),
            "shift-and-invert, 40000 x 300, eigengap 0.01, residual 1e-6, with the few Davidson "
            f"steps that confirm it; Lanczos takes {lanczos}",
        ),
    ]


def _converged(result: Any) -> Any:
    if not result.converged:
        raise RuntimeError("a run did not converge, so its counts would mislead")
    return result


if __name__ == "__main__":
    print(*rows(), sep="\n")
