"""What each of the solver's heuristics is worth, in passes, when it alone is switched off.

python scripts/ablation.py [--soak COUNT] [--problems NAME ...] [--only WORD ...]
"""

import argparse
import math
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import problems
from harness.ours import optimizer_for

from torch_reuse import ArrayDataset

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from awkward_tables import Table  # noqa: E402
from random_problems import build, random_recipe  # noqa: E402

# What to replace under torch_reuse._solver, and with what.
SWITCHES = {
    "nothing": None,
    "blocks gathered during passes": ("metric.gathered.pays", lambda *_: False),
    "further inner steps": ("tuning.MOST_UNEXPLAINED", -math.inf),
    "λ from the sampling error": ("tuning.PROX_PER_ERROR", 0),
    "learning from a mild failure": ("tuning.MILD_RISE", -math.inf),
    "dropping pairs when the curvature drifts": ("tuning.FORGETTING_DRIFT", [math.inf] * 2),
    "the search on the cache": ("steps.line_search.on_cache", lambda *_: 1.0),
    "backtracking by a model": ("steps.line_search.backtrack", lambda *a: 0.1 ** (1 + a[3] // 4)),
    "stepping past a kink": ("steps.line_search.past_kink", lambda *_: None),
    "jumping to the bias-only model": ("steps.acceptance.Descent.better_start", lambda *_: None),
    "Newton's method when slow": ("tuning.SLOW_PASSES", math.inf),
}


def reference_passes(problem: problems.Problem) -> int:
    data = ArrayDataset(*problem.tensors())
    return optimizer_for(problem, problem.model(), data, seed=0).solve(200).passes


def soak_result(seed: int):
    if seed % 2:
        return Table.random(seed).fit()[1]
    recipe = random_recipe(seed)
    case = build(recipe)
    options = {"tol": recipe.tol, "cache_size": recipe.cache_size, "seed": seed}
    return case.optimizer(case.model(seed=seed), case.dataset(), **options).solve(400)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soak", type=int, default=150)
    parser.add_argument(
        "--problems", nargs="*", default=["shirt", "flights", "movies", "fashion10"]
    )
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the heuristics' names")
    arguments = parser.parse_args()
    loaded = [problems.load(name) for name in arguments.problems]
    header = ["switched off", *arguments.problems, "soak, all passes", "soak, not converged"]
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    warnings.simplefilter("ignore")
    for name, switch in SWITCHES.items():
        if not any(word in name for word in arguments.only):
            continue
        with mock.patch(f"torch_reuse._solver.{switch[0]}", switch[1]) if switch else nullcontext():
            passes = [reference_passes(problem) for problem in loaded]
            results = [soak_result(seed) for seed in range(arguments.soak)]
        soak = sum(one.passes for one in results), sum(not one.converged for one in results)
        print("|", " | ".join(map(str, [name, *passes, *soak])), "|", flush=True)


if __name__ == "__main__":
    main()
