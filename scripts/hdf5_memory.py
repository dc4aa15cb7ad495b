"""Measures the memory that fitting a large HDF5 file takes beyond the imports. Linux only.

python scripts/hdf5_memory.py --gigabytes 4 --width 512 --folder /tmp
"""

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst

CLASSES = 10
BLOCK_VALUES = 1 << 20


def megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def write(file: h5py.File, rows: int, width: int) -> None:
    """Gaussian features, with labels drawn from a softmax of them."""
    random = np.random.default_rng(0)
    truth = random.standard_normal((width, CLASSES), np.float32) * 2 / width**0.5
    x, y = file.create_dataset("x", (rows, width), "f4"), file.create_dataset("y", (rows,), "i8")
    step = max(1, BLOCK_VALUES // width)
    for start in range(0, rows, step):
        block = random.standard_normal((min(step, rows - start), width), np.float32)
        x[start : start + step] = block
        noise = random.gumbel(size=(len(block), CLASSES))
        y[start : start + step] = (block @ truth + noise).argmax(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--width", type=int, default=512)
    parser.add_argument("--folder", help="where the file is kept until the script ends")
    options = parser.parse_args()
    rows, imports = int(options.gigabytes * 1e9 / 4 / options.width), megabytes("VmRSS")
    with (
        tempfile.TemporaryDirectory(dir=options.folder) as folder,
        h5py.File(Path(folder, "features.h5"), "w") as file,
    ):
        write(file, rows, options.width)
        model, data = nn.Linear(options.width, CLASSES), ArrayDataset(file["x"], file["y"])
        optimizer = ReuseCatalyst(model, data, nn.CrossEntropyLoss(), weight_decay=1e-4, seed=0)
        result = optimizer.solve()
    print(f"{rows:,} x {options.width}: {result.status} in {result.passes} passes")
    print(f"{result.rows_sampled:,} rows cached")
    print(f"imports {imports:.0f} MB, peak {megabytes('VmHWM') - imports:.0f} MB beyond them")


if __name__ == "__main__":
    main()
