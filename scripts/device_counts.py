"""Counts launches, host reads, peak memory and uploads of fits on a simulated CUDA device."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from torch import nn

from torch_reuse import ArrayDataset, ConvergenceWarning, ReuseCatalyst

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from simulated_cuda import simulate  # noqa: E402


def readme() -> ReuseCatalyst:
    X = torch.randn(20_000, 50)
    data = ArrayDataset(X, (X[:, :10] + torch.randn(20_000, 10)).argmax(1))
    return ReuseCatalyst(nn.Linear(50, 10).cuda(), data, nn.CrossEntropyLoss(), weight_decay=1e-4)


def long() -> ReuseCatalyst:
    X = torch.randn(200_000, 256)
    data = ArrayDataset(X, (X[:, :10] + torch.randn(200_000, 10)).argmax(1))
    return ReuseCatalyst(nn.Linear(256, 10).cuda(), data, nn.CrossEntropyLoss(), weight_decay=1e-4)


def many_classes() -> ReuseCatalyst:
    data = ArrayDataset(torch.randn(13_000, 8), torch.arange(13_000) % 1000)
    return ReuseCatalyst(nn.Linear(8, 1000).cuda(), data, nn.CrossEntropyLoss(), weight_decay=1e-3)


def sparse() -> ReuseCatalyst:
    X = scipy.sparse.random(20_000, 5000, 0.01, "csr", np.float32, np.random.default_rng(0))
    data = ArrayDataset(X, np.arange(20_000) % 50)
    return ReuseCatalyst(nn.Linear(5000, 50).cuda(), data, nn.CrossEntropyLoss(), weight_decay=1e-3)


def paper() -> ReuseCatalyst:
    """The ridge problem of docs/paper. MSELoss has no factor of a half, so the data has it."""
    X = nn.functional.normalize(torch.randn(200_000, 50) * torch.logspace(0, -3, 50))
    y = X @ torch.randn(50) + 0.1 * torch.randn(200_000)
    model, data = nn.Linear(50, 1, bias=False).cuda(), ArrayDataset(X / 2**0.5, y / 2**0.5)
    return ReuseCatalyst.paper(model, data, nn.MSELoss(), weight_decay=1e-5, prox=3e-3, tol=1e-8)


PROBLEMS = {make.__name__: make for make in (readme, long, many_classes, sparse, paper)}


def report(name: str, max_passes: int, lines: int, memory: int) -> Iterator[str]:
    torch.manual_seed(0)
    with simulate(memory << 20) as gpu:
        optimizer = PROBLEMS[name]()
        gpu.reset()
        result = optimizer.solve(max_passes)
    launches, reads = (counts.total() / result.passes for counts in (gpu.launches, gpu.reads))
    yield (
        f"| {name} | {result.passes} | {result.status} | {launches:.0f} | {reads:.1f} "
        f"| {gpu.peak_bytes / 2**20:.0f} | {gpu.uploaded_bytes / 2**20:.0f} |"
    )
    for kind in ("launches", "reads"):
        for line, count in getattr(gpu, kind).most_common(lines):
            yield f"    {count:6} {kind} at {line}"
    if lines:
        yield f"    the peak is at {gpu.peak_line}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--max-passes", type=int, default=30)
    parser.add_argument("--lines", type=int, default=0, help="list this many of the busiest lines")
    parser.add_argument("--memory", type=int, default=8192, help="of the device, in MiB")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(
        "| Problem | Passes | Status | Launches a pass | Host reads a pass | Peak MiB | Sent MiB |"
    )
    print("|---|---|---|---|---|---|---|")
    for name in options.problems:
        print(
            *report(name, options.max_passes, options.lines, options.memory), sep="\n", flush=True
        )


if __name__ == "__main__":
    main()
