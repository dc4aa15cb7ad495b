"""Which rows a loader's sampler defines, and how many of them one epoch delivers."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from torch_reuse._data.arrays import Indices, select

_MOST_LAPS = 16
_CHANGING = (
    "so the objective would change between passes. Use shuffle=True or a SubsetRandomSampler, and "
    "put any weights in the batches, as (inputs, targets, weight)"
)


@dataclass(frozen=True)
class Population:
    """``indices`` ascend. ``epoch_rows`` differs from their count under padding or drop_last."""

    indices: Indices
    epoch_rows: int
    batch_size: int


def find_population(batch_sampler: Any, across_ranks: bool) -> Population:
    if across_ranks and type(batch_sampler).__name__ == "BatchSamplerShard":
        return _accelerate_shard(batch_sampler)
    if type(batch_sampler) is not BatchSampler:
        listed, longest = _listed(batch_sampler)
        return Population(listed, len(listed), longest)
    sampler, size = batch_sampler.sampler, batch_sampler.batch_size
    indices = _indices(sampler, across_ranks)
    epoch_rows = len(sampler) if type(sampler) is DistributedSampler else len(indices)
    dropped = epoch_rows % size if batch_sampler.drop_last else 0
    if dropped and dropped == epoch_rows and not across_ranks:
        raise ValueError(
            f"the loader is empty: drop_last=True discards all {dropped} rows. Set drop_last=False"
        )
    if dropped and type(sampler) is SequentialSampler:
        warnings.warn(
            f"drop_last=True without shuffling never yields the last {dropped} rows, so the fit "
            "leaves them out. Set drop_last=False to include them.",
            stacklevel=2,
        )
        indices = select(indices, slice(epoch_rows - dropped))
    return Population(indices, epoch_rows - dropped, size)


def _share(rows: int, rank: int, ranks: int) -> slice:
    """The union over ranks is all that matters, and contiguous shards read fastest."""
    first, last = (r * (rows // ranks) + min(r, rows % ranks) for r in (rank, rank + 1))
    return slice(first, last)


def _accelerate_shard(shard: Any) -> Population:
    """Accelerate deals one sampler's batches out to the ranks, and pads the last ones."""
    whole, ranks = find_population(shard.batch_sampler, True), shard.num_processes
    indices = select(whole.indices, _share(len(whole.indices), shard.process_index, ranks))
    size = whole.batch_size // (ranks if shard.split_batches else 1)
    padded = shard.even_batches and shard.batch_size is not None
    return Population(indices, len(shard) * size if padded else len(indices), size)


def check_ends(sampler: Any, dataset: Any) -> None:
    """Refuse an endless sampler, which could never be listed."""
    sampler = sampler.sampler if type(sampler) is BatchSampler else sampler
    if isinstance(sampler, Sized) or not isinstance(dataset, Sized):
        return
    with torch.random.fork_rng(devices=[]):
        for _ in itertools.islice(sampler, _MOST_LAPS * len(dataset), None):
            raise ValueError(
                f"{type(sampler).__name__} does not seem to end. Give the optimizer a loader that "
                "yields each row once an epoch"
            )


def yields_batches(sampler: Any) -> bool:
    if isinstance(sampler, BatchSampler | SequentialSampler | RandomSampler):
        return isinstance(sampler, BatchSampler)
    with torch.random.fork_rng(devices=[]):
        return _is_batch(next(iter(sampler), 0))


def _indices(sampler: Any, across_ranks: bool) -> Indices:
    kind = type(sampler)
    if kind is SequentialSampler:
        return range(len(sampler))
    if kind is RandomSampler:
        if sampler.replacement or sampler.num_samples != len(sampler.data_source):
            raise ValueError(f"this RandomSampler draws other rows every epoch, {_CHANGING}")
        return range(len(sampler))
    if kind is SubsetRandomSampler:
        return torch.as_tensor(sampler.indices, dtype=torch.int64, device="cpu").sort().values
    if isinstance(sampler, WeightedRandomSampler):
        raise ValueError(f"a WeightedRandomSampler draws other rows every epoch, {_CHANGING}")
    if kind is DistributedSampler and across_ranks:
        rows = len(sampler.dataset)
        return range(rows)[_share(rows, sampler.rank, sampler.num_replicas)]
    return _listed(sampler)[0]


def _listed(sampler: Any) -> tuple[Tensor, int]:
    """The rows of a sampler of unknown kind, and its longest batch."""
    listings = []
    with torch.random.fork_rng(devices=[]):
        for _ in range(2):
            items = [item if _is_batch(item) else [item] for item in sampler]
            try:
                rows = [int(index) for item in items for index in item]
            except (TypeError, ValueError):
                raise TypeError(
                    f"{type(sampler).__name__} must yield integer row indices; wrap a keyed "
                    "dataset in a Subset over its keys"
                ) from None
            listings.append(torch.tensor(rows, dtype=torch.int64, device="cpu").sort().values)
    if not torch.equal(*listings):
        raise ValueError(f"{type(sampler).__name__} yields other rows every epoch, {_CHANGING}")
    return listings[0], max(map(len, items), default=1)


def _is_batch(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or getattr(item, "ndim", 0) > 0
