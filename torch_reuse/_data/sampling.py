"""Random draws of rows, each with the weights that make sums over it unbiased."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, row_count, take

_SPAN_ROWS = 1 << 20


@dataclass(frozen=True)
class Draw:
    """Distinct ascending ``positions``, and how many rows each stands for.

    ``sequence``, if the draw has an order, indexes ``positions`` once a step.
    """

    positions: Tensor
    multiplicity: Tensor
    sequence: Tensor | None = None


def draw_uniform(size: int, count: int, random: np.random.Generator) -> Draw:
    """Without replacement."""
    count = min(count, size)
    positions = np.sort(random.choice(size, count, replace=False, shuffle=False))
    multiplicity = np.full(count, size / max(count, 1))
    return Draw(torch.from_numpy(positions), torch.from_numpy(multiplicity))


def _priorities(scores: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return scores / (1 - random.random(len(scores)))


def _highest(priorities: np.ndarray, scores: np.ndarray, count: int) -> tuple[np.ndarray, Tensor]:
    """Priority sampling: a kept row was kept with probability min(1, score / threshold)."""
    threshold = np.partition(priorities, -count - 1)[-count - 1] if count < len(scores) else 0.0
    kept = np.flatnonzero(priorities > threshold)
    return kept, torch.from_numpy(np.maximum(1, threshold / scores[kept]))


def draw_by_score(scores: np.ndarray, count: int, random: np.random.Generator) -> Draw:
    """Without replacement, each row with a chance proportional to its score."""
    # A span at a time, so that no array is as long as the data. One row more sets the threshold.
    rows, priorities, size = np.empty(0, np.int64), np.empty(0), max(count, _SPAN_ROWS)
    for start in range(0, len(scores), size):
        span = _priorities(scores[start : start + size], random)
        rows, priorities = (
            np.append(rows, start + np.arange(len(span), dtype=np.int64)),
            np.append(priorities, span),
        )
        if len(rows) > count + 1:
            best = priorities >= np.partition(priorities, -count - 1)[-count - 1]
            rows, priorities = rows[best & (priorities > 0)], priorities[best & (priorities > 0)]
    kept, multiplicity = _highest(priorities, scores[rows], count)
    return Draw(torch.from_numpy(rows[kept]), multiplicity)


def draw_sequence(
    size: int, scores: np.ndarray | None, length: int, random: np.random.Generator
) -> Draw:
    """Independent draws with replacement, uniform or proportional to ``scores``."""
    chances = None if scores is None else scores / scores.sum()
    drawn = random.choice(size, length, p=chances)
    positions, sequence, repeats = np.unique(drawn, return_inverse=True, return_counts=True)
    multiplicity = repeats / (length * (1 / size if chances is None else chances[positions]))
    return Draw(*(torch.from_numpy(part) for part in (positions, multiplicity, sequence)))


class Picker:
    """Keeps the rows at some ascending positions as batches go by."""

    def __init__(self, positions: Tensor) -> None:
        self.batches: list[Batch] = []
        self._positions, self._seen = positions.numpy(), 0

    def add(self, batch: Batch) -> None:
        start, self._seen = self._seen, self._seen + row_count(batch)
        first, last = np.searchsorted(self._positions, [start, self._seen])
        if last > first:
            self.batches.append(take(batch, torch.from_numpy(self._positions[first:last] - start)))


class Reservoir:
    """:func:`draw_by_score` for a stream of unknown length. It keeps the rows themselves."""

    def __init__(self, capacity: int, random: np.random.Generator) -> None:
        self._capacity, self._random = capacity, random
        self._batches: list[Batch] = []
        self._keys: list[np.ndarray] = []  # rows of priority, score and position
        self._threshold = 0.0
        self._seen = self._held = 0

    def add(self, batch: Batch, scores: np.ndarray | None) -> None:
        rows = row_count(batch)
        scores = np.ones(rows) if scores is None else scores
        positions = np.arange(self._seen, self._seen + rows, dtype=np.int64)
        self._seen += rows
        self._keep(batch, np.stack([_priorities(scores, self._random), scores, positions], axis=1))
        if self._held > 1.5 * self._capacity + 1:
            # One row beyond the capacity survives: its priority is the final threshold.
            priorities = np.concatenate(self._keys)[:, 0]
            self._raise_threshold(np.sort(priorities)[-self._capacity - 2])

    def _keep(self, batch: Batch, keys: np.ndarray) -> None:
        kept = np.flatnonzero(keys[:, 0] > self._threshold)
        if len(kept):
            self._batches.append(take(batch, torch.from_numpy(kept)))
            self._keys.append(keys[kept])
            self._held += len(kept)

    def _raise_threshold(self, threshold: float) -> None:
        held = list(zip(self._batches, self._keys, strict=True))[::-1]
        self._batches, self._keys, self._held, self._threshold = [], [], 0, threshold
        while held:
            self._keep(*held.pop())

    def finish(self, count: int) -> tuple[Draw, list[Batch]]:
        keys = np.concatenate([np.empty((0, 3)), *self._keys])
        kept, multiplicity = _highest(keys[:, 0], keys[:, 1], min(count, self._capacity))
        self._raise_threshold(np.delete(keys[:, 0], kept).max(initial=self._threshold))
        return Draw(torch.from_numpy(keys[kept, 2].astype(np.int64)), multiplicity), self._batches
