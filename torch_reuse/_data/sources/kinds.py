"""The two ways of reading data, sweeping it and fetching rows, for each kind of loader."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader
from torch.utils.data._utils.collate import default_collate, default_convert

from torch_reuse._data.arrays import Segment, as_tensor, select
from torch_reuse._data.batch import Batch, Unpack, as_batch, row_count
from torch_reuse._data.inputs import Signature
from torch_reuse._data.numeric import check_column_order, column_names, refuse_masked
from torch_reuse._data.population import Population

# Slices are views, so they can be large. Gathered rows are copies that should stay in cache.
SLICE_BYTES = 256 << 20
_COPY_BYTES = 8 << 20
_MOST_ROWS = 1 << 19


class Source(ABC):
    """Rows in a fixed order. A row's place in that order is its position.

    Attributes:
        size: the number of rows, or None until a stream has been swept.
        epoch_rows: how many rows one epoch of the user's loader delivers, if known.
        fixed: whether every sweep is sure to give the same rows.
        lazy: whether the rows are read from disk because the user wants to spare memory.
        large_reads: set when the model can take batches larger than the loader's.
        column_names: those of the inputs, if they came as a table.
        signature: what the model takes, which picks the entries of a dict batch.
    """

    random_access = False
    fixed = False
    lazy = False
    large_reads = False
    size: int | None = None
    epoch_rows: int | None = None
    column_names: list[Any] | None = None
    signature: Signature | None = None
    _first_names: list[Any] | None = None

    def __init__(self, unpack: Unpack | None, width: int | None) -> None:
        self.unpack, self.width = unpack, width

    def _batch(self, item: Any) -> Batch:
        item = item if self.unpack is None else self.unpack(item)
        if isinstance(item, tuple | list) and item and (names := column_names(item[0])):
            self._first_names = self._first_names or names
            check_column_order(self._first_names, names)
        return as_batch(item, None, self.width, self.signature)

    @abstractmethod
    def sweep(self) -> Iterator[Batch]: ...

    def fetch(self, positions: Tensor) -> Iterator[Batch]:
        """The rows at ascending positions. Only with ``random_access``."""
        raise NotImplementedError

    def rest(self, keep: bool) -> None:  # noqa: B027
        """The fit has paused, or has ended and need not ``keep`` what speeds up its next pass."""

    @property
    def version(self) -> int:
        """Changes if the rows are known to have been edited."""
        return 0

    def names(self, positions: Tensor) -> Tensor:
        """The dataset indices of ascending positions."""
        return positions


class IndexedSource(Source):
    """Rows that can also be fetched by position."""

    random_access = True

    def __init__(self, population: Population, unpack: Unpack | None, width: int | None) -> None:
        super().__init__(unpack, width)
        self.size, self.epoch_rows = len(population.indices), population.epoch_rows


class ArraySource(IndexedSource):
    """Reads arrays directly, in slices."""

    def __init__(
        self,
        segments: list[Segment],
        population: Population,
        unpack: Unpack | None,
        width: int | None,
    ) -> None:
        super().__init__(population, unpack, width)
        self.segments, self.batch_size = segments, population.batch_size
        self.fixed, self.lazy = unpack is None, any(segment.lazy for segment in segments)
        first = segments[0].column_names
        for segment in segments:
            check_column_order(first, segment.column_names)
        if self.fixed and all(segment.column_names == first for segment in segments):
            self.column_names = first

    @property
    def version(self) -> int:
        return sum(segment.version for segment in self.segments)

    def rest(self, keep: bool) -> None:
        for segment in self.segments:
            for array in segment.lazy:
                array.forget()

    def _read(self, segment: Segment, positions: slice | Tensor) -> Batch:
        if self.unpack is None:
            return self._batch(segment.read(positions, copy=False))
        # As from a loader, unpack gets a list of copies, which it may change in place.
        parts = list(segment.read(positions, copy=True))
        if len(parts) == 4 and parts[2] is None and parts[3] is not None:
            parts[2] = torch.ones(len(parts[3]), device="cpu")
        return self._batch([part for part in parts if part is not None])

    def _read_size(self, segment: Segment, view: bool) -> int:
        if not self.large_reads:
            return self.batch_size
        budget = SLICE_BYTES if view and self.fixed and not segment.lazy else _COPY_BYTES
        return max(1, min(_MOST_ROWS, int(budget / max(segment.row_bytes, 1))))

    def sweep(self) -> Iterator[Batch]:
        for segment in self.segments:
            start = 0
            while start < len(segment.rows):
                end = start + self._read_size(segment, isinstance(segment.rows, range))
                yield self._read(segment, slice(start, end))
                start = end

    def _split(self, positions: Tensor) -> Iterator[tuple[Segment, Tensor]]:
        start = 0
        for segment in self.segments:
            end = start + len(segment.rows)
            yield segment, positions[(positions >= start) & (positions < end)] - start
            start = end

    def fetch(self, positions: Tensor) -> Iterator[Batch]:
        for segment, inside in self._split(positions):
            size = self._read_size(segment, view=True)
            for start in range(0, len(inside), size):
                yield self._read(segment, inside[start : start + size])

    def names(self, positions: Tensor) -> Tensor:
        parts = [select(segment.names, inside) for segment, inside in self._split(positions)]
        return torch.cat([as_tensor(part) for part in parts])


class _IndexBatches:
    """A batch sampler whose indices can be replaced between iterations."""

    def __init__(self, population: Population) -> None:
        self.indices, self.size = population.indices, population.batch_size

    def __iter__(self) -> Iterator[list[int]]:
        indices = self.indices
        for start in range(0, len(indices), self.size):
            yield as_tensor(indices[start : start + self.size]).tolist()


class LoaderSource(IndexedSource):
    """Reads through the dataset and collate function, with a loader of its own."""

    def __init__(
        self, loader: DataLoader, population: Population, unpack: Unpack | None, width: int | None
    ) -> None:
        super().__init__(population, unpack, width)
        self.indices = population.indices
        self._batches = _IndexBatches(population)
        if loader.batch_sampler is None:
            self._loader = own_loader(loader, sampler=self._batches, batch_size=None)
        else:
            self._loader = own_loader(loader, batch_sampler=self._batches)

    def _read(self, indices: range | Tensor) -> Iterator[Batch]:
        self._batches.indices = indices
        rows = 0
        for item in self._loader if len(indices) else ():
            batch = self._batch(item)
            rows += row_count(batch)
            yield batch
        if rows != len(indices):
            raise ValueError(
                f"the loader made {rows} rows from {len(indices)} indices. Give each index one "
                "row, or wrap a dataset that adds or drops rows in an IterableDataset. For a "
                "per-token probe keep the batch as (sequences, tokens, ...): tokens become rows by "
                "themselves"
            )

    def sweep(self) -> Iterator[Batch]:
        return self._read(self.indices)

    def fetch(self, positions: Tensor) -> Iterator[Batch]:
        return self._read(self.names(positions))

    def names(self, positions: Tensor) -> Tensor:
        return as_tensor(select(self.indices, positions))


class StreamSource(Source):
    """Batches that can only be iterated.

    The user's epoch drops batches of under ``drop_to`` rows, and has ``surplus`` more rows.
    """

    def __init__(
        self,
        batches: Iterable[Any],
        unpack: Unpack | None,
        width: int | None,
        drop_to: int = 1,
        surplus: int = 0,
    ) -> None:
        super().__init__(unpack, width)
        self.batches, self._drop_to, self._surplus = batches, drop_to, surplus

    def sweep(self) -> Iterator[Batch]:
        rows = delivered = 0
        for item in self.batches:
            batch = self._batch(item)
            rows += row_count(batch)
            delivered += row_count(batch) if row_count(batch) >= self._drop_to else 0
            yield batch
        self.size, self.epoch_rows = rows, delivered + self._surplus


def own_loader(loader: DataLoader, **batching: Any) -> DataLoader:
    """A twin that disturbs neither a loop in progress nor the global random state."""
    return _HostLoader(
        loader.dataset,
        collate_fn=refusing_masks(loader.collate_fn),
        num_workers=loader.num_workers,
        timeout=loader.timeout,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        prefetch_factor=loader.prefetch_factor,
        persistent_workers=loader.persistent_workers,
        generator=torch.Generator(),
        **batching,
    )


class _HostLoader(DataLoader):
    def __iter__(self) -> Any:
        # It draws a seed on the default device, where its generator is not.
        with torch.device("cpu"):
            return super().__iter__()


def refusing_masks(collate: Any) -> Any:
    """torch's own collate functions drop the mask of a masked array."""
    drops_masks = collate is default_collate or collate is default_convert
    return partial(_collate_unmasked, collate) if drops_masks else collate


def _collate_unmasked(collate: Callable[[Any], Any], items: Any) -> Any:
    refuse_masked(items, "a row of the dataset")
    return collate(items)
