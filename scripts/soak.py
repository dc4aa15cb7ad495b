"""Fits many random problems, and checks each against an independent solver.

python scripts/soak.py [count] [first]    # exits with 1 if any claim was false

Every fourth problem is well posed but badly scaled; the rest are awkward tables. Half of those run
as large data does: in float32 at first, and certified only if something casts doubt on them.
"""

import argparse
import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from awkward_tables import Table  # noqa: E402
from random_problems import Verdict, judge, random_recipe  # noqa: E402


def judge_table(table: Table) -> Verdict:
    with ExitStack() as stack:
        if table.seed % 8 > 3:
            stack.enter_context(mock.patch("torch_reuse._solver.tuning.CHEAP_CERTIFICATE", 0))
            stack.enter_context(mock.patch("torch_reuse._fit.problem._ALWAYS_PRECISE_VALUES", 0))
        model, result, _ = table.fit()
    gap, bound = table.gap(model), np.inf if result.gap_bound is None else result.gap_bound
    return Verdict(result, gap, result.converged and gap > 2 * table.tol, gap > 1.001 * bound)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=1000)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--no-tables", action="store_true", help="only the well-posed problems")
    arguments = parser.parse_args()
    verdicts, worst = [], 0.0
    for seed in range(arguments.first, arguments.first + arguments.count):
        is_table = seed % 4 and not arguments.no_tables
        drawn = Table.random(seed) if is_table else random_recipe(seed)
        verdict = judge_table(drawn) if is_table else judge(drawn)
        verdicts.append(verdict)
        if verdict.result.converged:
            worst = max(worst, verdict.gap / drawn.tol)
        if not (verdict.sound and verdict.result.converged):
            print(drawn, verdict, sep="\n    ", flush=True)
    print("statuses:", dict(Counter(str(verdict.result.status) for verdict in verdicts)))
    print("certified:", sum(getattr(verdict.result, "certified", 0) for verdict in verdicts))
    for fault in ("false_convergence", "bound_too_low", "above_start", "wrong_objective"):
        print(f"{fault}: {sum(getattr(verdict, fault) for verdict in verdicts)}")
    print(f"largest true gap of a converged fit: {worst:.2g} x tol")
    passes = np.percentile([verdict.result.passes for verdict in verdicts], [50, 90, 99, 100])
    print("passes (median, 90%, 99%, most):", *passes.round().astype(int))
    return not all(verdict.sound for verdict in verdicts)


if __name__ == "__main__":
    sys.exit(main())
