"""Decides which rows to cache, and fetches them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, move, row_count, row_weights
from torch_reuse._data.fingerprint import Fingerprint, row_hashes
from torch_reuse._data.matrices import as_matrix
from torch_reuse._data.sampling import Draw, Picker, Reservoir, draw_by_score, draw_uniform
from torch_reuse._fit.problem import Problem
from torch_reuse._objective.cache import Cache
from torch_reuse._solver import memory
from torch_reuse._solver.nonsmooth.written import wanted_rows

Sampling = Literal["uniform", "smoothness", "sqrt_smoothness"]

CACHE_BYTES = 256 << 20
_BYTES_PER_OUTPUT = 32  # the solver keeps several predictors and derivatives for each cached row
_CHECKED_ROWS = 64
_CPU = torch.device("cpu")


def automatic_size(rows: int, width: int, most: float) -> int:
    """A tenth of long data, up to what sharpens the metric; all of short data."""
    if rows >= max(4000, 50 * width):
        wanted = min(rows // 10, max(8192, 100 * width))
    elif rows * width <= 1 << 24:
        wanted = rows
    else:
        wanted = max(rows // 10, min(rows, 2048 if width > 2048 else 5 * width))
    return max(1, int(min(wanted, most)))


def _shares(total: int, sizes: list[int]) -> list[int]:
    """Each rank's part of the cache: one row if it has any, and the rest in proportion."""
    # In Python's integers, since NumPy's may have only 32 bits.
    least = [min(size, 1) for size in sizes]
    rest, spare = [0, *accumulate(max(size - 1, 0) for size in sizes)], max(total - sum(least), 0)
    edges = pairwise(rows * spare // max(rest[-1], 1) for rows in rest)
    return [one + last - first for one, (first, last) in zip(least, edges, strict=True)]


class RowSampler:
    """The oblivious sampler of a fit. Calling it is collective; only the leader gets the cache.

    Attributes:
        draws: each rank's latest draw.
        fingerprint: a checksum of a few of each rank's drawn rows.
        plan: replaces the default draw, given the scores (None if they are all equal).
        takes_all: the solver wants an automatic cache to hold all the rows.
    """

    def __init__(
        self,
        problem: Problem,
        size: int | None,
        sampling: Sampling,
        planned: bool,
        has_l1: Callable[[], bool],
    ) -> None:
        self._has_l1 = has_l1
        self.problem, self.size, self.sampling = problem, size, sampling
        self.needs_norms, self._planned = planned or sampling != "uniform", planned
        self.draws: list[Draw] = []
        self.fingerprint: list[int] = []
        self.plan: Callable[[np.ndarray | None, np.random.Generator], Draw] | None = None
        self._weights: list[Tensor] = []
        self._norms: list[Tensor] = []
        self._reservoir: Reservoir | None = None
        self._measuring = self.takes_all = False

    def _random(self, generator: torch.Generator) -> np.random.Generator:
        seed = int(torch.randint(2**62, (), generator=generator, device=_CPU))
        return np.random.default_rng([seed, self.problem.ranks.rank])

    def count(self, rows: int) -> int:
        """The cache size for data of this length."""
        if self.size is not None:
            return min(self.size, rows)
        objective, most = self.problem.objective, self._most_rows()
        count = automatic_size(rows, objective.size // objective.outputs + 1, most)
        if (wanted := wanted_rows(objective)) and self._has_l1():
            count = max(count, int(min(rows, wanted, most)))
        return rows if self.takes_all else int(min(count, objective.most_cached_rows))

    def can_hold(self, rows: int) -> bool:
        """Whether an automatic cache could take all the rows, which are in memory anyway."""
        problem = self.problem
        return problem.random_access and not problem.source.lazy and 0 < rows <= self._most_rows()

    def _most_rows(self) -> float:
        problem, objective = self.problem, self.problem.objective
        each = memory.row_bytes(problem.encoded_sample, 4)
        if problem.streams:  # rows are kept as they come until the draw is complete
            each = max(each, memory.row_bytes(problem.sample))
        # Who keeps arrays on disk wants to spare the host's memory.
        sparing = problem.source.lazy and objective.device.type == "cpu"
        return CACHE_BYTES // (1 + sparing) // (each + _BYTES_PER_OUTPUT * objective.outputs)

    def _check_memory(self) -> None:
        """Refuse a ``cache_size`` that may not fit. A stream is taken to fill it."""
        problem, objective = self.problem, self.problem.objective
        if self.size is None:
            return
        sample, size = problem.encoded_sample, problem.source.size
        rows = size * problem.ranks.count if size else sys.maxsize
        each = memory.per_cached_row(objective, sample)
        each += problem.streams * memory.row_bytes(problem.sample)
        beside = memory.of_solver(objective) + memory.of_pass(objective, sample, size or rows)
        if (needed := beside + min(self.size, rows) * each) > (free := problem.memory):
            fitting = int((free - beside) / each)
            advice = f"Lower cache_size to {fitting}, or" if fitting > 0 else "Free some, or"
            raise ValueError(
                f"cache_size={self.size} needs about {needed / 2**20:,.0f} MiB on "
                f"{objective.device}, and {free / 2**20:,.0f} MiB is free. {advice} leave it "
                "automatic"
            )

    def before_pass(self, generator: torch.Generator, first: bool) -> None:
        """Get ready to learn what the next draw needs from the coming pass."""
        streams = not self.problem.random_access and not self._planned
        self._measuring = first and not streams
        if first:
            self._weights, self._norms = [], []
            if not self.sweeps_to_fetch:  # or it waits until the length is known
                self._check_memory()
        if streams:
            # Automatic sizes are not monotone in the length, but none exceeds an endless stream's.
            capacity = self.count(sys.maxsize if first else sum(self.problem.sizes))
            self._reservoir = Reservoir(capacity, self._random(generator))

    @property
    def sweeps_to_fetch(self) -> bool:
        """Whether a draw costs a pass: a planned one needs the length before it can choose."""
        return self._planned and self.problem.streams

    def watch(self, batch: Batch, rows: Batch | None) -> None:
        if not self._measuring and self._reservoir is None:
            return
        weight = row_weights(batch)
        norms = None
        if self.needs_norms:
            norms = self._squared_norms(batch, rows)
        if self._reservoir is not None:
            self._reservoir.add(batch, self.scores(weight, norms))
            return
        self._weights += [] if weight is None else [weight.clone()]
        self._norms += [] if norms is None else [norms]

    def _squared_norms(self, batch: Batch, rows: Batch | None) -> Tensor:
        objective = self.problem.objective
        norms = objective.zeros(row_count(batch))
        if rows is None:
            return norms
        x = rows.inputs[0] if isinstance(rows.inputs, tuple) else rows.inputs
        found = as_matrix(x).squared_norms()
        found += objective.constant_input
        if len(found) == len(norms):
            return found
        weight = row_weights(batch)
        assert weight is not None
        return norms.masked_scatter_((weight != 0).to(norms.device), found)

    def scores(self, weight: Tensor | None, norms: Tensor | None) -> np.ndarray | None:
        scores = None if weight is None else weight.cpu().double().numpy()
        if norms is None or self.sampling == "uniform":
            return scores
        # The floor leaves a row of zeros a chance, so that the draw is never empty.
        smoothness = norms.cpu().double().numpy() + 1e-100
        smoothness = smoothness if self.sampling == "smoothness" else np.sqrt(smoothness)
        return smoothness if scores is None else scores * smoothness

    def measurements(self) -> tuple[Tensor | None, Tensor | None]:
        """Every row's weight and squared norm, where the first pass had to record them."""
        for parts in (self._weights, self._norms):
            parts[:] = [torch.cat(parts).cpu().double()] if parts else []
        return next(iter(self._weights), None), next(iter(self._norms), None)

    def __call__(self, generator: torch.Generator) -> list[Cache]:
        random, sizes = self._random(generator), self.problem.sizes

        def draw() -> tuple[Draw, Iterable[Batch]]:
            rank = self.problem.ranks.rank
            if self.sweeps_to_fetch and not self.draws:
                self._check_memory()
            count = _shares(self.count(sum(sizes)), sizes)[rank]
            if self._reservoir is not None:
                reservoir, self._reservoir = self._reservoir, None
                return reservoir.finish(count)
            scores = self.scores(*self.measurements())
            if self.plan is not None:
                chosen = self.plan(scores, random)
            elif scores is None:
                chosen = draw_uniform(sizes[rank], count, random)
            else:
                chosen = draw_by_score(scores, count, random)
            return chosen, self._fetch(chosen)

        self._measuring = False
        return self._assemble(draw)

    def restore(self, draws: list[Draw], will_draw: bool) -> list[Cache]:
        """Fetch the rows of earlier draws again. ``will_draw`` if there are more draws to come."""
        problem, chosen = self.problem, draws[self.problem.ranks.rank]
        scored = will_draw and (problem.weighted or self.needs_norms)
        self._measuring = scored and (problem.random_access or self._planned)
        self._reservoir, self._weights, self._norms = None, [], []
        swept = self._sweep_for(chosen) if scored or problem.streams else None
        self._measuring = False
        return self._assemble(lambda: (chosen, self._fetch(chosen) if swept is None else swept))

    def _fetch(self, chosen: Draw) -> Iterable[Batch]:
        if self.problem.random_access:
            return self.problem.source.fetch(chosen.positions)
        return self._sweep_for(chosen)

    def _sweep_for(self, chosen: Draw) -> list[Batch]:
        picker = Picker(chosen.positions)

        def watch(batch: Batch, rows: Batch | None) -> None:
            picker.add(batch)
            self.watch(batch, rows)

        self.problem.sweep([], watch)
        return picker.batches

    def _assemble(self, draw: Callable[[], tuple[Draw, Iterable[Batch]]]) -> list[Cache]:
        problem = self.problem
        objective, ranks = problem.objective, problem.ranks

        def fetch() -> tuple[Draw, Tensor, list[Batch], int]:
            chosen, batches = draw()
            parts: list[Batch] = []
            count = len(chosen.positions)
            checked = Picker(torch.arange(0, count, 1 + count // _CHECKED_ROWS, device=_CPU))
            for batch in batches:
                checked.add(batch)
                parts.append(objective.encode(batch))
            fingerprint = Fingerprint()
            for batch in checked.batches:
                fingerprint.add(*row_hashes(batch))
            if ranks.count > 1:
                parts = [move(part, _CPU) for part in parts]
            # Ranks may number their rows alike.
            names = problem.names(chosen.positions) * ranks.count + ranks.rank
            return chosen, names, parts, fingerprint.sums()[1]

        gathered = ranks.gather(fetch)
        if not gathered:
            return []
        self.draws, names, shards, self.fingerprint = map(list, zip(*gathered, strict=True))
        problem.queries.count_samples(torch.cat(names))
        parts = [move(part, objective.device) for shard in shards for part in shard]
        multiplicity = torch.cat([chosen.multiplicity for chosen in self.draws])
        sequence = self.draws[0].sequence
        return [Cache.of(objective, parts, multiplicity, problem.divisor, sequence)]
