"""Passes against distinct sampled rows as λ varies, with the sample reused and drawn afresh."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

from torch_reuse import ReuseCatalyst

MODES = {"reused": "reuse", "fresh": "noisy"}


@dataclass(frozen=True)
class Problem:
    name: str
    data: TensorDataset
    criterion: nn.Module
    decay: float
    tol: float
    proxes: tuple[float, ...] = ()

    def model(self) -> nn.Linear:
        X = self.data.tensors[0]
        model = nn.Linear(X.shape[1], 1, bias=False, dtype=X.dtype)
        nn.init.zeros_(model.weight)
        return model


class Counts(NamedTuple):
    passes: float
    rows: float


def ridge(rows: int = 200_000, width: int = 50) -> Problem:
    """Half the squared error on unit rows, so L = 1. Column scales fall from 1 to 1e-3."""
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, width)) * np.logspace(0, -3, width)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    y = X @ random.standard_normal(width) + 0.1 * random.standard_normal(rows)
    # MSELoss has no factor of a half, so the data carries it.
    data = TensorDataset(*(torch.from_numpy(part / np.sqrt(2)).float() for part in (X, y[:, None])))
    return Problem(
        "Synthetic ridge", data, nn.MSELoss(), 1e-5, 1e-8, (1e-1, 3e-2, 1e-2, 3e-3, 1e-3)
    )


def shirt() -> Problem:
    """Fashion-MNIST's shirts against the rest, pooled to 7 x 7, on unit rows, so L = 1/4."""
    from harness.data import fashion_mnist

    images, labels = map(torch.from_numpy, fashion_mnist())
    X = nn.functional.avg_pool2d(images.reshape(-1, 1, 28, 28), 4).flatten(1)
    data = TensorDataset(nn.functional.normalize(X), (labels == 6).float()[:, None])
    proxes = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
    return Problem("Fashion-MNIST shirts", data, nn.BCEWithLogitsLoss(), 1e-5, 1e-6, proxes)


def heavy_tailed(rows: int = 20_000, width: int = 20) -> Problem:
    """Ridge on rows with log-normal norms."""
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, width)) * np.logspace(0, -2, width)
    X *= random.lognormal(size=(rows, 1))
    y = X @ random.standard_normal((width, 1)) + random.standard_normal((rows, 1))
    data = TensorDataset(torch.from_numpy(X), torch.from_numpy(y))
    return Problem("Heavy-tailed ridge", data, nn.MSELoss(), 1e-2, 1e-6)


def measure(problem: Problem, seeds: int, **options: Any) -> Counts:
    """Median counts, up to the pass that certifies ``tol``."""
    results = [
        ReuseCatalyst.paper(
            problem.model(),
            problem.data,
            problem.criterion,
            weight_decay=problem.decay,
            tol=problem.tol,
            seed=seed,
            **options,
        ).solve(max_passes=20_000)
        for seed in range(seeds)
    ]
    if not all(result.converged for result in results):
        raise RuntimeError(f"{problem.name} did not converge with {options}")
    return Counts(median(r.passes for r in results), median(r.rows_sampled for r in results))


def curves(problem: Problem, seeds: int, **options: Any) -> dict[str, list[Counts]]:
    return {
        label: [measure(problem, seeds, prox=prox, mode=mode, **options) for prox in problem.proxes]
        for label, mode in MODES.items()
    }


def slopes(problem: Problem, curve: list[Counts]) -> Counts:
    """The fitted exponents of λ."""
    return Counts(*np.polyfit(np.log(problem.proxes), np.log(curve), 1)[0])


def print_heading(problem: Problem) -> None:
    rows, width = problem.data.tensors[0].shape
    print(f"\n{problem.name}: {rows:,} x {width}, μ = {problem.decay:g}, tol = {problem.tol:g}\n")


def print_samplings(problem: Problem, seeds: int, cache_size: int = 2000) -> None:
    print_heading(problem)
    print(f"| sampling, with cache_size={cache_size} | passes | rows |\n|---|---|---|")
    for sampling in ("uniform", "sqrt_smoothness", "smoothness"):
        passes, rows = measure(problem, seeds, cache_size=cache_size, sampling=sampling)
        print(f"| {sampling} | {passes:,.0f} | {rows:,.0f} |")


def print_table(problem: Problem, measured: dict[str, list[Counts]]) -> None:
    print_heading(problem)
    print("| λ | passes, reused | passes, fresh | rows, reused | rows, fresh |")
    print("|---|---|---|---|---|")
    pairs = list(zip(measured["reused"], measured["fresh"], strict=True))
    for prox, (reused, fresh) in zip(problem.proxes, pairs, strict=True):
        counts = (reused.passes, fresh.passes, reused.rows, fresh.rows)
        print(f"| {prox:g} | " + " | ".join(f"{count:,.0f}" for count in counts) + " |")
    fitted = slopes(problem, measured["reused"])
    worst = Counts(*np.max([np.divide(reused, fresh) for reused, fresh in pairs], axis=0))
    print(
        f"\nLog-log slopes with reuse: {fitted.passes:.2f} for passes, {fitted.rows:.2f} for rows"
    )
    print(f"Reused / fresh, at worst: {worst.passes:.2f} for passes, {worst.rows:.3f} for rows")


def draw(axes: Any, problem: Problem, measured: dict[str, list[Counts]]) -> None:
    for (label, curve), marker in zip(measured.items(), "os", strict=True):
        passes, rows = zip(*curve, strict=True)
        axes.loglog(rows, passes, marker=marker, label=label)
    for prox, (passes, rows) in zip(problem.proxes, measured["reused"], strict=True):
        axes.annotate(f"λ = {prox:g}", (rows, passes), (7, 3), textcoords="offset points")
    axes.axvline(len(problem.data), color="grey", linestyle=":", label="all rows")
    axes.set(title=problem.name, xlabel="distinct rows sampled")
    axes.set(ylabel=f"passes to a certified gap of {problem.tol:g}")
    axes.margins(y=0.1)
    axes.legend(loc="lower left")


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs behind each median")
    parser.add_argument("--plot", type=Path, default=Path("tradeoff.png"), help="where to save it")
    parser.add_argument("--batch-size", type=int, help="rows in each SVRG step of the curves")
    options = parser.parse_args()
    if options.seeds < 1 or not options.plot.parent.is_dir():
        parser.error("--seeds must be at least 1, and --plot must be in a directory that exists")
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, problem in zip(figure.subplots(1, 2), (ridge(), shirt()), strict=True):
        measured = curves(problem, options.seeds, batch_size=options.batch_size)
        print_table(problem, measured)
        draw(axes, problem, measured)
    figure.savefig(options.plot, dpi=110)
    print_samplings(heavy_tailed(), options.seeds)


if __name__ == "__main__":
    main()
