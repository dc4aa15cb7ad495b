"""A linear probe's evaluation: 45 penalties, each scored on held-out rows."""

from __future__ import annotations

import numpy as np
from harness import data
from sklearn.linear_model import LogisticRegression
from torch import nn

from jobs.gaps import softmax_gap
from jobs.job import Job, job
from torch_reuse import ArrayDataset, PathResult, regularization_path

STRENGTHS = np.logspace(-6, 5, 45)  # scikit-learn's C


def split(X: np.ndarray, y: np.ndarray, count: int, shots: int | None = None):
    """The first rows of a permutation, or its first of each class, and its last 5,000."""
    order = np.random.default_rng(0).permutation(len(X))
    train, held = order[:count], order[-5000:]
    if shots:
        train = np.concatenate([order[y[order] == label][:shots] for label in np.unique(y)])
    return (X[train], y[train]), (X[held], y[held])


def nouns26():
    return data.gloss_embeddings(), np.unique(data.nouns()["file"], return_inverse=True)[1]


def on_disk():
    """All of nouns26 but the held-out rows, memory-mapped, and those."""
    folder, names = data.DATA_DIR / "derived" / "nouns26-split", ("X", "y", "held-X", "held-y")
    if not (folder / "held-y.npy").exists():
        folder.mkdir(parents=True, exist_ok=True)
        train, held = split(*nouns26(), -5000)
        for name, array in zip(names, train + held, strict=True):
            np.save(folder / name, array)
    arrays = [np.load(folder / f"{name}.npy", mmap_mode="r") for name in names]
    return arrays[:2], arrays[2:]


def sweep_of(train, held, rows: int, **options) -> PathResult:
    model = nn.Linear(held[0].shape[1], int(held[1].max()) + 1)
    arguments = model, ArrayDataset(*train), nn.CrossEntropyLoss(), 1 / (STRENGTHS * rows)
    return regularization_path(
        *arguments, validation=ArrayDataset(*held), decay_bias=False, seed=0, **options
    )


def gap_of(X: np.ndarray, y: np.ndarray, decay: float, parameters: dict) -> float:
    weights = (part.double().numpy() for part in parameters.values())
    return softmax_gap(np.asarray(X, float), np.asarray(y), decay, *weights)


def worst_gap(X: np.ndarray, y: np.ndarray, path: PathResult) -> float:
    return max(gap_of(X, y, *fit) for fit in zip(path.weight_decays, path.parameters, strict=True))


def _job(train, held, repeats: int = 1, **options) -> Job:
    def peer() -> list[float]:
        model = LogisticRegression(warm_start=True, max_iter=1000)
        return [model.set_params(C=C).fit(*train).score(*held) for C in STRENGTHS]

    def describe(path: PathResult) -> tuple[str, float]:
        return ", ".join(sorted({one.solver for one in path.results})), worst_gap(*train, path)

    def ours() -> PathResult:
        return sweep_of(train, held, len(train[1]), **options)

    return Job(ours, "LogisticRegression, warm-started", peer, describe, repeats)


@job
def sweep() -> Job:
    return _job(*split(*nouns26(), 5000))


@job
def sweep_patience() -> Job:
    return _job(*split(*nouns26(), 5000), patience=4)


@job
def few_shot() -> Job:
    return _job(*split(*nouns26(), 0, shots=16), repeats=5)


@job
def sweep_resnet() -> Job:
    return _job(*split(data.fashion_resnet18(), data.fashion_bytes()[1], 5000))
