"""Runs a frozen backbone once, and serves later passes from its stored features."""

from __future__ import annotations

import itertools
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.arrays import as_tensor
from torch_reuse._data.batch import Batch, row_count, take
from torch_reuse._data.columns import Features, cat_columns
from torch_reuse._data.fingerprint import ChangedRows, Fingerprint, row_hashes
from torch_reuse._data.sources import Source
from torch_reuse._data.spool import Spool

Backbone = Callable[[Any], Any]
Where = bool | str | os.PathLike

# Large enough that a pass's overhead for each chunk does not show.
CHUNK_BYTES = 16 << 20
# Reading rows may cost more than the backbone does, so only some are read twice: all of the first
# rows, then one batch in so many. A change to one row in a thousand is found 98 times in 100.
_FIRST_REREAD_ROWS = 4096
_REREAD_EVERY = 16
_PROBE_ROWS = 4
_PROBE_TOLERANCE = 1e-4
_BAR_DELAY_SECONDS = 2.0


def _forwarded(name: str) -> Any:
    return property(
        lambda self: getattr(self.source, name),
        lambda self, value: setattr(self.source, name, value),
    )


class FeatureStore(Source):
    """A source whose inputs become a backbone's :class:`Features`, once it has been given one.

    It passes the rows on as they are if it is turned off, or if the disk fills up.
    """

    random_access, fixed = _forwarded("random_access"), _forwarded("fixed")
    size, epoch_rows = _forwarded("size"), _forwarded("epoch_rows")
    unpack, width = _forwarded("unpack"), _forwarded("width")
    large_reads, version = _forwarded("large_reads"), _forwarded("version")
    column_names, lazy = _forwarded("column_names"), _forwarded("lazy")

    def __init__(self, source: Source, where: Where) -> None:
        if not isinstance(where, bool | str | os.PathLike):
            raise TypeError(f"feature_store must be True, False or a folder; got {where!r}")
        self.source, self._wanted = source, where is not False
        self._folder = None if isinstance(where, bool) else os.path.abspath(where)
        if self._folder is not None and not os.path.isdir(self._folder):
            raise ValueError(f"feature_store={where!r} is not a folder. Create it, or name another")
        self._backbone: Backbone | None = None
        self._spool: Spool | None = None
        self._clear()

    def _clear(self) -> None:
        if self._spool is not None:
            self._spool.close()
        self._spool, self._complete = None, False
        self._starts = [0]  # of the chunks
        self._reread: list[range] = []  # positions, in whole batches so that padding is the same
        self._fingerprint = Fingerprint()  # of those rows
        self._probe: tuple[Batch, Any] | None = None  # a few rows and their features
        self._unchecked: list[Callable[[], None]] = []

    @property
    def holds_features(self) -> bool:
        return self._complete

    def use(self, backbone: Backbone | None) -> None:
        """Forget all features. ``backbone`` maps a batch's inputs to a tensor, row for row."""
        self._clear()
        self._backbone = backbone if self._wanted else None

    def rest(self, keep: bool) -> None:
        self.source.rest(keep)
        if keep and self._complete:
            self._unchecked = [self._check_rows, self._check_backbone]
        else:
            self._clear()

    def names(self, positions: Tensor) -> Tensor:
        return self.source.names(positions)

    def sweep(self) -> Iterator[Batch]:
        if not self._complete:
            yield from self.filling(self.source.sweep())
            return
        for check in self._unchecked:
            check()
        self._unchecked = []
        yield from map(self._chunk, range(len(self._starts) - 1))

    def fetch(self, positions: Tensor) -> Iterator[Batch]:
        if not self._complete:
            yield from self.source.fetch(positions)
            return
        # A checkpoint's checksums are of the rows as fetched, where the padding may be another.
        hashes = None if self.fixed else self._hashes(self.source.fetch(positions))
        bounds = np.searchsorted(positions.numpy(), self._starts)
        for index, (first, last) in enumerate(itertools.pairwise(bounds)):
            if last > first:
                batch = take(self._chunk(index), positions[first:last] - self._starts[index])
                if hashes is not None:
                    batch = batch._replace(inputs=Features(batch.inputs.values, hashes[first:last]))
                yield batch

    @staticmethod
    def _hashes(batches: Iterable[Batch]) -> Tensor | None:
        parts = [torch.stack(row_hashes(batch), 1).cpu() for batch in batches]
        return torch.cat(parts) if parts else None

    def _chunk(self, index: int) -> Batch:
        assert self._spool is not None
        values, hashes, *labels = self._spool[index]
        assert values is not None and hashes is not None
        return Batch(Features(values, hashes), *labels)

    def filling(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Store the features of a whole sweep of the source, as it goes by."""
        if self._backbone is None:
            yield from batches
            return
        self._clear()
        self._spool = Spool(self._folder)
        held: list[list[Tensor | None]] = []
        seen = held_bytes = 0
        with _progress_bar(self.size) as advance:
            for number, batch in enumerate(filter(row_count, batches)):
                if number == 0:
                    self._begin(batch)
                if self._backbone is None:
                    yield batch
                    continue
                rows, hashes = row_count(batch), row_hashes(batch)
                features = Features(self._backbone(batch.inputs), torch.stack(hashes, 1))
                sampled = seen < _FIRST_REREAD_ROWS or number % _REREAD_EVERY == 0
                if sampled or not self.random_access:
                    self._reread.append(range(seen, seen + rows))
                    self._fingerprint.add(*hashes)
                # Copied, because a loader or a backbone may fill the same buffer again.
                parts = [features.values, features.hashes, *batch[1:]]
                parts = [None if part is None else part.clone() for part in parts]
                if held and (held_bytes >= CHUNK_BYTES or _kind(parts) != _kind(held[0])):
                    self._store(held, seen)
                    held, held_bytes = [], 0
                held.append(parts)
                seen, held_bytes = seen + rows, held_bytes + features.nbytes
                advance(rows)
                yield batch._replace(inputs=features)
        if held:
            self._store(held, seen)
        if self._backbone is not None:
            self._check_backbone()
            self._complete, self._unchecked = True, [self._check_rows]

    def _begin(self, first: Batch) -> None:
        assert self._backbone is not None
        rows = take(first, torch.arange(min(_PROBE_ROWS, row_count(first)), device="cpu"))
        features = self._backbone(rows.inputs)
        if not isinstance(features, Tensor) or _is_copy(features, rows.inputs):
            self.use(None)
        else:
            self._probe = rows, features.clone()

    def _store(self, held: list[list[Tensor | None]], end: int) -> None:
        if self._spool is None:
            return
        try:
            self._spool.append([cat_columns(column) for column in zip(*held, strict=True)])
            self._starts.append(end)
        except OSError as error:
            self.use(None)
            warnings.warn(
                f"the features could not be stored in {self._folder or tempfile.gettempdir()} "
                f"({error.strerror or error}), so the backbone runs again in every pass. Name a "
                "folder with more room in feature_store=.",
                stacklevel=2,
            )

    def _check_rows(self) -> None:
        if self.fixed or not self._reread:
            return
        if self.random_access:
            batches = self.source.fetch(torch.cat([as_tensor(rows) for rows in self._reread]))
        else:
            batches = self.source.sweep()
        found = Fingerprint()
        for batch in filter(row_count, batches):
            found.add(*row_hashes(batch))
        if found.sums() != self._fingerprint.sums():
            raise ChangedRows

    def _check_backbone(self) -> None:
        if self._probe is None or self._backbone is None:
            return
        rows, before = self._probe
        now, slack = self._backbone(rows.inputs), _PROBE_TOLERANCE * before.abs().max()
        if now.shape != before.shape or ((now - before).abs() > slack).any():
            raise ValueError(
                "the frozen part of the model gives other features than when they were stored, so "
                "there is no fixed objective to minimise. Call model.eval(), and let forward() "
                "keep no state. If it was changed on purpose, make a new optimizer"
            )


def _kind(parts: list[Tensor | None]) -> list[Any]:
    """Equal for batches that can be joined."""
    return [part is None or (part.shape[1:], part.dtype, part.device) for part in parts]


def _is_copy(features: Tensor, inputs: Any) -> bool:
    """Whether the backbone does nothing, so that storing would only double the data."""
    if not isinstance(inputs, Tensor) or inputs.numel() != features.numel():
        return False
    return torch.equal(features.cpu().flatten(), inputs.cpu().to(features.dtype).flatten())


@contextmanager
def _progress_bar(rows: int | None) -> Iterator[Callable[[int], Any]]:
    """Shown if the work lasts, on a terminal, by the first process."""
    if sys.stderr is None or not sys.stderr.isatty() or os.environ.get("RANK", "0") != "0":
        yield lambda rows: None
        return
    from tqdm import tqdm

    with tqdm(
        desc="Features", total=rows, unit=" rows", delay=_BAR_DELAY_SECONDS, leave=False
    ) as bar:
        yield bar.update
