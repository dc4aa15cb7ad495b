"""Chooses the fastest way of reading a loader that gives exactly its rows."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, Dataset, IterableDataset
from torch.utils.data._utils.collate import default_collate, default_convert

from torch_reuse._data.arrays import as_tensor, behaves_as, find_segments
from torch_reuse._data.batch import Unpack
from torch_reuse._data.population import check_ends, find_population, yields_batches
from torch_reuse._data.sources.kinds import (
    ArraySource,
    LoaderSource,
    Source,
    StreamSource,
    own_loader,
    refusing_masks,
)

_BATCH_SIZE = 256
# Through these a DataLoader turns its dataset, sampler and collate function into batches.
_ITERATION = ("__iter__", "_get_iterator", "_index_sampler", "_auto_collation")


def open_source(
    loader: Any, unpack: Unpack | None, width: int | None, across_ranks: bool = False
) -> Source:
    """Reads no data."""
    loader = _as_loader(loader)
    if not isinstance(loader, DataLoader):
        return StreamSource(loader, unpack, width)
    if not behaves_as(loader, DataLoader, _ITERATION):
        return _open_overridden(loader, unpack, width, across_ranks)
    if isinstance(loader.dataset, IterableDataset):
        drop_to = loader.batch_size if loader.drop_last and loader.batch_size else 1
        own = own_loader(loader, batch_size=loader.batch_size)
        return StreamSource(own, unpack, width, drop_to)
    batch_sampler, plain = loader.batch_sampler, loader.collate_fn is default_collate
    check_ends(loader.sampler if batch_sampler is None else batch_sampler, loader.dataset)
    if batch_sampler is None:
        if not yields_batches(loader.sampler):
            # Each item is a whole batch, so indices do not name rows.
            items = find_population(BatchSampler(loader.sampler, 1, False), across_ranks).indices
            own = own_loader(loader, sampler=as_tensor(items).tolist(), batch_size=None)
            return StreamSource(own, unpack, width)
        batch_sampler, plain = loader.sampler, loader.collate_fn is default_convert
    if loader.num_workers and loader.worker_init_fn is not None:
        plain = False  # it may alter each worker's copy of the dataset
    population = find_population(batch_sampler, across_ranks)
    indices = population.indices
    segments = find_segments(loader.dataset, indices, indices) if plain else None
    if segments is None:
        return LoaderSource(loader, population, unpack, width)
    return ArraySource(segments, population, unpack, width)


def _as_loader(given: Any) -> Iterable[Any]:
    if isinstance(given, Dataset) or hasattr(type(given), "__getitems__"):
        return DataLoader(given, batch_size=_BATCH_SIZE)
    if isinstance(given, Iterator | Tensor) or not isinstance(given, Iterable):
        raise TypeError(
            "loader must be a DataLoader, a Dataset or a collection of batches that can be "
            f"iterated many times; got {type(given).__name__}"
        )
    return given.base_dataloader if _only_moves_batches(given) else given  # type: ignore[attr-defined]


def _only_moves_batches(loader: Any) -> bool:
    """Whether this is Accelerate's wrapper, with nothing to do but put batches on a device.

    Iterating it would also move the position that Accelerate keeps for the user's loop.
    """
    kind = type(loader)
    if kind.__module__ != "accelerate.data_loader" or getattr(loader, "skip_batches", False):
        return False
    alone = kind.__name__ == "DataLoaderDispatcher" and loader.state.num_processes == 1
    wraps = hasattr(loader, "base_dataloader") and not vars(loader).keys() & set(_ITERATION)
    return wraps and (alone or kind.__name__ == "DataLoaderShard")


def _open_overridden(
    loader: DataLoader, unpack: Unpack | None, width: int | None, across_ranks: bool
) -> Source:
    """A loader that makes batches in its own way can only be iterated."""
    if type(loader) is not loader.__class__:  # a proxy, whose parts belong to another loader
        return StreamSource(loader, unpack, width)
    # The copy disturbs neither a loop in progress nor the global random state.
    twin = copy.copy(loader)
    collate = refusing_masks(getattr(loader, "collate_fn", None))
    vars(twin).update(_iterator=None, generator=torch.Generator(), collate_fn=collate)
    batch_sampler = getattr(loader, "batch_sampler", None)
    if type(batch_sampler) is not BatchSampler:
        return StreamSource(twin, unpack, width)
    size = batch_sampler.batch_size
    if isinstance(loader.dataset, IterableDataset):
        vars(twin).update(drop_last=False)
        return StreamSource(twin, unpack, width, size if loader.drop_last else 1)
    check_ends(batch_sampler, loader.dataset)
    population = find_population(batch_sampler, across_ranks)
    indices = population.indices
    rows = indices if isinstance(indices, range) else indices.tolist()
    vars(twin).update(sampler=rows, batch_sampler=BatchSampler(rows, size, False), drop_last=False)
    return StreamSource(twin, unpack, width, surplus=population.epoch_rows - len(rows))
