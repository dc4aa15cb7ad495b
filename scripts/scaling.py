"""How time grows with the rows, and how little memory a memory-mapped fit needs (Linux).

python scripts/scaling.py [--gigabytes 6] [--folder DIR]
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from harness import synthetic
from harness.ours import fit, worst_status
from harness.problem import Problem
from harness.report import line, table
from harness.studies import fit_from_disk
from harness.worker import Worker


def by_rows(most: int) -> None:
    X, y = map(np.concatenate, zip(*synthetic.logistic_blocks(most, 128), strict=True))
    print(table(["rows × 128", "seconds", "passes", "rows cached"], []))
    for rows in (most // 100, most // 10, most):
        problem = Problem("rows", X[:rows], y[:rows], "logistic", 1e-6)
        fits = [fit(problem, seed=seed) for seed in range(5)]
        assert worst_status(fits) == "converged"
        seconds, passes = median(f.seconds for f in fits), median(f.passes for f in fits)
        cells = [f"{rows:,}", f"{seconds:.3g}", passes, f"{fits[0].rows_sampled:,}"]
        print(line(cells), flush=True)


def from_disk(gigabytes: float, parent: str | None, width: int = 512) -> None:
    shape = int(gigabytes * 1e9 / 4 / width), width
    with tempfile.TemporaryDirectory(dir=parent) as name, Worker() as fresh:
        synthetic.save(synthetic.logistic_blocks(*shape), Path(name), shape, np.float32)
        print("\n" + fresh(fit_from_disk, Path(name), "logistic", 1e-6, {}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000, help="of the largest fit in memory")
    parser.add_argument("--gigabytes", type=float, default=6)
    parser.add_argument("--folder", help="where to write the temporary file")
    arguments = parser.parse_args()
    by_rows(arguments.rows)
    from_disk(arguments.gigabytes, arguments.folder)
