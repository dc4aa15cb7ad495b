"""The MDP rows of the paper's main table, as measured."""

from __future__ import annotations

import runpy
from pathlib import Path
from typing import Any


def rows() -> list[dict[str, Any]]:
    """Query counts for the discounted and the average-reward MDP. Samples total over all pairs."""
    # Loading by path works whether this file is run, imported or loaded by path itself.
    benchmark = runpy.run_path(str(Path(__file__).with_name("mdp_benchmark.py")))
    checked_runs, medians = benchmark["checked_runs"], benchmark["medians"]
    table = []
    for name, size, gamma, classical, eps in (
        ("Discounted MDP", 300, 0.999, "value iteration (span rule)", benchmark["EPS"]),
        ("Average-reward MDP", 100, 1, "relative value iteration", benchmark["GAIN_EPS"]),
    ):
        problem = benchmark["ring"](size)
        fresh_full, fresh_samples = medians(checked_runs(problem, gamma, mode="standard"))
        reused_full, reused_samples = medians(checked_runs(problem, gamma, mode="reuse"))
        discount = f"gamma {gamma}, " if gamma < 1 else ""
        table.append(
            {
                "problem": name,
                "classical": classical,
                "classical_full": benchmark["value_iteration_products"](problem, gamma),
                "fresh_full": fresh_full,
                "fresh_samples": fresh_samples,
                "reused_full": reused_full,
                "reused_samples": reused_samples,
                "measured": f"ring of {size} states and {len(problem.r)} pairs, {discount}"
                f"eps {eps:g}, median of {len(benchmark['SEEDS'])} seeds",
            }
        )
    return table


if __name__ == "__main__":
    print(*rows(), sep="\n")
