"""Measurements other than time to a gap. Each takes the workers, and returns Markdown."""

from __future__ import annotations

import tempfile
import threading
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import mean, median
from unittest import mock

import numpy as np
import problems
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from harness import synthetic
from harness.data import DATA_DIR
from harness.ours import optimizer_for
from harness.problem import Problem
from harness.report import table
from harness.timing import settle
from harness.worker import Worker

IMAGENET = 1_281_167, 768, 1000  # rows, columns, classes


def clock(work, *arguments) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def train_epoch(model, batches, criterion, optimizer) -> None:
    for inputs, targets in batches:
        optimizer.zero_grad()
        criterion(model(inputs), targets).backward()
        optimizer.step()


def _epochs(name: str, options: dict) -> tuple[list[float], list[float], float]:
    """Seconds of each epoch of a whole fit, and of an epoch of Adam after each."""
    problem, options = problems.load(name), dict(options)
    most = options.pop("max_passes", 100)
    batches = list(zip(*(part.split(256) for part in problem.tensors()), strict=True))
    model, rival, criterion = problem.model(), problem.model(), problem.criterion()
    adam = torch.optim.Adam(rival.parameters(), weight_decay=problem.l2)
    for limit in (3, most):  # the first round loads the kernels
        model, ours, theirs = problem.model(), [], []
        optimizer = optimizer_for(problem, model, batches, criterion, seed=0, **options)
        while optimizer.result.status == "running" and len(ours) < limit:
            ours.append(clock(train_epoch, model, batches, criterion, optimizer))
            theirs.append(clock(train_epoch, rival, batches, criterion, adam))
    return ours, theirs, problem.gap(model.weight.detach(), model.bias.detach())


def epoch(workers: Sequence[Worker], options: dict) -> str:
    rows = []
    for worker in workers:
        ours, adam, gap = worker(_epochs, "nouns26", options)
        times = (f"{seconds:.3g}" for seconds in (mean(ours), median(ours), median(adam)))
        rows.append(
            [worker.name, len(ours), f"{gap:.0e}", *times, f"{mean(ours) / median(adam):.2f}"]
        )
    titles = ["", "epochs", "true gap", "mean s", "median s", "Adam's s", "mean / Adam's"]
    return "An epoch of the ordinary loop on nouns26, in ready batches of 256.\n\n" + table(
        titles, rows
    )


def _first_fits() -> tuple[float, float, float]:
    start = time.perf_counter()
    from torch_reuse import ReuseCatalyst

    torch.optim.SGD(nn.Linear(1, 1).parameters())  # torch imports more for its first optimizer
    imports = time.perf_counter() - start
    torch.manual_seed(0)
    X = torch.randn(20_000, 50)
    y = (X[:, :10] + torch.randn(20_000, 10)).argmax(1)
    loader = DataLoader(TensorDataset(X, y), batch_size=256, shuffle=True)

    def fit() -> None:
        model, criterion = nn.Linear(50, 10), nn.CrossEntropyLoss()
        ReuseCatalyst(model, loader, criterion, weight_decay=1e-4, seed=0).solve()

    return imports, clock(fit), clock(fit)


def first_fit(workers: Sequence[Worker], options: dict) -> str:
    rows = []
    for worker in workers:
        with (
            tempfile.TemporaryDirectory() as empty,
            Worker(worker.commit, NUMBA_CACHE_DIR=empty) as new,
        ):
            imports, first, second = new(_first_fits)
        rows.append([worker.name, *(f"{x:.3g}" for x in (first, second, first / second, imports))])
    titles = ["", "first fit, s", "second, s", "ratio", "imports beyond torch, s"]
    title = "The README's problem (20,000 × 50, ten classes), with no compiled kernels on disk."
    return f"{title}\n\n{table(titles, rows)}"


def pass_seconds(problem: Problem, max_passes: int = 1000, **options) -> list[float]:
    """The time of each pass of a fit, without the solver's steps between them."""
    optimizer = optimizer_for(
        problem, problem.model(), TensorDataset(*problem.tensors()), seed=0, **options
    )
    reader, seconds = optimizer._fit.problem, []  # no public name times a pass alone
    sweep = reader.sweep

    def timed_sweep(*arguments, **keywords):
        start = time.perf_counter()
        evaluations = sweep(*arguments, **keywords)
        seconds.append(time.perf_counter() - start)
        return evaluations

    with mock.patch.object(reader, "sweep", timed_sweep), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit may be cut short
        optimizer.solve(max_passes)
    return seconds


def _pass_flops(name: str, options: dict) -> float:
    """The rate of the quickest of five passes that gather no curvature."""
    problem = problems.load(name)
    data = TensorDataset(*problem.tensors())
    optimizer = optimizer_for(problem, problem.model(), data, seed=0, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit is cut short
        optimizer.solve(2)
    fit = optimizer._fit  # no public name makes a pass alone
    with fit.working():
        requests = [replace(fit.request, detail=0, constant=None)]
        seconds = min(clock(fit.problem.sweep, requests) for _ in range(5))
    return 4 * problem.X.size * problem.outputs / seconds


def _product_flops(size: int = 2048) -> dict[str, float]:
    square = torch.randn(size, size)
    products = {"torch": (torch.mm, square), "NumPy": (np.matmul, square.numpy())}
    if torch.backends.mkldnn.is_available():
        products["oneDNN"] = nn.functional.linear, square.to_mkldnn()
    rates = {}
    for name, (product, matrix) in products.items():
        settle()
        rates[name] = 2 * size**3 / min(clock(product, matrix, matrix) for _ in range(5))
    return rates


def pass_rate(workers: Sequence[Worker], options: dict) -> str:
    rates, rows = _product_flops(), []
    for name in ("nouns26", "nouns506"):
        for worker in workers:
            settle()
            rate = worker(_pass_flops, name, options)
            rows.append(
                [name, worker.name, f"{rate / 1e9:.0f}", f"{rate / max(rates.values()):.0%}"]
            )
    products = ", ".join(f"{name} {rate / 1e9:.0f}" for name, rate in rates.items())
    return (
        "A pass for the gradient, as 4·rows·columns·classes operations. GFLOP/s of a float32 "
        f"product of 2,048 × 2,048 matrices: {products}.\n\n"
    ) + table(["problem", "", "GFLOP/s", "share of the best product"], rows)


def _anonymous_bytes() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("RssAnon")) * 1024


def _watch_memory() -> list[int]:
    """The anonymous memory now, and its peak from now on. That is all but the mapped files."""
    figures = [_anonymous_bytes()] * 2

    def watch() -> None:
        while True:
            figures[1] = max(figures[1], _anonymous_bytes())
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()
    return figures


def fit_from_disk(folder: Path, loss: str, l2: float, options: dict) -> str:
    """For a fresh worker, on Linux."""
    from torch_reuse import ArrayDataset

    memory = _watch_memory()
    X, y = (np.load(folder / name, mmap_mode="r") for name in ("X.npy", "y.npy"))
    problem, options = Problem(folder.name, X, y, loss, l2), {"seed": 0} | options
    most, start = options.pop("max_passes", 1000), time.perf_counter()
    result = optimizer_for(problem, problem.model(), ArrayDataset(X, y), **options).solve(most)
    seconds = time.perf_counter() - start
    return (
        f"{len(X):,} × {X.shape[1]} in {X.dtype}, {X.nbytes / 1e9:.1f} GB memory-mapped, "
        f"l2 = {l2:g}: {result.status} at an estimated gap of {result.gap_estimate:.0e}, "
        f"in {result.passes} passes and {seconds:.1f} s ({seconds / 60:.1f} minutes). "
        "Peak memory beyond the file: "
        f"{memory[1] / 1e9:.2f} GB, of which the imports took {memory[0] / 1e9:.2f}."
    )


def imagenet(workers: Sequence[Worker], options: dict) -> str:
    """The checkout only. The options ``rows`` and ``classes`` make it smaller."""
    options = dict(options)
    rows, width = options.pop("rows", IMAGENET[0]), IMAGENET[1]
    classes = options.pop("classes", IMAGENET[2])
    folder = DATA_DIR / "derived" / f"imagenet-{rows}-{classes}"
    if not (folder / "y.npy").exists():
        blocks = synthetic.probe_blocks(rows, width, classes)
        synthetic.save(blocks, folder, (rows, width), np.float16)
    with Worker() as fresh:
        outcome = fresh(fit_from_disk, folder, "softmax", 1e-6, options)
    return f"Synthetic, with {classes:,} overlapping classes. {outcome}"


def _sweep_from_disk(whole: bool, options: dict) -> list:
    """The 45 penalties, or else one fit at l2 = 1e-6."""
    from jobs import sweeps

    from torch_reuse import ArrayDataset, ReuseCatalyst

    train, held = sweeps.on_disk()
    model, loss = nn.Linear(train[0].shape[1], int(held[1].max()) + 1), nn.CrossEntropyLoss()
    memory, start = _watch_memory(), time.perf_counter()
    if whole:
        found = sweeps.sweep_of(train, held, len(train[1]), **options)
    else:
        options = {"weight_decay": 1e-6, "decay_bias": False, "seed": 0} | options
        found = ReuseCatalyst(model, ArrayDataset(*train), loss, **options).solve()
    seconds, solver = time.perf_counter() - start, (found.results[-1] if whole else found).solver
    figures = [solver, found.passes, f"{seconds:.3g}", f"{(memory[1] - memory[0]) / 1e6:.0f}"]
    gap = (
        sweeps.worst_gap(*train, found)
        if whole
        else sweeps.gap_of(*train, 1e-6, model.state_dict())
    )
    return [*figures, f"{gap:.0e}"]


def sweep_cost(workers: Sequence[Worker], options: dict) -> str:
    """The checkout only."""
    rows = []
    for name, whole in ("one fit, at l2 = 1e-6", False), ("45 penalties, each scored", True):
        with Worker() as fresh:
            rows.append([name, *fresh(_sweep_from_disk, whole, options)])
    title = (
        "All of nouns26 but the 5,000 held-out rows, from a memory-mapped file, in a new process."
    )
    heads = ["", "solver", "passes", "s", "peak MB beyond the imports", "worst gap"]
    return f"{title}\n\n{table(heads, rows)}"


def sweep_passes(workers: Sequence[Worker], options: dict) -> str:
    """The checkout only."""
    from jobs import sweeps

    train, held = sweeps.split(*sweeps.nouns26(), 20_000)
    path = sweeps.sweep_of(train, held, 20_000, **options)
    solvers = ", ".join(sorted({one.solver for one in path.results}))
    row = [solvers, f"{path.rows_sampled:,}", path.passes, f"{sweeps.worst_gap(*train, path):.0e}"]
    heads = ["solver", "rows cached", "passes", "worst gap"]
    return f"The 45 penalties on 20,000 rows of nouns26.\n\n{table(heads, [row])}"


STUDIES = {
    "epoch": epoch,
    "first-fit": first_fit,
    "pass-rate": pass_rate,
    "imagenet": imagenet,
    "sweep-cost": sweep_cost,
    "sweep-passes": sweep_passes,
}
