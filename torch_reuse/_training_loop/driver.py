"""Advances a fit from the batches of the user's loop.

A loop gives no sign of where its epochs begin, so rows are counted, and a checksum shows whether
they were exactly the loader's. If they were not, the fit makes that pass itself.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

from torch_reuse._data.batch import Batch, as_batch, as_column, input_columns, row_count, take
from torch_reuse._data.fingerprint import Fingerprint, input_hashes, row_hashes, wrapped
from torch_reuse._fit import records as stored
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.report import warn_unless_converged
from torch_reuse._objective.model import check_modes
from torch_reuse._objective.objective import Request, Sums
from torch_reuse._training_loop.audit import Audit
from torch_reuse._training_loop.recorder import Record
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
        self._known, self._recent = KnownRows(), RecentRows()
        self._out_of_step = self._warned = False
        self._restarts = self._restarts_before = 0  # in this window, and in the one before

    def step(self, records: list[Record]) -> None:
        problem = self._fit.problem
        check_modes(problem.model)
        for record in records:
            window = self._present_window() or self._open()
            self._audit.note_step(records)
            self._window = None  # a batch that fails half way spoils its window
            self._add(window, record)
            if window.rows >= (problem.source.epoch_rows or 0):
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
        fit, hashes = self._fit, []

        def remember(batch: Batch, _: Batch | None) -> None:
            if (fit.problem.source.size or 0) <= MOST_KNOWN_ROWS and fit.ranks.count == 1:
                hashes.append(input_hashes(input_columns(batch)))

        swept = fit.catch_up(remember, hashing=True)
        self._restarts += swept
        if fit.running and fit.problem.fingerprint is None:
            with fit.committing():
                fit.sweep(remember, hashing=True)
            swept = True
        if hashes:
            self._known.replace(hashes)
        return swept

    def _open(self) -> _Window:
        fit = self._fit
        if self._catch_up():
            self._settle()
        self._audit.reset()
        sums = fit.problem.objective.new_sums(fit.request) if fit.running else None
        return _Window(fit.request, sums)

    def _add(self, window: _Window, record: Record) -> None:
        problem = self._fit.problem
        inputs = tuple(map(as_column, record.inputs))
        if not inputs:
            raise TypeError(
                "the model was called without a tensor. Let it take its inputs as tensors, and "
                "pass unpack= to pick them out of each batch"
            )
        if inputs[0].shape == (problem.source.width,):
            inputs = (inputs[0][None],)
        rows, start = len(inputs[0]), window.rows
        window.rows += rows
        if window.sums is None or not rows:
            return
        # Whatever comes after this rank's share is a DistributedSampler's padding.
        share = (problem.source.size or 0) - start if problem.ranks.count > 1 else rows
        counted = slice(max(0, share))
        batch, mass = self._as_batch(inputs, record.targets), None
        hashes = (input_hashes(inputs),) if batch is None else row_hashes(batch)
        if start == 0:
            self._known.check(hashes[0])
        window.fingerprint.add(*(part[counted] for part in hashes))
        self._recent.add(hashes[0], problem.source.epoch_rows or 0)
        if batch is not None and row_count(batch := take(batch, counted)):
            encoded = problem.objective.encode(batch)
            problem.objective.add(window.sums, window.request, encoded)
            mass = problem.objective.loss.mass(encoded.targets, None)
        self._audit.add(record, mass, rows)

    def _as_batch(self, inputs: tuple[Any, ...], targets: Any) -> Batch | None:
        """The rows, if the loop showed all that the objective needs of them."""
        problem, rows = self._fit.problem, len(inputs[0])
        if targets is None or problem.weighted:
            return None
        shape = problem.sample.targets.shape[1:]
        if targets.numel() != rows * shape.numel():
            return None
        given = inputs if isinstance(problem.sample.inputs, tuple) else inputs[0]
        return as_batch((given, targets.reshape(rows, *shape).to(problem.sample.targets.dtype)))

    def _at_end_of_epoch(self) -> bool:
        """Whether the latest batches, whichever windows they fell in, make up the loader's rows."""
        problem = self._fit.problem
        if problem.ranks.count > 1 or not problem.fingerprint:
            return False
        return self._recent.match(problem.sizes[0], problem.fingerprint[0])

    def _close(self, window: _Window) -> None:
        fit, problem = self._fit, self._fit.problem
        if window.sums is None:
            return
        checksums = problem.objective.zeros(2)
        checksums += checksums.new_tensor(window.fingerprint.sums())
        fit.ranks.add_up(lambda: None, [checksums, *window.sums.values()])
        found, expected = wrapped(checksums), wrapped(checksums.new_tensor(problem.fingerprint))
        self._out_of_step = found[0] != expected[0]
        fit.queries.count_full(not self._out_of_step)
        changed = self._catch_up()
        if self._out_of_step:
            self._warn_out_of_step()
        elif not changed:
            self._audit.conclude()
        with fit.committing():
            if found == expected and not changed and not (problem.streams and fit.draws_again):
                fit.advance(problem.objective.finish(window.sums, window.request))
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
        window = self._present_window()
        if window is None:
            return None
        hashes = window.fingerprint.sums()
        return stored.pack({"tally": window.sums, "rows": window.rows, "fingerprint": hashes})

    def restore(self, saved: dict[str, Any] | None) -> None:
        fit, self._window = self._fit, None
        # Opening a window is collective, so every rank must have one or none.
        if not all(fit.ranks.each(lambda: saved is not None)) or not saved or fit.report is None:
            return
        sums = stored.unpack(saved["tally"], fit.problem.objective.device)
        self._window = _Window(fit.request, sums, saved["rows"], Fingerprint(*saved["fingerprint"]))
        self._audit.possible = False
