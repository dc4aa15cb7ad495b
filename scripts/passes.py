"""Passes over the reference problems, and what one pass costs: python scripts/passes.py [--loop]"""

from __future__ import annotations

import argparse
from functools import partial
from statistics import median

import torch
from harness.ours import fit, optimizer_for
from harness.problem import Problem
from harness.report import line, table
from harness.studies import clock, pass_seconds, train_epoch
from harness.timing import Trial, settle
from peers import torch_lbfgs
from problems import REFERENCE
from torch.utils.data import DataLoader, TensorDataset

SEEDS, LBFGS_PASSES = range(3), 500


def lbfgs_passes(problem: Problem) -> str:
    peer = partial(torch_lbfgs, dtype="float32", max_passes=LBFGS_PASSES)
    run = Trial(problem, cap=600, centre=True).run("LBFGS", "float32", peer)
    return str(run.passes[-1] or f"not in {LBFGS_PASSES} (gap {run.gap:.0e})")


def epochs_in_a_loop(problem: Problem) -> str:
    """Shuffled, with a short last batch and a validation forward between epochs."""
    model, criterion, (X, y) = problem.model(), problem.criterion(), problem.tensors()
    loader = DataLoader(TensorDataset(X, y), batch_size=1024, shuffle=True)
    optimizer, epochs = optimizer_for(problem, model, loader, criterion, seed=0), 0
    while optimizer.result.status == "running":
        train_epoch(model, loader, criterion, optimizer)
        with torch.no_grad():
            criterion(model(X[:1000]), y[:1000])
        epochs += 1
    return f"{epochs} (gap {problem.gap(model.weight.detach(), model.bias.detach()):.0e})"


def pass_cost(problem: Problem) -> str:
    """The median pass of a fit, against summing X."""
    settle()
    read = 1e3 * median(clock(problem.tensors()[0].sum) for _ in range(25))
    one_pass = 1e3 * median(pass_seconds(problem))
    return f"{one_pass:.1f} / {read:.1f} = {one_pass / read:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(REFERENCE), help=", ".join(REFERENCE))
    parser.add_argument("--loop", action="store_true", help="also count an ordinary loop's epochs")
    arguments = parser.parse_args()
    titles = ["problem", "rows cached", "passes, 3 seeds", "worst true gap", "torch.optim.LBFGS"]
    print(table([*titles, "pass / read, ms", *["epochs in a loop"] * arguments.loop], []))
    for name in arguments.problems:
        problem = REFERENCE[name]()
        fits = [fit(problem, seed=seed) for seed in SEEDS]
        cells = [
            name,
            f"{fits[0].rows_sampled:,} of {len(problem.X):,}",
            ", ".join(str(f.passes if f.status == "converged" else f.status) for f in fits),
            f"{max(problem.gap(f.weight, f.bias) for f in fits):.0e}",
            lbfgs_passes(problem),
            pass_cost(problem),
            *([epochs_in_a_loop(problem)] if arguments.loop else []),
        ]
        print(line(cells), flush=True)


if __name__ == "__main__":
    main()
