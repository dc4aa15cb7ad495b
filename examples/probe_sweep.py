"""Evaluate a linear probe by a sweep of 45 penalties over .npy files, which are never loaded whole.

    python examples/probe_sweep.py features.npy labels.npy [--patience 4]

Labels are integers from 0. The penalties are scikit-learn's C from 1e-6 to 1e5, and each is scored
on 5,000 held-out rows, or a fifth of them if that is fewer. With no files, it makes a small
synthetic pair.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from torch import nn
from torch.utils.data import Subset

from torch_reuse import ArrayDataset, regularization_path

STRENGTHS = np.logspace(-6, 5, 45)


def error_rate(outputs, labels):
    return (outputs.argmax(1) != labels).float().mean()


def sweep(features_file, labels_file, device, patience=None):
    labels = np.load(labels_file)
    data = ArrayDataset(features_file, labels)
    order = np.random.default_rng(0).permutation(len(data))
    train, validation = (
        Subset(data, np.sort(rows)) for rows in np.split(order, [-min(5000, len(data) // 5)])
    )
    model = nn.Linear(len(data[0][0]), int(labels.max()) + 1, device=device)
    start = time.perf_counter()
    path = regularization_path(
        model,
        train,
        nn.CrossEntropyLoss(),
        1 / (STRENGTHS * len(train)),
        validation=validation,
        score=error_rate,
        patience=patience,
        decay_bias=False,
        seed=0,
    )
    seconds = time.perf_counter() - start
    for index, (error, result) in enumerate(zip(path.scores, path.results, strict=True)):
        mark = "  <- now in the model" if index == path.best else ""
        print(
            f"C = {STRENGTHS[index]:.1e}: validation accuracy {1 - error:.4f} "
            f"({result.status}, {result.passes} passes of {result.solver}){mark}"
        )
    print(
        f"{len(path.results)} fits in {path.passes} passes and {seconds:.1f} s, with "
        f"{path.rows_sampled:,} of {len(train):,} rows cached"
    )


def synthetic_files(folder):
    rng = np.random.default_rng(0)
    labels = rng.integers(5, size=20_000)
    features = rng.standard_normal((len(labels), 64)) + 0.3 * rng.standard_normal((5, 64))[labels]
    np.save(folder / "features.npy", (features @ rng.random((64, 64)) / 8).astype(np.float32))
    np.save(folder / "labels.npy", labels)
    return folder / "features.npy", folder / "labels.npy"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="features.npy labels.npy")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--patience", type=int, help="stop after so many penalties with no gain")
    arguments = parser.parse_args()
    if len(arguments.files) not in (0, 2):
        parser.error("give a file of features and a file of labels, or neither")
    with tempfile.TemporaryDirectory() as folder:
        files = arguments.files or synthetic_files(Path(folder))
        sweep(*files, arguments.device, arguments.patience)
