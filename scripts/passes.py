"""Passes over the reference problems, and what one pass costs: python scripts/passes.py [--loop]"""

from __future__ import annotations

import argparse
import statistics
import time

import torch
from benchmark import fit, run_peer, settle
from peers import torch_lbfgs
from problems import REFERENCE, Problem
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import ReuseCatalyst
from torch_reuse._objective.objective import Request

SEEDS, LBFGS_PASSES = range(3), 500


def optimizer_for(problem: Problem, model, loader, criterion, **options) -> ReuseCatalyst:
    return ReuseCatalyst(
        model, loader, criterion, weight_decay=problem.l2, decay_bias=False, seed=0, **options
    )


def lbfgs_passes(problem: Problem) -> str:
    def run(**options):
        return torch_lbfgs(dtype="float32", max_passes=LBFGS_PASSES, **options)

    outcome = run_peer(problem, "LBFGS", "float32", run, cap=600, device="cpu")
    point, lowest = outcome.reached[1], min(gap for _, gap in outcome.curve if gap == gap)
    return str(point.passes) if point else f"not in {LBFGS_PASSES} (gap {lowest:.0e})"


def epochs_in_a_loop(problem: Problem) -> str:
    """Shuffled, with a short last batch and a validation forward between epochs."""
    model, criterion, (X, y) = problem.model(), problem.criterion(), problem.tensors()
    loader = DataLoader(TensorDataset(X, y), batch_size=1024, shuffle=True)
    optimizer, epochs = optimizer_for(problem, model, loader, criterion), 0
    while optimizer.result.status == "running":
        for inputs, targets in loader:
            optimizer.zero_grad()
            criterion(model(inputs), targets).backward()
            optimizer.step()
        with torch.no_grad():
            criterion(model(X[:1000]), y[:1000])
        epochs += 1
    return f"{epochs} (gap {problem.gap(model.weight.detach(), model.bias.detach()):.0e})"


def milliseconds(work) -> float:
    settle()
    times = []
    for _ in range(25):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times)


def pass_cost(problem: Problem) -> str:
    """A gradient pass at the optimum, against summing X."""
    X, y = problem.tensors()
    optimizer = optimizer_for(problem, problem.model(), TensorDataset(X, y), problem.criterion())
    optimizer.solve()
    fitted = optimizer._fit
    request = Request(fitted.report.point, shift=fitted.request.shift)
    read, one_pass = milliseconds(X.sum), milliseconds(lambda: fitted.problem.sweep([request]))
    return f"{one_pass:.1f} / {read:.1f} = {one_pass / read:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loop", action="store_true", help="also count an ordinary loop's epochs")
    in_loop = parser.parse_args().loop
    titles = ["problem", "rows cached", "passes, 3 seeds", "worst true gap", "torch.optim.LBFGS"]
    titles += ["pass / read, ms", *["epochs in a loop"] * in_loop]
    print("|", " | ".join(titles), "|\n" + "|---" * len(titles) + "|")
    for name, load in REFERENCE.items():
        problem = load()
        points, results = zip(*(fit(problem, 1e-6, seed) for seed in SEEDS), strict=True)
        cells = [
            name,
            f"{results[0].rows_sampled:,} of {len(problem.X):,}",
            ", ".join(str(r.passes if r.converged else r.status) for r in results),
            f"{max(problem.gap(point.weight, point.bias) for point in points):.0e}",
            lbfgs_passes(problem),
            pass_cost(problem),
            *([epochs_in_a_loop(problem)] if in_loop else []),
        ]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
