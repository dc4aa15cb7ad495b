"""Advances a fit from the batches of the user's loop.

A loop gives no sign of where its epochs begin, so rows are counted, and a checksum shows whether
they were exactly the loader's. If they were not, the fit makes that pass itself.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.batch import input_columns, row_count, take
from torch_reuse._data.fingerprint import Fingerprint, comparable, input_hashes, row_hashes, wrapped
from torch_reuse._fit import records as stored
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.report import warn_unless_converged
from torch_reuse._model.modules import check_modes
from torch_reuse._objective import grams
from torch_reuse._objective.passes import Request, Sums
from torch_reuse._training_loop.audit import Audit
from torch_reuse._training_loop.backlog import Backlog
from torch_reuse._training_loop.ignored_weights import IgnoredWeights
from torch_reuse._training_loop.record import Record, as_rows, objective_rows
from torch_reuse._training_loop.rows import MOST_KNOWN_ROWS, KnownRows, RecentRows


@dataclass
class _Window:
    """The rows seen since the parameters last moved. ``sums`` is None once the fit has ended."""

    request: Request
    sums: Sums | None
    rows: int = 0
    fingerprint: Fingerprint = field(default_factory=Fingerprint)


class EpochDriver:
    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._window: _Window | None = None
        self._audit = Audit(fit)
        self._known, self._recent, self._backlog = KnownRows(), RecentRows(), Backlog()
        self._ignored_weights: IgnoredWeights | None = None
        self._out_of_step = self._warned = self._weights_compared = False
        self._rows_left = self._epochs = 0
        self._restarts = self._restarts_before = 0  # in this window, and in the one before

    @property
    def wants_gradients(self) -> bool:
        """The loop's loss is checked in epochs 1, 2, 4, 8 and so on, since checking takes time."""
        unsettled = self._ignored_weights is not None and not self._weights_compared
        return unsettled or not self._epochs & (self._epochs + 1)

    def step(self, records: list[Record]) -> None:
        for record in records:
            record.accumulated = len(records) > 1
            if not self._defer(record):
                with self._fit.working():
                    self._drain()
                    check_modes(self._fit.problem.model)
                    window = self._present_window() or self._open()
                    self._advance(window, record, [record])
            elif self._backlog.full or self._backlog.rows >= self._rows_left:
                with self._fit.working():
                    self._drain()

    def _defer(self, record: Record) -> bool:
        window, problem = self._present_window(), self._fit.problem
        if window is None:
            self._backlog.clear()
            return False
        structure, objective = problem.structure, problem.objective
        self._rows_left = (problem.source.epoch_rows or 0) - window.rows
        joins = structure.bare and structure.tokens is None and not self._out_of_step
        gradient_bytes = objective.size * objective.dtype.itemsize
        return joins and self._backlog.add(record, problem.source.epoch_rows or 0, gradient_bytes)

    def _drain(self) -> None:
        if self._backlog.records and (window := self._present_window()):
            check_modes(self._fit.problem.model)
            self._advance(window, *self._backlog.take())

    def _advance(
        self, window: _Window, joined: Record, records: list[Record], lengths: Any = None
    ) -> None:
        self._window = None  # a batch that fails half way spoils its window
        self._add(window, joined, records, lengths)
        if window.rows >= (self._fit.problem.source.epoch_rows or 0):
            self._close(window)
        elif self._out_of_step and self._at_end_of_epoch():
            self._out_of_step = False
        else:
            self._window = window

    def _present_window(self) -> _Window | None:
        window, report = self._window, self._fit.report
        return window if window and report and window.request is report.request else None

    def _catch_up(self) -> bool:
        """Make any pass that must come before an epoch can serve as one. Says if there was one."""
        fit, problem = self._fit, self._fit.problem
        hashes: list[Tensor] = []

        def remember(of_batch: Tensor) -> None:
            if (problem.source.size or 0) <= MOST_KNOWN_ROWS and fit.ranks.count == 1:
                hashes.append(of_batch)

        problem.hash_watcher = remember
        try:
            swept = fit.catch_up(hashing=True)
            self._restarts += swept
            if fit.running and problem.fingerprint is None:
                with fit.committing():
                    fit.sweep(hashing=True)
                swept = True
        finally:
            problem.hash_watcher = None
        if hashes:
            self._known.replace(hashes)
        return swept

    def _open(self) -> _Window:
        fit, problem = self._fit, self._fit.problem
        if self._catch_up():
            self._settle()
        self._audit.reset()
        compares = problem.sample.weight is not None and not self._weights_compared
        self._ignored_weights = (
            IgnoredWeights(problem) if compares and fit.ranks.count == 1 else None
        )
        sums = problem.objective.new_sums(fit.request) if fit.running else None
        return _Window(fit.request, sums)

    def _add(self, window: _Window, joined: Record, records: list[Record], lengths: Any) -> None:
        problem, objective = self._fit.problem, self._fit.problem.objective
        batch = as_rows(problem, joined)
        inputs, start = input_columns(batch), window.rows
        lengths = lengths or [len(inputs[0])]
        window.rows += len(inputs[0])
        if window.sums is None or window.rows == start:
            return
        # Whatever comes after this rank's share is a DistributedSampler's padding.
        share = (problem.source.size or 0) - start if problem.ranks.count > 1 else len(inputs[0])
        counted = slice(max(0, share))
        whole = share >= len(inputs[0])
        features = joined.features if whole else None
        rows = (
            objective_rows(problem, batch if whole else take(batch, counted), features)
            if share > 0
            else None
        )
        hashes = (input_hashes(inputs),) if rows is None else row_hashes(batch)
        if start == 0:
            self._known.check(hashes[0])
        window.fingerprint.add(*(part[counted] for part in hashes))
        self._recent.add(hashes[0], lengths, problem.source.epoch_rows or 0)
        masses = None
        if rows is not None and row_count(rows):
            rows = objective.encode(rows)
            objective.add(window.sums, window.request, rows)
            if self._audit.possible:
                masses = self._masses(rows.targets, lengths)
        self._audit.add(records, lengths, masses)
        if self._ignored_weights is not None:
            self._ignored_weights.add(records, lengths)

    def _masses(self, y: Tensor, lengths: list[int]) -> Tensor:
        """What each batch adds to the divisor. Only a lone batch can hold tokens."""
        objective = self._fit.problem.objective
        each = objective.zeros(len(y)) + objective.loss.row_mass(y)
        return torch.stack([part.sum() for part in each.split(lengths if lengths[1:] else len(y))])

    def _at_end_of_epoch(self) -> bool:
        """Whether the latest batches, whichever windows they fell in, make up the loader's rows."""
        problem = self._fit.problem
        if problem.ranks.count > 1 or not problem.fingerprint:
            return False
        return self._recent.match(problem.loader_sizes[0], problem.fingerprint[0])

    def _close(self, window: _Window) -> None:
        fit, problem = self._fit, self._fit.problem
        if window.sums is None:
            return
        self._epochs += 1
        checksums = problem.objective.zeros(2)
        checksums += checksums.new_tensor(window.fingerprint.sums())
        flush = partial(problem.objective.flush, window.sums)
        fit.ranks.add_up(flush, [checksums, *window.sums.values()])
        found, expected = comparable(wrapped(checksums)), comparable(problem.fingerprint)
        self._out_of_step = found[0] != expected[0]
        # An epoch that only stands in for a reading of stored features is counted by that reading.
        fit.queries.count_full(
            found == expected or not (self._out_of_step or problem.source.holds_features)
        )
        changed = self._catch_up()
        if self._out_of_step:
            self._warn_out_of_step()
        elif not changed:
            self._audit.conclude()
        with fit.committing():
            if found == expected and not changed and not (problem.streams and fit.draws_again):
                fit.advance(problem.objective.finish(window.sums, window.request))
            elif fit.running and self._ignored_weights and not (changed or self._out_of_step):
                fit.sweep(self._ignored_weights.watch)
                self._weights_compared = True
                self._ignored_weights.conclude()
            elif fit.running:
                fit.sweep()
            # A new solver may spend its first step on a better start. If the user's changes make
            # a new one every epoch, that would be the only step ever taken.
            if self._restarts and self._restarts_before and fit.running:
                fit.sweep()
        self._restarts, self._restarts_before = 0, self._restarts
        self._settle()

    def _settle(self) -> None:
        self._fit.commit()
        if not self._fit.running:
            self._fit.problem.source.rest(keep=False)
            warn_unless_converged(self._fit.result())

    def _warn_out_of_step(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                "an epoch did not cover each of the loader's rows once: it was cut short, "
                "drop_last=True left rows out, or the loop changed the inputs. The optimizer makes "
                "up for such epochs with a pass of its own, so the fit stays exact for the "
                "loader's rows. Run whole epochs with drop_last=False to save that work.",
                stacklevel=2,
            )

    def save(self) -> dict[str, Any] | None:
        if self._backlog.records:
            with self._fit.working():
                self._drain()
        window = self._present_window()
        if window is None:
            return None
        hashes = window.fingerprint.sums()
        # Without the Gram matrices, which are too large to store, the fit repeats this pass.
        sums = window.sums and {k: v for k, v in window.sums.items() if k not in grams.KEYS}
        return stored.pack({"tally": sums, "rows": window.rows, "fingerprint": hashes})

    def restore(self, saved: dict[str, Any] | None) -> None:
        fit, self._window = self._fit, None
        # Opening a window is collective, so every rank must have one or none.
        if not all(fit.ranks.each(lambda: saved is not None)) or not saved or fit.report is None:
            return
        objective = fit.problem.objective
        sums = stored.unpack(saved["tally"], objective.device)
        checksums, fresh = saved["fingerprint"], objective.new_sums(fit.request)
        if sums is not None and sums.keys() != fresh.keys():
            # Sums of another kind. Without the rows' checksum, the fit makes this pass itself.
            sums, checksums = fresh, checksums[:1]
        self._window = _Window(fit.request, sums, saved["rows"], Fingerprint(*checksums))
        self._audit.possible = False
