"""Sweep a linear probe's weight decay over .npy files, which are never loaded whole.

    python examples/probe_sweep.py features.npy labels.npy

Labels are integers from 0. With no arguments, it makes a small synthetic pair of files.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import random_split

from torch_reuse import ArrayDataset, regularization_path


def error_rate(outputs, labels):
    return (outputs.argmax(1) != labels).float().mean()


def sweep(features_file, labels_file, device):
    features, labels = np.load(features_file, mmap_mode="r"), np.load(labels_file, mmap_mode="r")
    split = torch.Generator().manual_seed(0)
    train, validation = random_split(ArrayDataset(features, labels), [0.9, 0.1], split)
    model = nn.Linear(features.shape[1], int(labels.max()) + 1, device=device)
    path = regularization_path(
        model,
        train,
        nn.CrossEntropyLoss(),
        np.logspace(1, -5, 7),
        validation=validation,
        score=error_rate,
        decay_bias=False,
    )
    for index, (decay, error) in enumerate(zip(path.weight_decays, path.scores, strict=True)):
        mark = "  <- now in the model" if index == path.best else ""
        print(f"weight decay {decay:.0e}: validation accuracy {1 - error:.4f}{mark}")
    print(f"{path.passes} passes in all, with {path.rows_sampled} of {len(train)} rows cached")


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
    arguments = parser.parse_args()
    if len(arguments.files) not in (0, 2):
        parser.error("give a file of features and a file of labels, or neither")
    with tempfile.TemporaryDirectory() as folder:
        sweep(*(arguments.files or synthetic_files(Path(folder))), arguments.device)
