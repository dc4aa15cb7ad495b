"""Seeded synthetic data. What may not fit in memory comes as blocks of (features, labels)."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy.sparse as sp

BLOCK_ROWS = 50_000


def _correlated(rng: np.random.Generator, rows: int, width: int, rank: int, decay: float):
    """Gaussian rows with a power-law spectrum in a random basis, and the map that mixes them."""
    basis = np.linalg.qr(rng.standard_normal((width, rank)))[0].T
    mixing = (np.arange(1, rank + 1)[:, None] ** -decay * basis).astype(np.float32)
    return rng.standard_normal((rows, rank), dtype=np.float32), mixing


def _class_centres(rng: np.random.Generator, classes: int, width: int, spread: float):
    """In groups of five, which are nearer to each other than to the rest."""
    groups = rng.standard_normal((classes // 5, width))[np.arange(classes) // 5]
    centres = spread * (groups + rng.standard_normal((classes, width))) / np.sqrt(width)
    return centres.astype(np.float32)


def probe(rows: int, width: int, classes: int):
    """Like embeddings: overlapping classes, correlated features, and a mean that is not zero."""
    rng = np.random.default_rng(0)
    latent, mixing = _correlated(rng, rows, width, width, decay=0.75)
    y = rng.integers(classes, size=rows)
    latent += _class_centres(rng, classes, width, spread=3.5)[y]
    return 8 * latent @ mixing + rng.standard_normal(width, dtype=np.float32) / 2, y


def probe_blocks(rows: int, width: int, classes: int):
    """The same in float16 and of unit length, where the best classifier errs on a fifth."""
    rng = np.random.default_rng(0)
    _, mixing = _correlated(rng, 0, width, width, decay=0.5)
    centres = _class_centres(rng, classes, width, spread=3.0)
    mean = rng.standard_normal(width, dtype=np.float32) / width**0.5
    for start in range(0, rows, BLOCK_ROWS):
        y = rng.integers(classes, size=min(BLOCK_ROWS, rows - start))
        X = (rng.standard_normal((len(y), width), dtype=np.float32) + centres[y]) @ mixing + mean
        yield (X / np.linalg.norm(X, axis=1, keepdims=True)).astype(np.float16), y


def wide(rows: int, width: int):
    """Logistic labels on a few hundred shared factors plus independent noise."""
    rng = np.random.default_rng(0)
    latent, mixing = _correlated(rng, rows, width, 300, decay=0.5)
    X = rng.standard_normal((rows, width), dtype=np.float32)
    X += latent @ (40 * mixing)
    z = X @ rng.standard_normal(width, dtype=np.float32)
    return X, (rng.random(rows) < 1 / (1 + np.exp(-3 * z / z.std()))).astype(np.float32)


def text_like(rows: int, width: int, per_row: int):
    """Unit rows whose columns are used with power-law frequencies, and noisy linear labels."""
    rng = np.random.default_rng(0)
    ranks = ((width - per_row) * rng.random((rows, per_row)) ** 3).astype(np.int32)
    columns = np.sort(ranks, axis=1) + np.arange(per_row, dtype=np.int32)  # distinct in each row
    values = np.full(columns.size, per_row**-0.5, np.float32)
    starts = np.arange(rows + 1, dtype=np.int32) * per_row
    X = sp.csr_array((values, columns.ravel(), starts), (rows, width))
    y = 3 * (X @ rng.standard_normal(width)) + rng.logistic(size=rows) > 0
    return X, y.astype(np.float32)


def logistic_blocks(rows: int, width: int):
    """Correlated features and logistic labels."""
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.standard_normal((width, width)))[0] * np.logspace(0, -2, width)
    truth = 2 * rng.standard_normal(width) / width**0.5
    for start in range(0, rows, BLOCK_ROWS):
        latent = rng.standard_normal((min(BLOCK_ROWS, rows - start), width), dtype=np.float32)
        labels = rng.random(len(latent)) < 1 / (1 + np.exp(-latent @ truth))
        yield latent @ mixing.T.astype(np.float32), labels.astype(np.float32)


def save(blocks: Iterable, folder: Path, shape: tuple[int, int], dtype) -> None:
    """Write X.npy, and y.npy last, so that its presence shows that both are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    X, labels, start = np.lib.format.open_memmap(folder / "X.npy", "w+", dtype, shape), [], 0
    for features, targets in blocks:
        X[start : start + len(features)] = features
        labels.append(targets)
        start += len(features)
    X.flush()
    np.save(folder / "y.npy", np.concatenate(labels))
