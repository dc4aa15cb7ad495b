"""Cuts host rows into blocks for a CUDA device, and keeps as many of them there as fit."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, cat_columns, columns, move, row_count, take
from torch_reuse._data.devices import free_memory, narrowed
from torch_reuse._data.matrices import Matrix
from torch_reuse._data.sources import Source
from torch_reuse._data.store import Backbone, FeatureStore
from torch_reuse._fit.problem import Problem
from torch_reuse._fit.sampler import CACHE_BYTES, automatic_size
from torch_reuse._fit.settings import Settings
from torch_reuse._objective.heads import HeadsObjective
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._solver import memory

T = TypeVar("T")
_OF_FEATURES = LinearObjective, HeadsObjective  # a network needs the memory for its activations

# A pass would join dense blocks that are much smaller, but only those that lie on one device.
_LEAST_BLOCK_VALUES = 1 << 22
_SPARE = 0.1  # of the free memory, for fragmentation and libraries' workspaces
_TEMPORARY_BYTES = 128 << 20  # of a pass
_MOST_CUTS = 64  # of a block that does not fit at all


class ResidentRows(FeatureStore):
    """Serves the first blocks of a sweep from the device, and the others from the host.

    The blocks are the same wherever they lie, so the sums of a pass are too. Only arrays and stored
    features are kept: any other loader must be read to see that its rows have not changed.

    Attributes:
        keeps: off in a training loop, whose own forwards need the memory.
    """

    def __init__(self, source: Source, problem: Problem, settings: Settings) -> None:
        super().__init__(source, settings.feature_store)
        self._problem, self._settings = weakref.proxy(problem), settings
        self._kept: list[Batch] = []
        self._most_blocks, self._cuts = math.inf, 1
        self._in_blocks = False
        self.keeps = True

    @contextmanager
    def keeping(self) -> Iterator[None]:
        before, self.keeps = self.keeps, True
        try:
            yield
        finally:
            self.keeps = before

    def use(self, backbone: Backbone | None) -> None:
        super().use(backbone)
        self._kept, self._in_blocks = [], False

    def rest(self, keep: bool) -> None:
        super().rest(keep)
        self._kept, self._most_blocks = [], math.inf

    def filling(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        yield from (self._blocks if self.fixed and self.large_reads else super().filling)(batches)

    def sweep(self) -> Iterator[Batch]:
        batches = super().sweep()
        yield from self._blocks(batches) if self.holds_features else batches

    def retrying(self, work: Callable[[], T], generator: torch.Generator) -> T:
        """Whenever ``work`` runs out of memory, free half the rows and do it again.

        With none left, the blocks get smaller, which changes how sums round.
        """
        alone = self._problem.ranks.count == 1  # the other ranks could not follow
        while True:
            drawn = generator.get_state()
            try:
                return work()
            except torch.cuda.OutOfMemoryError:
                if not (alone and self._in_blocks and self._cuts < _MOST_CUTS):
                    raise
            self._cuts *= 1 if self._kept else 4
            self._halve()
            generator.set_state(drawn)

    def _halve(self) -> None:
        self._most_blocks = len(self._kept) // 2
        del self._kept[self._most_blocks :]

    def _blocks(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        objective = self._problem.objective
        if objective.device.type != "cuda" or not isinstance(objective, _OF_FEATURES):
            yield from batches
            return
        sample, rows = objective.encode(self._problem.sample), self.size or 1
        tokens = row_count(sample) // row_count(self._problem.structure.sample)
        size: float = objective.block_rows(sample.inputs)
        if sample.inputs.strided is not None:
            size = max(size, _LEAST_BLOCK_VALUES / sample.inputs.stored_per_row)
        count = math.ceil(rows * tokens / size) * self._cuts
        self._in_blocks = True
        served = sum(map(row_count, self._kept))
        # Stored features cost nothing to read, and their store checks the loader as it begins.
        rest = batches if served < rows or self.holds_features else ()
        blocks = _cut(rest, math.ceil(rows / count), served)
        reserve = self._reserve(sample, rows * tokens, count) if self.keeps else math.inf
        yield from self._kept
        for block in blocks:
            yield self._keep(block, reserve)

    def _reserve(self, sample: Batch, rows: int, blocks: int) -> float:
        """The memory to leave for the cache, the solver and a pass."""
        problem, objective = self._problem, self._problem.objective
        data, everyones = rows * memory.row_bytes(sample), rows * problem.ranks.count
        most = CACHE_BYTES / memory.row_bytes(sample, 4)
        cached = self._settings.cache_size or automatic_size(
            everyones, sample.inputs.shape[1], most
        )
        worst = min(cached, everyones) * memory.per_cached_row(objective, sample)
        # These are figures for float64. A fit that comes to need them can free rows then.
        needed = (worst + memory.of_solver(objective)) / 2
        needed += min(data, _TEMPORARY_BYTES) + _SPARE * problem.memory
        in_transit = 0 if data + needed <= problem.memory else 2 * data / blocks
        return needed + in_transit

    def _allowance(self) -> float:
        cap = self._settings.resident_bytes
        return math.inf if cap is None else cap - sum(map(_bytes, self._kept))

    def _keep(self, block: Batch, reserve: float) -> Batch:
        """The block on the device, if there is room. One that stays behind ends the kept ones."""
        device = self._problem.objective.device
        if reserve < math.inf and len(self._kept) < self._most_blocks:
            block = block._replace(inputs=narrowed(block.inputs, device))
            try:
                if _bytes(block) <= min((free_memory(device) or 0) - reserve, self._allowance()):
                    self._kept.append(move(block, device))
                    return self._kept[-1]
                self._most_blocks = len(self._kept)
            except torch.cuda.OutOfMemoryError:
                self._halve()
        return block


def for_all_folds(features: T, device: torch.device, cap: float | None) -> T:
    """On a CUDA device, if they fit there with a fold's copy of them and as much again."""
    if device.type != "cuda" or not isinstance(features, Matrix):
        return features
    room = min((free_memory(device) or 0) / 2, math.inf if cap is None else cap)
    return cast(T, features.to(device)) if 2 * features.nbytes <= room else features


def _bytes(batch: Batch) -> int:
    return sum(column.nbytes for column in columns(batch))


def _cut(batches: Iterable[Batch], size: int, skipped: int) -> Iterator[Batch]:
    """The rows after the first ``skipped``, ``size`` at a time where their kinds allow."""
    held: list[Batch] = []
    wanted = size
    for batch in batches:
        start, skipped = min(skipped, row_count(batch)), max(skipped - row_count(batch), 0)
        while start < row_count(batch):
            if held and (not wanted or _kind(batch) != _kind(held[0])):
                yield _joined(held)
                held, wanted = [], size
            held.append(take(batch, slice(start, start + wanted)))
            start, wanted = start + row_count(held[-1]), wanted - row_count(held[-1])
    if held:
        yield _joined(held)


def _kind(batch: Batch) -> list[object]:
    return [(type(part), part.shape[1:], part.dtype, part.device) for part in columns(batch)]


def _joined(parts: list[Batch]) -> Batch:
    inputs, *labels = zip(*parts, strict=True)
    features = [x[0] if isinstance(x, tuple) else x for x in inputs]  # a bare head takes one
    return Batch(*map(_cat, (features, *labels)))


def _cat(parts: Sequence[Any]) -> Any:
    """Without a copy, if they are neighbouring slices of one tensor."""
    first, rows = parts[0], 0
    for part in parts:
        if not isinstance(part, Tensor) or _place(part, 0) != _place(first, rows):
            return cat_columns(parts)
        rows += len(part)
    return first.as_strided((rows, *first.shape[1:]), first.stride())


def _place(tensor: Tensor, row: int) -> tuple[Any, ...]:
    storage, offset = tensor.untyped_storage(), tensor.storage_offset() + row * tensor.stride(0)
    return storage.data_ptr(), offset, tensor.stride()
