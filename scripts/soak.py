"""Runs the property test's generator on many problems: python scripts/soak.py [count] [first]"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from random_problems import judge, random_recipe  # noqa: E402


def main(count: int = 1000, first: int = 0) -> int:
    verdicts, worst = [], 0.0
    for seed in range(first, first + count):
        recipe = random_recipe(seed)
        verdict = judge(recipe)
        verdicts.append(verdict)
        if verdict.result.converged:
            worst = max(worst, verdict.gap / recipe.tol)
        if not (verdict.sound and verdict.result.converged):
            print(recipe, verdict, sep="\n    ", flush=True)
    print("statuses:", dict(Counter(str(verdict.result.status) for verdict in verdicts)))
    for fault in ("false_convergence", "bound_too_low", "above_start", "wrong_objective"):
        print(f"{fault}: {sum(getattr(verdict, fault) for verdict in verdicts)}")
    print(f"largest true gap of a converged fit: {worst:.2g} x tol")
    passes = np.percentile([verdict.result.passes for verdict in verdicts], [50, 90, 99, 100])
    print("passes (median, 90%, 99%, most):", *passes.round().astype(int))
    return not all(verdict.sound for verdict in verdicts)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
