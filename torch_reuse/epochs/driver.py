"""Advances a fit from the batches of the user's loop.

A loop gives no sign of where its epochs begin, so rows are counted, and a checksum shows whether
they were exactly the loader's. If they were not, the fit makes that pass itself.
"""

from __future__ import annotations

import warnings
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_reuse.data.batch import Batch, as_batch, as_column, row_count, take
from torch_reuse.data.fingerprint import Fingerprint, input_hashes, row_hashes, wrapped
from torch_reuse.epochs.audit import Audit
from torch_reuse.epochs.recorder import Record
from torch_reuse.fitting import records as stored
from torch_reuse.fitting.fit import Fit, warn_unless_converged
from torch_reuse.objectives.model import check_modes
from torch_reuse.objectives.objective import Request, Tally

_MOST_KNOWN_ROWS = 1 << 24


@dataclass
class _Window:
    """The rows seen since the parameters last moved. ``tally`` is None once the fit has ended."""

    request: Request
    tally: Tally | None
    rows: int = 0
    fingerprint: Fingerprint = field(default_factory=Fingerprint)


class EpochDriver:
    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._window: _Window | None = None
        self._audit: Audit | None = None
        self._known: Tensor | None = None
        self._recent: deque[tuple[int, Tensor]] = deque()
        self._recent_rows = 0
        self._out_of_step = self._warned = False

    def step(self, records: list[Record]) -> None:
        check_modes(self._fit.problem.model)
        for record in records:
            window = self._window
            if (
                window is None
                or self._fit.report is None
                or window.request is not self._fit.request
            ):
                window = self._open()
            assert self._audit is not None
            self._audit.note_factors(records)
            self._add(window, record)
            if window.rows >= (self._fit.problem.source.epoch_rows or 0):
                self._window = None
                self._close(window)
            elif self._out_of_step and self._at_end_of_epoch():
                self._window, self._out_of_step = None, False

    def _open(self) -> _Window:
        fit, hashes = self._fit, []

        def remember(batch: Batch, _: Batch | None) -> None:
            if (fit.problem.source.size or 0) <= _MOST_KNOWN_ROWS and fit.ranks.count == 1:
                hashes.append(row_hashes(batch)[0])

        was_running = fit.running
        started = fit.catch_up(remember, hashing=True)
        if fit.running and fit.problem.fingerprint is None:
            fit.sweep(remember, hashing=True)
            fit.commit()
        if (was_running or started) and not fit.running:
            self._settle()
        if hashes:
            self._known = torch.cat(hashes).cpu().sort().values
        self._audit = self._audit or Audit(fit)
        self._audit.reset()
        tally = fit.problem.objective.new_tally(fit.request) if fit.running else None
        self._window = _Window(fit.request, tally)
        return self._window

    def _add(self, window: _Window, record: Record) -> None:
        problem = self._fit.problem
        inputs = tuple(as_column(given) for given in record.inputs if given is not None)
        if inputs[0].shape == (problem.source.width,):
            inputs = (inputs[0][None],)
        rows, start = len(inputs[0]), window.rows
        window.rows += rows
        if window.tally is None:
            return
        # Whatever comes after this rank's share is a DistributedSampler's padding.
        counted = (
            slice(max(0, (problem.source.size or 0) - start))
            if problem.ranks.count > 1
            else slice(rows)
        )
        batch, mass = self._as_batch(inputs, record.targets), None
        if batch is None:
            hashes: tuple[Tensor, ...] = (input_hashes(inputs),)
        else:
            hashes = row_hashes(batch)
        if start == 0:
            self._check_known(hashes[0])
        window.fingerprint.add(*(part[counted] for part in hashes))
        self._remember(rows, hashes[0])
        if batch is not None and row_count(batch := take(batch, counted)):
            encoded = problem.objective.encode(batch)
            problem.objective.add(window.tally, window.request, encoded)
            mass = problem.objective.loss.mass(encoded.targets, None)
        assert self._audit is not None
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

    def _check_known(self, hashes: Tensor) -> None:
        if self._known is None or not len(hashes):
            return
        hashes = hashes.cpu()
        places = torch.searchsorted(self._known, hashes).clamp(max=len(self._known) - 1)
        if not (self._known[places] == hashes).all():
            self._window = None
            raise ValueError(
                "the model was trained on inputs that the optimizer's loader does not yield. Loop "
                "over that same loader, turn off random augmentation, and move any fixed "
                "transform from the loop into the dataset, the model or unpack="
            )

    def _remember(self, rows: int, hashes: Tensor) -> None:
        self._recent.append((rows, hashes.sum(dtype=torch.int64)))
        self._recent_rows += rows
        while self._recent_rows > (self._fit.problem.source.epoch_rows or 0):
            self._recent_rows -= self._recent.popleft()[0]

    def _at_end_of_epoch(self) -> bool:
        """Whether the latest batches, whichever windows they fell in, make up the loader's rows."""
        problem = self._fit.problem
        if (
            problem.ranks.count > 1
            or not problem.fingerprint
            or self._recent_rows != problem.sizes[0]
        ):
            return False
        latest = torch.stack([checksum for _, checksum in self._recent]).sum()
        return wrapped((latest, 0))[0] == problem.fingerprint[0]

    def _close(self, window: _Window) -> None:
        fit, problem = self._fit, self._fit.problem
        if window.tally is None or fit.catch_up():
            return
        checksums = problem.objective.zeros(2)
        checksums += checksums.new_tensor(window.fingerprint.sums())
        fit.ranks.add_up(lambda: None, [checksums, *window.tally.values()])
        found, expected = wrapped(checksums), wrapped(checksums.new_tensor(problem.fingerprint))
        self._out_of_step = found[0] != expected[0]
        assert self._audit is not None
        if self._out_of_step:
            self._warn_out_of_step()
        else:
            self._audit.conclude()
            fit.queries.count_full()
        if found == expected and (problem.source.random_access or not fit.draws_again):
            fit.advance(problem.objective.finish(window.tally, window.request))
        else:
            fit.sweep()
        self._settle()

    def _settle(self) -> None:
        self._fit.commit()
        if not self._fit.running:
            warn_unless_converged(self._fit.result())

    def _warn_out_of_step(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                "an epoch did not cover each of the loader's rows once: it was cut short, or "
                "drop_last=True left rows out. The optimizer makes up for such epochs with a pass "
                "of its own, so the fit stays exact. Run whole epochs with drop_last=False to save "
                "that work.",
                stacklevel=2,
            )

    def save(self) -> dict[str, Any] | None:
        window, fit = self._window, self._fit
        if window is None or fit.report is None or window.request is not fit.request:
            return None
        sums = window.fingerprint.sums()
        return stored.pack({"tally": window.tally, "rows": window.rows, "fingerprint": sums})

    def restore(self, saved: dict[str, Any] | None) -> None:
        fit, self._window = self._fit, None
        if saved is None or fit.report is None:
            return
        if fit.problem.source.epoch_rows is None:
            return
        tally = stored.unpack(saved["tally"], fit.problem.objective.device)
        self._window = _Window(
            fit.request, tally, saved["rows"], Fingerprint(*saved["fingerprint"])
        )
        self._audit = Audit(fit)
        self._audit.possible = False
