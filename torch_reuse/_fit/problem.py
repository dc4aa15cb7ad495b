"""A model, a criterion and a data source: the part of a fit that makes passes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._data.batch import Batch, move, row_count, take
from torch_reuse._data.coalesce import coalesced
from torch_reuse._data.fingerprint import Fingerprint, row_hashes, wrapped
from torch_reuse._data.matrices import as_matrix
from torch_reuse._data.ranks import Ranks
from torch_reuse._data.sources import Source
from torch_reuse._fit import validation
from torch_reuse._objective.autograd import AutogradObjective
from torch_reuse._objective.criteria import as_loss
from torch_reuse._objective.head import find_head
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.model import call_model, check_modes, check_repeatable
from torch_reuse._objective.objective import MOMENTS, Evaluation, Objective, Request, flatten
from torch_reuse.framework import Queries

# Below this many rows times parameters, float64 costs less than finding out whether it is needed.
_ALWAYS_PRECISE_VALUES = 1 << 20
_SAMPLE_ROWS = 64
EMPTY = "the loader is empty: it yields no rows to fit"
_CPU = torch.device("cpu")

# Sees each batch of a pass, with its encoded rows of non-zero weight.
Watcher = Callable[[Batch, Batch | None], None]


class ChangedRows(ValueError):
    """Two passes saw different rows."""


def build_objective(
    model: nn.Module, trained: Sequence[nn.Parameter], criterion: Any, sample: Batch
) -> Objective:
    sample = move(sample, trained[0].device)
    head = find_head(model, trained, sample.inputs)
    if head is not None and head.bare:
        output = trained[0].new_zeros(row_count(sample), head.layer.out_features)
    else:
        predict = partial(call_model, model, dtype=trained[0].dtype)
        # A head's features, not its output: a head of zeros would hide what comes before it.
        check_repeatable(predict if head is None else head.features, sample)
        with torch.no_grad():
            output = predict(sample.inputs)
    if output.shape[:1] != (row_count(sample),):
        raise ValueError(
            f"the model must give one output a row; for {row_count(sample)} rows it gave shape "
            f"{tuple(output.shape)}"
        )
    loss = as_loss(criterion, output, sample.targets)
    if head is None:
        return AutogradObjective(model, trained, loss, output[0].numel())
    return LinearObjective(head, loss)


class Problem:
    """Sweeps the data, on every rank, and counts the passes.

    Attributes:
        sizes: the rows on each rank, once a pass has been made.
        streams: whether any rank's rows can only be swept.
        weighted: whether batches carry weights or offsets.
        fingerprint: checksums of all inputs and of all whole rows, once taken.
    """

    objective: Objective
    divisor: float

    def __init__(
        self, model: nn.Module, criterion: Any, source: Source, ranks: Ranks, queries: Queries
    ) -> None:
        self.model, self.criterion, self.source = model, criterion, source
        self.ranks, self.queries = ranks, queries
        self.sizes: list[int] = []
        self.weighted = self.streams = False
        self.fingerprint: tuple[int, int] | None = None
        self._zero_weights = False

    def open(self, trained: Sequence[nn.Parameter], batches: Iterator[Batch]) -> Iterator[Batch]:
        """Build the objective from the first rows of ``batches``, and give all of them back."""
        first: list[Batch] = []

        def sample() -> Batch | None:
            check_modes(self.model)
            self.source.large_reads = False
            first.extend(itertools.islice(filter(row_count, batches), 1))
            if not first:
                return None
            rows = torch.arange(min(_SAMPLE_ROWS, row_count(first[0])), device=_CPU)
            return move(take(first[0], rows), _CPU)

        samples = [found for found in self.ranks.each(sample) if found is not None]
        if not samples:
            raise ValueError(EMPTY)
        self.sample = samples[0]
        kinds = self.ranks.each(lambda: (self.source.fixed, self.source.random_access))
        self._fixed, self.streams = all(k[0] for k in kinds), not all(k[1] for k in kinds)
        self.objective = build_objective(self.model, trained, self.criterion, self.sample)
        self.weighted = self.sample.weight is not None or self.sample.offset is not None
        self._zero_weights = self.sample.weight is not None
        self._bare = isinstance(self.objective, LinearObjective) and self.objective.head.bare
        self.source.large_reads = self._bare
        return itertools.chain(first, batches)

    def first_request(self) -> Request:
        """A pass at the leader's parameters."""
        objective = self.objective
        sizes = self.ranks.each(lambda: self.source.size or 0)
        small = 0 < sum(sizes) * objective.size <= _ALWAYS_PRECISE_VALUES
        precise = small or not isinstance(objective, LinearObjective)
        shift = None
        if isinstance(objective, LinearObjective):
            x = as_matrix(objective.head.features(move(self.sample, objective.device).inputs))
            precise = precise or x.arithmetic(False) == objective.wide
            shift = x.typical_shift()
        return Request(self.leaders_point(), MOMENTS, precise, None, shift)

    def leaders_point(self) -> Tensor:
        objective = self.objective
        point = self.ranks.lead(lambda: flatten(objective.parameters).cpu()).to(objective.device)
        if not point.isfinite().all():
            raise ValueError("the model's parameters hold NaN or infinity; initialise them again")
        return point

    def encode(self, batch: Batch) -> Batch | None:
        """Rows ready for the objective. Those of weight 0 go, since they might overflow."""
        if self._zero_weights and batch.weight is not None and not batch.weight.all():
            batch = take(batch, batch.weight.reshape(-1).nonzero()[:, 0])
        return self.objective.encode(batch) if row_count(batch) else None

    def _name(self, start: int, row: int) -> int:
        return int(self.source.names(torch.tensor([start + row], device=_CPU)))

    def _named(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, validation.RowName]]:
        start = 0
        for batch in filter(row_count, batches):
            yield batch, partial(self._name, start)
            start += row_count(batch)

    def _checked(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        zero_weights = False
        for batch, name in self._named(batches):
            validation.check_parts(batch, self.sample, name)
            validation.check_labels(batch, self.objective.loss, name)
            # A bare layer passes NaN on to the sums, so its inputs need no separate reading.
            if not self._bare:
                validation.check_inputs(batch, name)
            zero_weights = zero_weights or (batch.weight is not None and not batch.weight.all())
            yield batch
        self._zero_weights = zero_weights

    def _find_bad_features(self) -> None:
        self.queries.count_full()
        self.source.large_reads = False
        try:
            for batch, name in self._named(self.source.sweep()):
                if batch.weight is not None:
                    counted = batch.weight.reshape(-1).nonzero()[:, 0]
                    batch, name = take(batch, counted), lambda i, n=name, c=counted: n(int(c[i]))  # type: ignore[misc]
                if row_count(batch):
                    validation.check_inputs(self.objective.encode(batch), name)
        finally:
            self.source.large_reads = self._bare

    def first_pass(
        self, batches: Iterator[Batch], request: Request, watch: Watcher, hashing: bool
    ) -> Evaluation:
        """A pass that also checks every row."""
        self.fingerprint = None
        (evaluation,) = self.sweep([request], watch, hashing, self._checked(batches))
        if not math.isfinite(evaluation.loss):
            self.ranks.each(self._find_bad_features)
        self.sizes = self.ranks.each(lambda: self.source.size or 0)
        self.divisor = evaluation.divisor
        return evaluation

    def sweep(
        self,
        requests: Sequence[Request],
        watch: Watcher | None = None,
        hashing: bool = False,
        batches: Iterable[Batch] | None = None,
    ) -> list[Evaluation]:
        """One pass that answers all the requests."""
        objective = self.objective
        all_sums = [objective.new_sums(request) for request in requests]
        hashing = hashing or not self._fixed
        checksums = objective.zeros(2)

        def read() -> None:
            check_modes(self.model)
            fingerprint = Fingerprint()
            given = filter(row_count, self.source.sweep() if batches is None else batches)
            for batch in coalesced(given) if self._bare else given:
                if hashing:
                    fingerprint.add(*row_hashes(batch))
                rows = self.encode(batch)
                if watch is not None:
                    watch(batch, rows)
                for request, sums in zip(requests, all_sums, strict=True):
                    if rows is not None:
                        objective.add(sums, request, rows)
            if hashing:
                checksums.copy_(checksums.new_tensor(fingerprint.sums()))

        self.ranks.add_up(read, [checksums, *(s for sums in all_sums for s in sums.values())])
        self.queries.count_full()
        if hashing:
            self._compare(checksums)
        return [objective.finish(*pair) for pair in zip(all_sums, requests, strict=True)]

    def _compare(self, checksums: Tensor) -> None:
        fingerprint = wrapped(checksums)
        if self.fingerprint not in (None, fingerprint):
            raise ChangedRows(
                "the loader gave different rows in two passes, so there is no fixed objective to "
                "minimise. Turn off random augmentation, or store a fixed set of augmented rows. "
                "If the data was changed on purpose, make a new optimizer"
            )
        self.fingerprint = fingerprint
