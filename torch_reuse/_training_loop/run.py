"""All that an optimizer changes as it works: its fit, its hooks and a checkpoint to take up.

It is one object because wrappers, such as Lightning's, forward reads of attributes but not writes.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_reuse._data.batch import Unpack
from torch_reuse._fit import checkpoint, records
from torch_reuse._fit.assemble import assemble
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.parameters import Groups
from torch_reuse._fit.report import as_result
from torch_reuse._fit.resident import ResidentRows
from torch_reuse._fit.settings import Settings
from torch_reuse._model.modules import drops_out, evaluation_mode
from torch_reuse._training_loop.driver import EpochDriver
from torch_reuse._training_loop.record import Record
from torch_reuse._training_loop.recorder import Recorder
from torch_reuse.framework._result import Result, Status


class Arguments(NamedTuple):
    model: nn.Module
    loader: Any
    criterion: Any
    settings: Settings
    unpack: Unpack | None
    distributed: Any


class Run:
    """Its entry points are kept from ``torch.compile``, which would trace the whole solver."""

    def __init__(
        self, arguments: Arguments, groups: Groups, saved: dict[str, Any] | None = None
    ) -> None:
        self.arguments, self._groups, self._saved = arguments, groups, saved
        self._stepped = self._told_of_dropout = False
        # A model that holds its optimizer is still empty while the two are copied or unpickled.
        self._listened = bool(vars(arguments.model))
        if self._listened:
            self.recorder.attach()

    @cached_property
    def fit(self) -> Fit:
        model, loader, criterion, settings, unpack, distributed = self.arguments
        fit = assemble(model, loader, criterion, self._groups, settings, unpack, distributed)
        cast(ResidentRows, fit.problem.source).keeps = False
        return fit

    @cached_property
    def recorder(self) -> Recorder:
        return Recorder(self.fit.problem.model, self.arguments.criterion, self.fit.parameters)

    @cached_property
    def _driver(self) -> EpochDriver:
        return EpochDriver(self.fit)

    @torch.compiler.disable
    def result(self) -> Result:
        saved = self._saved and self._saved["fit"]
        if saved and self.fit.ranks.count > 1:  # resuming is collective, and one rank may be asking
            return as_result(None, Status.RUNNING, saved["passes"], [])
        self._resume()
        return self.fit.present_result()

    @torch.compiler.disable
    def solve(self, max_passes: int) -> Result:
        self._move_with_the_model()
        fit, saved = self.fit, self._saved and self._saved["fit"]
        last = (saved["passes"] if saved else fit.queries.full) + max_passes
        self._resume()
        fit.in_loop = False
        with cast(ResidentRows, fit.problem.source).keeping():
            result = fit.solve(last)
        if not fit.running:  # a model without hooks can be scripted, exported and shipped
            self.recorder.detach()
        return result

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None) -> Any:
        self.recorder.attach()
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        batches = self.recorder.take()
        if batches:
            self._move_with_the_model()
            if not self._stepped:
                self._check_lockstep(batches)
                self._stepped = True
            self._follow(batches)
        elif self._listened and self.recorder.heard_nothing and self._has_gradients():
            raise RuntimeError(
                "step() found gradients, but no call of the model that ReuseCatalyst was given. "
                "Give it the module that the loop calls, and call model(x), not model.forward(x)"
            )
        return loss

    def _follow(self, batches: list[Record]) -> None:
        problem = self.fit.problem
        with evaluation_mode(problem.evaluating) as switched:
            if switched:
                self._disown(batches, switched)
            self.fit.in_loop = True
            self._resume()
            self._driver.step(batches)
        self.recorder.keeps_gradients = self._driver.wants_gradients
        head = problem.structure.head
        if head is not None and head.layer is not None and not head.bare:
            self.recorder.watch(head.layer)

    def _disown(self, batches: list[Record], switched: list[nn.Module]) -> None:
        """A trainer has called ``train()``, so its forwards may not be those of the fit."""
        drops = any(map(drops_out, switched))
        for record in batches:
            record.features, record.gradients = None, {} if drops else record.gradients
        if drops and not self._told_of_dropout:
            self._told_of_dropout = True
            warnings.warn(
                "the loop runs the model with dropout, but it was in eval mode when the optimizer "
                "was made. It is fitted as it was then, without dropout.",
                stacklevel=2,
            )

    def _has_gradients(self) -> bool:
        return any(p.grad is not None and p.grad.any() for p in self.fit.parameters.trained())

    def _check_lockstep(self, batches: list[Record]) -> None:
        """DDP would wait for a backward from a rank that is waiting for the end of the epoch."""
        model, loader = self.arguments[:2]

        def synchronised_batches() -> int | None:
            wrapped = isinstance(model, DistributedDataParallel)
            try:
                in_step = wrapped and model.require_forward_param_sync and len(batches) == 1
                return len(loader) if in_step else None
            except TypeError:  # a stream
                return None

        counts = self.fit.ranks.each(synchronised_batches)
        if len(set(counts) - {None}) > 1:
            raise ValueError(
                f"DistributedDataParallel needs as many batches on every rank, but they have "
                f"{counts}. Use a DistributedSampler, or call solve(), or leave the model unwrapped"
            )

    def _all_parameters(self) -> list[Tensor]:
        return [parameter for group in self._groups() for parameter in group["params"]]

    def save(self) -> dict[str, Any]:
        return records.pack(self._saved) or {
            "format_version": checkpoint.FORMAT_VERSION,
            "identity": checkpoint.identity(self.fit, self._all_parameters()),
            "fit": checkpoint.save(self.fit),
            "epoch": self._driver.save(),
        }

    def check(self, saved: Any, version: int) -> None:
        checkpoint.check(self.fit, saved, version, self._all_parameters())

    def load(self, saved: dict[str, Any]) -> None:
        """It is taken up at the first use, by when the model has had its own state loaded."""
        if self._stepped or self.fit.queries.full:
            observers, evaluating = self.fit.observers, self.fit.problem.evaluating
            del self.fit
            self.fit.observers, self.fit.problem.evaluating = observers, evaluating
            self._driver, self._stepped = EpochDriver(self.fit), False
            self.recorder.take()
        self._saved = records.pack(saved)

    def _move_with_the_model(self) -> None:
        """Ranks need not move in step, so a shared fit starts anew from the model instead."""
        if self.fit.moved and self.fit.running and self.fit.ranks.count == 1:
            self.load(self.save())

    def _resume(self) -> None:
        if self._saved is not None and self._saved["fit"] is not None:
            with self.fit.working():
                saved = checkpoint.widened(self._saved)
                checkpoint.restore(self.fit, saved["fit"])
                self._driver.restore(saved["epoch"])
        self._saved = None
