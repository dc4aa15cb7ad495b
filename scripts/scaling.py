"""How time grows with the rows, and how little memory a memory-mapped fit needs (Linux).

python scripts/scaling.py [--gigabytes 6] [--folder DIR]
"""

from __future__ import annotations

import argparse
import multiprocessing
import statistics
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from benchmark import fit
from problems import Problem
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst


def blocks(rows: int, width: int):
    """Correlated features and logistic labels, a block at a time."""
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.standard_normal((width, width)))[0] * np.logspace(0, -2, width)
    truth = 2 * rng.standard_normal(width) / width**0.5
    for start in range(0, rows, 50_000):
        latent = rng.standard_normal((min(50_000, rows - start), width), dtype=np.float32)
        labels = rng.random(len(latent)) < 1 / (1 + np.exp(-latent @ truth))
        yield latent @ mixing.T.astype(np.float32), labels.astype(np.float32)


def by_rows() -> None:
    X, y = map(np.concatenate, zip(*blocks(5_000_000, 128), strict=True))
    print("| rows × 128 | seconds | passes | rows cached |\n|---|---|---|---|")
    for rows in (50_000, 500_000, 5_000_000):
        problem = Problem("rows", X[:rows], y[:rows], "logistic", 1e-6)
        points, results = zip(*(fit(problem, 1e-6, seed) for seed in range(5)), strict=True)
        assert all(result.converged for result in results)
        seconds = statistics.median(point.seconds for point in points)
        passes = statistics.median(point.passes for point in points)
        print(f"| {rows:,} | {seconds:.3g} | {passes} | {results[0].rows_sampled:,} |", flush=True)


def anonymous_megabytes() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("RssAnon")) / 1000


def fit_from_disk(folder: Path) -> None:
    before = peak = anonymous_megabytes()

    def watch() -> None:
        nonlocal peak
        while True:
            peak = max(peak, anonymous_megabytes())
            time.sleep(0.005)

    threading.Thread(target=watch, daemon=True).start()
    X, y = (np.load(folder / name, mmap_mode="r") for name in ("X.npy", "y.npy"))
    model, criterion = nn.Linear(X.shape[1], 1), nn.BCEWithLogitsLoss()
    result = ReuseCatalyst(model, ArrayDataset(X, y), criterion, weight_decay=1e-6).solve()
    print(
        f"\n{len(X):,} × {X.shape[1]}, {X.nbytes / 1e9:.1f} GB memory-mapped: {result.status} in "
        f"{result.passes} passes and {result.history[-1].seconds:.1f} s, with at most "
        f"{peak - before:.0f} MB of anonymous memory beyond the imports."
    )


def from_disk(gigabytes: float, parent: str | None) -> None:
    width = 512
    rows = int(gigabytes * 1e9 / 4 / width)
    with tempfile.TemporaryDirectory(dir=parent) as name:
        X = np.lib.format.open_memmap(Path(name, "X.npy"), "w+", np.float32, (rows, width))
        labels, start = [], 0
        for features, targets in blocks(rows, width):
            X[start : start + len(features)] = features
            labels.append(targets)
            start += len(features)
        X.flush()
        np.save(Path(name, "y.npy"), np.concatenate(labels))
        process = multiprocessing.get_context("spawn").Process(
            target=fit_from_disk, args=(Path(name),)
        )
        process.start()
        process.join()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=6)
    parser.add_argument("--folder", help="where to write the temporary file")
    arguments = parser.parse_args()
    by_rows()
    from_disk(arguments.gigabytes, arguments.folder)
