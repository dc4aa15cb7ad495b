"""A model, a criterion and a data source: the part of a fit that makes passes."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._data.batch import Batch, move, row_count, row_weights, take
from torch_reuse._data.coalesce import coalesced
from torch_reuse._data.devices import free_memory, transfer
from torch_reuse._data.fingerprint import ChangedRows, Fingerprint, comparable, row_hashes, wrapped
from torch_reuse._data.matrices import as_matrix
from torch_reuse._data.ranks import Ranks
from torch_reuse._data.sources import Source
from torch_reuse._data.store import FeatureStore, Where
from torch_reuse._fit import validation
from torch_reuse._model.call import signature_of
from torch_reuse._model.modules import check_modes, parameter_names, reached
from torch_reuse._objective.objective import Objective, flatten
from torch_reuse._objective.passes import MOMENTS, Evaluation, Request
from torch_reuse._objective.second_order import layout_of
from torch_reuse._objective.structure import PerformanceWarning, Structure, analyse
from torch_reuse._solver.memory import refuse_too_large
from torch_reuse.framework import Queries

# Below this many rows times parameters, float64 costs less than finding out whether it is needed.
_ALWAYS_PRECISE_VALUES = 1 << 20
_SAMPLE_ROWS = 64
_MOST_TARGETS = 1 << 22  # encoded at a time
EMPTY = "the loader is empty: it yields no rows to fit"
_SLOW = (
    "the model is fitted through autograd, which needs several times the passes of a linear head, "
    "because {}. To fit only a last linear layer, give its parameters as params=."
)
_CPU = torch.device("cpu")

# Sees each batch of a pass, with its encoded rows of non-zero weight.
Watcher = Callable[[Batch, Batch | None], None]


class Problem:
    """Sweeps the data, on every rank, and counts the passes.

    Attributes:
        first_rows: a few of the loader's rows, as it gave them.
        sample: a few rows as a pass sees them.
        sizes: the rows on each rank, once a pass has been made. Tokens count as rows.
        loader_sizes: the same, with a sequence as one row.
        random_access: whether this rank's rows can be fetched by position. Tokens cannot.
        streams: whether any rank's rows can only be swept.
        weighted: whether batches carry weights or offsets.
        fingerprint: checksums of all inputs and of all whole rows, once taken.
        idle: the names of parameters that were given to be trained, but get no gradient.
        evaluating: the modules that were in eval mode at first.
        engine: how the model is differentiated, as in :class:`Result`.
        memory: the bytes that were free on the device at set-up. Nothing measures them again.
        hash_watcher: sees the checksums of each batch's inputs, in passes that take them.
    """

    structure: Structure
    objective: Objective
    divisor: float
    memory: float

    def __init__(
        self,
        model: nn.Module,
        criterion: Any,
        source: Source,
        ranks: Ranks,
        queries: Queries,
        feature_store: Where = False,
    ) -> None:
        source.signature = signature_of(model)
        self.model, self.criterion = model, criterion
        self.source, self.ranks, self.queries = FeatureStore(source, feature_store), ranks, queries
        self.sizes: list[int] = []
        self.loader_sizes: list[int] = []
        self.weighted = self.streams = self.random_access = False
        self.fingerprint: tuple[int, int] | None = None
        self.idle: set[str] = set()
        self.engine = ""
        self.evaluating = [module for module in model.modules() if not module.training]
        self.hash_watcher: Callable[[Tensor], None] | None = None
        self._compared = False
        self._zero_weights, self._said_slow, self._swept_rows = False, False, 0

    def _first_batches(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Take ``first_rows`` from ``batches``, and give all of them back."""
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
        self.first_rows = samples[0]
        return itertools.chain(first, batches)

    def open(self, trained: Sequence[nn.Parameter], batches: Iterator[Batch]) -> Iterator[Batch]:
        """Build the objective from the first rows of ``batches``, and give all of them back."""
        self.random_access = False
        self.source.use(None)
        batches = self._first_batches(batches)
        structure = analyse(self.model, trained, self.criterion, self.first_rows)
        if structure.head is None and len(structure.objective.parameters) < len(trained):
            used = self._ever_used(structure, trained, batches)
            structure = analyse(self.model, trained, self.criterion, self.first_rows, used)
            batches = self.source.sweep()
        self.structure, self.engine = structure, structure.engine
        self.objective = objective = structure.objective
        objective.rank, objective.ranks = self.ranks.rank, self.ranks.count
        self.memory = free_memory(objective.device) or math.inf
        # Only the leader has a solver.
        self.ranks.lead(lambda: refuse_too_large(objective.size, objective.device, self.memory))
        self._note_roles(trained)
        self.__dict__.pop("encoded_sample", None)
        self.sample = structure.rows(structure.sample, padding=True)
        self._row_values: float = self.objective.outputs
        if structure.head is not None:
            features = as_matrix(structure.head.features(self.sample.inputs))
            self._row_values += features.row_cost
            objective.layout = layout_of(objective, features.to(objective.device))
        self.random_access = self.source.random_access and structure.tokens is None
        kinds = self.ranks.each(lambda: (self.source.fixed, self.random_access))
        self._fixed, self.streams = all(k[0] for k in kinds), not all(k[1] for k in kinds)
        self.weighted = self.sample.weight is not None or self.sample.offset is not None
        self._zero_weights = self.sample.weight is not None
        self.source.large_reads = structure.bare and structure.tokens is None
        self.source.use(None if structure.head is None or structure.bare else structure.extract)
        return batches

    @cached_property
    def encoded_sample(self) -> Batch:
        return self.objective.encode(self.sample)

    def pass_values(self) -> float:
        """About how many features and outputs a pass handles. A stream may be of any length."""
        return (self.source.size or 0) * self._row_values if self.random_access else math.inf

    def _note_roles(self, trained: Sequence[Tensor]) -> None:
        """In place, since the parameters' checksum follows this set."""
        used = parameter_names(self.model, self.objective.parameters)
        self.idle.clear()
        self.idle.update(set(parameter_names(self.model, trained)) - set(used))

    def _ever_used(
        self, structure: Structure, trained: Sequence[Tensor], batches: Iterable[Batch]
    ) -> list[int]:
        """Which parameters get a gradient from any row, as an expert may from only a few."""

        def search() -> set[int]:
            used: set[int] = set()
            for batch in filter(row_count, batches):
                with torch.enable_grad():
                    output = structure.call(move(batch, trained[0].device).inputs)
                used.update(reached([output], trained))
            return used

        found = self.ranks.each(search)
        self.queries.count_full()
        return sorted(set().union(*found))

    def first_request(self) -> Request:
        """A pass at the leader's parameters."""
        objective, precise, shift = self.objective, True, None
        tokens = row_count(self.sample) // row_count(self.structure.sample)
        rows = tokens * sum(self.ranks.each(lambda: self.source.size or 0))
        if self.structure.head is not None:
            x = self.encoded_sample.inputs
            small = 0 < rows * objective.size <= _ALWAYS_PRECISE_VALUES
            precise, shift = small or x.arithmetic(False) == objective.wide, x.typical_shift()
        return Request(self.leaders_point(), MOMENTS, precise, None, shift)

    def leaders_point(self) -> Tensor:
        objective = self.objective
        point = self.ranks.lead(lambda: flatten(objective.parameters).cpu())
        if not point.sum().isfinite():
            raise ValueError("the model's parameters hold NaN or infinity; initialise them again")
        return transfer(point, objective.device)

    def encode(self, batch: Batch) -> Batch | None:
        """Rows ready for the objective. Those of weight 0 go, since they might overflow."""
        if self._zero_weights and (weight := row_weights(batch)) is not None and not weight.all():
            batch = take(batch, weight.nonzero()[:, 0])
        return self.objective.encode(batch) if row_count(batch) else None

    def names(self, positions: Tensor) -> Tensor:
        """What tells rows apart: their indices in the dataset, or the positions of tokens."""
        return positions if self.structure.tokens else self.source.names(positions)

    def _name(self, start: int, row: int) -> int:
        return int(self.source.names(torch.tensor([start + row], device=_CPU)))

    def named(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, validation.RowName]]:
        start = 0
        for batch in filter(row_count, batches):
            yield batch, partial(self._name, start)
            start += row_count(batch)

    def checked(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        zero_weights, tokens = False, self.structure.tokens
        for batch, name in self.named(batches):
            validation.check_parts(batch, self.first_rows, name)
            labels = batch if tokens is None else tokens.labels(batch)
            validation.check_labels(labels, self.objective.loss, _of_tokens(name, batch, labels))
            # A bare layer passes NaN on to the sums, so its inputs need no separate reading.
            if not self.structure.bare:
                validation.check_inputs(batch, name, self.source.column_names)
            zero_weights = zero_weights or (batch.weight is not None and not batch.weight.all())
            yield batch
        self._zero_weights = zero_weights

    def check_features(self, batch: Batch, name: validation.RowName) -> None:
        """Refuse NaN and infinity among the features of rows that count."""
        rows = self.structure.rows(batch, padding=True)
        name, places = _of_tokens(name, batch, rows), self.structure.counted(rows)
        if places is not None:
            rows, name = take(rows, places), lambda i, of=name: of(int(places[i]))  # type: ignore[misc]
        if row_count(rows):
            columns = self.source.column_names if self.structure.bare else None
            validation.check_inputs(self.objective.encode(rows), name, columns)

    def find_bad_rows(self) -> None:
        """Take a pass to refuse the first row with a value that is not allowed."""
        self.queries.count_full()
        large_reads, self.source.large_reads = self.source.large_reads, False
        try:
            for batch, name in self.named(self.checked(self.source.sweep())):
                self.check_features(batch, name)
        finally:
            self.source.large_reads = large_reads

    def first_pass(
        self, batches: Iterator[Batch], request: Request, watch: Watcher, hashing: bool
    ) -> Evaluation:
        """A pass that also checks every row."""
        self.fingerprint, self._compared, reason = None, False, self.structure.slow_reason
        if reason and not self._said_slow and self.ranks.leads:
            self._said_slow = True
            warnings.warn(_SLOW.format(reason), PerformanceWarning, stacklevel=2)
        batches = self.source.filling(self.checked(batches))
        (evaluation,) = self.sweep([request], watch, hashing, batches)
        if not math.isfinite(evaluation.loss):
            self.ranks.each(self.find_bad_rows)
        self.sizes = self.loader_sizes = self.ranks.each(lambda: self.source.size or 0)
        if self.structure.tokens is not None:
            self.sizes = self.ranks.each(lambda: self._swept_rows)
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
        objective, structure = self.objective, self.structure
        all_sums = [objective.new_sums(request) for request in requests]
        hashing = hashing or not self._fixed
        checksums = objective.zeros(2)

        def read() -> None:
            check_modes(self.model)
            fingerprint, self._swept_rows = Fingerprint(), 0
            given = filter(row_count, self.source.sweep() if batches is None else batches)
            for batch in coalesced(given) if structure.bare else given:
                if hashing:
                    fingerprint.add(*(hashes := row_hashes(batch)))
                    if self.hash_watcher is not None:
                        self.hash_watcher(hashes[0])
                for piece in self._pieces(structure.rows(batch)):
                    self._swept_rows += row_count(piece)
                    rows = self.encode(piece)
                    if watch is not None and row_count(piece):
                        watch(piece, rows)
                    for request, sums in zip(requests, all_sums, strict=True):
                        if rows is not None:
                            objective.add(sums, request, rows)
            for sums in all_sums:
                objective.flush(sums)
            if hashing:
                checksums.copy_(checksums.new_tensor(fingerprint.sums()))

        self.ranks.add_up(read, [checksums, *(s for sums in all_sums for s in sums.values())])
        self.queries.count_full()
        if hashing:
            self._compare(checksums)
        return [objective.finish(*pair) for pair in zip(all_sums, requests, strict=True)]

    def _pieces(self, batch: Batch) -> list[Batch]:
        """Encoding widens the targets, of which a row may have thousands."""
        rows = row_count(batch)
        size = max(1, _MOST_TARGETS * rows // max(batch.targets.numel(), 1))
        if size >= rows or not self.structure.bare or self.objective.device.type != "cpu":
            return [batch]
        return [take(batch, slice(start, start + size)) for start in range(0, rows, size)]

    def check_unchanging(self) -> None:
        """For a solver that reads the rows no more: a second pass, unless they cannot change."""
        if not (self._fixed or self._compared):
            self.sweep([])

    def _compare(self, checksums: Tensor) -> None:
        fingerprint = wrapped(checksums)
        if self.fingerprint and comparable(self.fingerprint) != comparable(fingerprint):
            raise ChangedRows
        self.fingerprint, self._compared = fingerprint, self.fingerprint is not None


def _of_tokens(name: validation.RowName, batch: Batch, tokens: Batch) -> validation.RowName:
    """Names a token by its sequence."""
    return lambda token: name(token * row_count(batch) // row_count(tokens))
