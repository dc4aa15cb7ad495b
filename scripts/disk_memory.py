"""Measures the passes, time and resident memory of a fit to a large file. Linux only.

python scripts/disk_memory.py table --rows 20_000_000 --folder /tmp
python scripts/disk_memory.py sparse --rows 1_000_000 --folder /tmp
"""

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
from hdf5_memory import megabytes

from torch_reuse.estimators import ReuseClassifier

FILE_ROWS, NUMBERS = 1_000_000, 5
LEVELS = {"carrier": 20, "origin": 300, "destination": 300, "hour": 24, "day": 365}
BLOCK_ROWS, WIDTH, ENTRIES, CLASSES = 10_000, 20_000, 500, 10


def write_table(folder: Path, rows: int) -> None:
    """Gaussian numbers, text of uneven frequency, weights, and a label from a logistic model."""
    random = np.random.default_rng(0)
    slopes = random.normal(0, 0.5, NUMBERS)
    effects = {name: random.normal(0, 0.5, count) for name, count in LEVELS.items()}
    for number, start in enumerate(range(0, rows, FILE_ROWS)):
        size = min(FILE_ROWS, rows - start)
        numbers = random.standard_normal((NUMBERS, size))
        columns, z = {f"x{index}": x for index, x in enumerate(numbers)}, slopes @ numbers
        for name, count in LEVELS.items():
            codes = (count * random.random(size) ** 2).astype(np.int32)
            columns[name] = pa.array([f"{name}{code}" for code in range(count)]).take(codes)
            z += effects[name][codes]
        columns |= {"w": random.uniform(1, 2, size), "late": z > random.logistic(size=size)}
        pq.write_table(pa.table(columns), folder / f"part_{number}.parquet")


def write_sparse(folder: Path, rows: int) -> None:
    """Rows as AnnData stores them, with labels drawn from a softmax of them."""
    random = np.random.default_rng(0)
    truth = random.standard_normal((WIDTH, CLASSES), np.float32) * 2 / ENTRIES**0.5
    stride = WIDTH // ENTRIES
    with h5py.File(folder / "cells.h5", "w") as file:
        labels, group = file.create_dataset("y", (rows,), "i8"), file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": (rows, WIDTH)})
        group["indptr"] = starts = ENTRIES * np.arange(rows + 1)
        data = group.create_dataset("data", (rows * ENTRIES,), "f4")
        indices = group.create_dataset("indices", (rows * ENTRIES,), "i4")
        for start in range(0, rows, BLOCK_ROWS):
            size = min(BLOCK_ROWS, rows - start)
            columns = random.integers(0, stride, (size, ENTRIES), np.int32)
            columns += np.arange(0, WIDTH, stride, dtype=np.int32)
            values = 2 * random.random(size * ENTRIES, np.float32)
            block = sp.csr_array((values, columns.ravel(), starts[: size + 1]), (size, WIDTH))
            entries = slice(starts[start], starts[start + size])
            data[entries], indices[entries] = values, columns.ravel()
            noise = random.gumbel(size=(size, CLASSES))
            labels[start : start + size] = (block @ truth + noise).argmax(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["table", "sparse"])
    parser.add_argument("--rows", type=int, required=True)
    parser.add_argument("--folder", help="where the files are kept until the script ends")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder, table = Path(name), options.kind == "table"
        # In a process of its own, so that its memory does not count.
        write = write_table if table else write_sparse
        writer = multiprocessing.Process(target=write, args=(folder, options.rows))
        writer.start()
        writer.join()
        size = sum(path.stat().st_size for path in folder.iterdir())
        cells = folder / "cells.h5"
        given = (folder, "late", "w") if table else ((cells, "X"), (cells, "y"))
        imports, wall, processor = megabytes("VmRSS"), time.perf_counter(), time.process_time()
        model = ReuseClassifier(random_state=0).fit(*given)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(f"{options.rows:,} rows, {model.coef_.shape[1]:,} features, {size / 1e9:.2f} GB on disk")
    print(f"{model.status_} in {model.n_iter_} passes, {wall:.0f} s ({processor:.0f} s of CPU)")
    print(f"peak {megabytes('VmHWM'):.0f} MB resident, of which imports are {imports:.0f} MB")


if __name__ == "__main__":
    main()
