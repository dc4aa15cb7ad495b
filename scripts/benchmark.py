"""Time and passes to relative gaps of 1e-4 and 1e-6, beside every peer.

python scripts/benchmark.py                      # the five reference problems
python scripts/benchmark.py probe100 digits --peers lbfgs newton --device cuda
"""

from __future__ import annotations

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from peers import PEERS, Point
from problems import OTHERS, REFERENCE, Problem
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import ReuseCatalyst

TARGETS = (1e-4, 1e-6)
OURS = "ReuseCatalyst"
CAPS = {"fashion10": 25, "probe100": 45, "wide": 15, "movies": 3, "digits": 1, "breast-cancer": 1}
DEFAULT_CAP = 5
FACTORING = ("newton-cholesky", "glum")


@dataclass
class Run:
    solver: str
    variant: str
    reached: list[Point | None]  # one for each target
    curve: list[tuple[float, float]]  # seconds and gap

    def seconds(self, target: int) -> float:
        point = self.reached[target]
        return np.inf if point is None else point.seconds


def fit(problem: Problem, tol: float, seed: int, device: str = "cpu", dtype=torch.float32):
    """Timed from the constructor to the result. The data stays on the host."""
    model = problem.model().to(device, dtype)
    loader = DataLoader(TensorDataset(*problem.tensors()), batch_size=256, shuffle=True)
    options = {"weight_decay": problem.l2, "decay_bias": False, "tol": tol, "seed": seed}
    settle()
    start = time.perf_counter()
    result = ReuseCatalyst(model, loader, problem.criterion(), **options).solve()
    seconds = time.perf_counter() - start
    parameters = (p.detach().cpu().numpy() for p in model.parameters())
    return Point(seconds, result.passes, *parameters), result


def settle() -> None:
    time.sleep(0.25)  # lets the last library's worker threads stop spinning


def run_ours(problem: Problem, device: str) -> Run:
    """The median of five seeds, each stopping by its own rule. All must reach the gap."""
    fit(problem, 1e-2, 0, device)
    reached: list[Point | None] = []
    for target in TARGETS:
        fits = sorted(
            (fit(problem, target, seed, device) for seed in range(5)), key=lambda f: f[0].seconds
        )
        good = all(r.converged and problem.gap(p.weight, p.bias) <= target for p, r in fits)
        reached.append(fits[2][0] if good else None)
    curve = [(p.seconds, problem.relative(p.objective)) for p in fits[2][1].history]
    return Run(OURS, "float32", reached, curve)


def run_peer(problem: Problem, solver: str, variant: str, run, cap: float, device: str) -> Run:
    gaps: dict[int, tuple[Point, float]] = {}

    def gap(point: Point) -> float:
        if id(point) not in gaps:
            gaps[id(point)] = point, problem.gap(point.weight, point.bias)
            if solver in ("glum", "cyanure"):  # these are timed again straight after
                settle()
        return gaps[id(point)][1]

    settle()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        points = run(
            problem=problem,
            cap=cap,
            device=device,
            reached=lambda p: sum(gap(p) <= t for t in TARGETS),
        )
        spaced = np.unique(np.linspace(0, len(points) - 1, min(len(points), 16)).astype(int))
        curve = [(points[i].seconds, gap(points[i])) for i in spaced]
        reached = [first_within(points, spaced, gap, target) for target in TARGETS]
    return Run(solver, variant, reached, curve)


def first_within(points: list[Point], spaced, gap, target: float) -> Point | None:
    good = next((i for i in spaced if gap(points[i]) <= target), None)
    if good is None:
        return None
    bad = max((i for i in spaced if i < good), default=-1)
    while good - bad > 1:
        middle = (good + bad) // 2
        bad, good = (bad, middle) if gap(points[middle]) <= target else (middle, good)
    return points[good]


def could_gain_from_float64(run: Run, cap: float) -> bool:
    """Not if float32 used up its time far from the optimum, unless it had a matrix to factor."""
    too_slow = run.reached[0] is None and bool(run.curve) and run.curve[-1][0] > 0.6 * cap
    return not too_slow or run.solver.endswith(FACTORING)


def compare(problem: Problem, wanted: list[str], cap: float, device: str) -> list[list[Run]]:
    """For each solver, its runs: one a variant, and two more of any that is near the lead."""
    solvers = [[run_ours(problem, device)]]
    fastest = np.inf
    for name, (losses, variants) in PEERS.items():
        if problem.loss not in losses or not any(word in name for word in wanted):
            continue
        if problem.outputs * problem.X.shape[1] > 5000 and name.endswith(FACTORING):
            continue  # one iteration would outlast the cap several times
        runs: list[Run] = []
        for variant, run in variants.items():
            if variant != "float64" or could_gain_from_float64(runs[0], cap):
                runs.append(run_peer(problem, name, variant, run, cap, device))
        best = min(runs, key=lambda run: run.seconds(1))
        if best.seconds(1) < min(1.5 * fastest, 5):
            again = name, best.variant, variants[best.variant], 1.5 * best.seconds(1) + 0.1, device
            runs += [run_peer(problem, *again) for _ in range(2)]
        fastest = min(fastest, *(run.seconds(1) for run in runs))
        solvers.append(runs)
        print(problem.name, row(runs), file=sys.stderr, flush=True)
    return solvers


def row(runs: list[Run]) -> str:
    cells = [runs[0].solver]
    for target in range(len(TARGETS)):
        best = min(runs, key=lambda run: run.seconds(target))
        point = best.reached[target]
        if point is None:
            lowest = min(
                (gap for run in runs for _, gap in run.curve if gap == gap), default=np.nan
            )
            cells += [f"no (best gap {lowest:.0e})", ""]
        else:
            cells += [f"{point.seconds:.3g} ({best.variant})", str(point.passes or "")]
    return f"| {' | '.join(cells)} |"


def report(results: dict[str, list[list[Run]]], caps: dict[str, float]) -> str:
    lines = [
        "| problem | ours, s | passes | fastest peer to 1e-6 | its s | ratio |",
        "|---" * 6 + "|",
    ]
    ratios = []
    for name, ((ours,), *peers) in results.items():
        rival = min((run for runs in peers for run in runs), key=lambda run: run.seconds(1))
        seconds, who = min(rival.seconds(1), caps[name]), rival.solver
        over = "> " if rival.reached[1] is None else ""
        ratios.append(seconds / ours.seconds(1))
        passes = ours.reached[1] and ours.reached[1].passes
        lines.append(
            f"| {name} | {ours.seconds(1):.3g} | {passes} | {'none' if over else who} | "
            f"{over}{seconds:.3g} | {over}{ratios[-1]:.1f} |"
        )
    if min(ratios) > 0:
        lines += ["", f"Geometric mean of the ratios: {statistics.geometric_mean(ratios):.1f}."]
    for name, solvers in results.items():
        lines += ["", f"**{name}** (cap {caps[name]:g} s)", ""]
        lines += ["| solver | s to 1e-4 | passes | s to 1e-6 | passes |", "|---" * 5 + "|"]
        lines += [row(runs) for runs in solvers]
    return "\n".join(lines) + "\n"


def plot(results: dict[str, list[list[Run]]], path: Path) -> None:
    import matplotlib.pyplot as plt

    columns = min(3, len(results) + 1)
    rows = -(-(len(results) + 1) // columns)
    figure, grid = plt.subplots(
        rows, columns, figsize=(4.2 * columns, 3.3 * rows), layout="constrained"
    )
    colours = {OURS: "black", **{name: f"C{i}" for i, name in enumerate(PEERS)}}
    handles = {}
    for axes, (name, solvers) in zip(grid.flat, results.items(), strict=False):
        for runs in solvers:
            run = min(runs, key=lambda r: (r.seconds(1), min((g for _, g in r.curve), default=9)))
            if run.curve:
                seconds, gaps = np.array(run.curve).T
                style = {"color": colours[run.solver], "lw": 2.5 if run.solver == OURS else 1.2}
                lowest = np.fmin.accumulate(np.maximum(gaps, 1e-9))
                (handles[run.solver],) = axes.loglog(seconds, lowest, marker=".", ms=3, **style)
        axes.axhline(TARGETS[1], color="grey", lw=0.6, ls="--")
        axes.set(title=name, xlabel="seconds", ylabel="relative gap", ylim=(1e-7, 2))
        axes.set_xlim(left=solvers[0][0].curve[0][0] / 2)
    for axes in grid.flat[len(results) :]:
        axes.axis("off")
    grid.flat[len(results)].legend(handles.values(), handles, loc="center", frameon=False)
    figure.savefig(path, dpi=90)


FIRST_CALL = """
import time, torch, torch_reuse
data = torch.utils.data.TensorDataset(torch.randn(50_000, 30), torch.rand(50_000, 1))
torch.optim.SGD(torch.nn.Linear(1, 1).parameters())  # torch's own first-use imports
start = time.perf_counter()
torch_reuse.ReuseCatalyst(torch.nn.Linear(30, 1), data, torch.nn.BCEWithLogitsLoss()).solve()
print(time.perf_counter() - start)
"""


def first_call() -> str:
    with tempfile.TemporaryDirectory() as empty:
        environment = {**os.environ, "NUMBA_CACHE_DIR": empty}
        cold, warm = (
            float(subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment))
            for _ in range(2)
        )
    return (
        f"\nNot included above: a process's first fit takes {cold:.1f} s if the kernel has to be "
        f"compiled, and {warm:.2f} s once it is cached on disk (50,000 × 30, logistic).\n"
    )


def main() -> None:
    problems = REFERENCE | OTHERS
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problems", nargs="*", default=list(REFERENCE), help=", ".join(problems))
    parser.add_argument("--peers", nargs="+", default=[""], help="parts of their names")
    parser.add_argument("--cap", type=float, help="seconds for each run of a peer")
    parser.add_argument("--device", default="cpu", help="for the solvers that use torch")
    parser.add_argument(
        "--out", type=Path, help="write OUT.md and OUT.png, as docs/results/reference"
    )
    arguments = parser.parse_args()
    results, caps = {}, {}
    for name in arguments.problems:
        problem = problems[name]()
        if problem.optimum is None:
            point, _ = fit(problem, 1e-12, 0, dtype=torch.float64)
            problem.certify(point.weight, point.bias)
        caps[name] = arguments.cap or CAPS.get(name, DEFAULT_CAP)
        results[name] = compare(problem, arguments.peers, caps[name], arguments.device)
    text = report(results, caps) + first_call()
    print(text)
    if arguments.out:
        arguments.out.with_suffix(".md").write_text(text)
        plot(results, arguments.out.with_suffix(".png"))


if __name__ == "__main__":
    main()
