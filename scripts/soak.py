"""Fits many random problems, and checks each against an independent solver.

python scripts/soak.py [count] [first]            # exits with 1 if any claim was false
python scripts/soak.py --large [count] [first]    # about a second a problem
python scripts/soak.py --large --seeds 7 12 -v

Of the small problems, every fourth is well posed but badly scaled; the rest are awkward tables.
Half of those run as large data does: in float32 at first, and certified only if something casts
doubt on them. The large ones have up to 100,000 rows, 5,000 columns or 200 outputs. Those of even
seeds get a partial cache, and the others leave the solver to the library.
"""

import argparse
import sys
import time
import traceback
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from awkward_tables import Table  # noqa: E402
from large_problems import Large  # noqa: E402
from random_problems import Verdict, judge, random_recipe  # noqa: E402

FAULTS = "false_convergence", "bound_too_low", "above_start", "wrong_objective", "outputs_above"


def judge_table(table: Table) -> Verdict:
    with ExitStack() as stack:
        if table.seed % 8 > 3:
            stack.enter_context(mock.patch("torch_reuse._solver.tuning.CHEAP_CERTIFICATE", 0))
            stack.enter_context(mock.patch("torch_reuse._fit.problem._ALWAYS_PRECISE_VALUES", 0))
        model, result, _ = table.fit()
    gap, bound = table.gap(model), np.inf if result.gap_bound is None else result.gap_bound
    return Verdict(result, gap, result.converged and gap > table.tol, gap > 1.001 * bound)


def draw(seed: int, arguments: argparse.Namespace):
    """A problem, and its judge."""
    if arguments.large:
        return Large.random(seed), lambda drawn: drawn.judge(arguments.seconds)
    if seed % 4 and not arguments.no_tables:
        return Table.random(seed), judge_table
    return random_recipe(seed), judge


def summarise(title: str, outcomes: list[tuple[Verdict, float]]) -> None:
    """Each outcome is a verdict and its tol."""
    results = [verdict.result for verdict, _ in outcomes]
    print(f"{title}: {dict(Counter(str(result.status) for result in results))}")
    print("    certified:", sum(result.certified for result in results))
    for fault in FAULTS:
        print(f"    {fault}: {sum(bool(getattr(verdict, fault)) for verdict, _ in outcomes)}")
    worst = max((one.gap / tol for one, tol in outcomes if one.result.converged), default=0)
    print(f"    largest true gap of a converged fit: {worst:.2g} x tol")
    passes = np.percentile([result.passes for result in results], [50, 90, 99, 100])
    print("    passes (median, 90%, 99%, most):", *passes.round().astype(int))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=1000)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--large", action="store_true", help="problems of the sizes users run")
    parser.add_argument("--no-tables", action="store_true", help="only the well-posed problems")
    parser.add_argument("--seconds", type=float, default=20, help="the most for one large fit")
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of count and first")
    parser.add_argument("-v", "--verbose", action="store_true", help="a line for every problem")
    arguments = parser.parse_args()
    outcomes, crashes = [], []
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        (drawn, judge_it), start = draw(seed, arguments), time.process_time()
        try:
            verdict = judge_it(drawn)
        except Exception:
            crashes.append(seed)
            print(drawn, traceback.format_exc(), sep="\n", flush=True)
            continue
        outcomes.append((verdict, drawn.tol))
        result, faults = verdict.result, [fault for fault in FAULTS if getattr(verdict, fault)]
        if arguments.verbose or faults or not result.converged:
            print(
                f"{seed}: {result.status} by {result.solver} in {result.passes} passes and "
                f"{time.process_time() - start:.1f} s, at {verdict.gap / drawn.tol:.2g} x tol "
                f"(estimate {result.gap_estimate / drawn.tol:.2g})",
                *faults,
                f"\n    {drawn}",
                flush=True,
            )
    for solver in sorted({verdict.result.solver for verdict, _ in outcomes}):
        summarise(solver, [one for one in outcomes if one[0].result.solver == solver])
    if outcomes:
        summarise("all", outcomes)
    print("crashes:", crashes)
    return bool(crashes) or not all(verdict.sound for verdict, _ in outcomes)


if __name__ == "__main__":
    sys.exit(main())
