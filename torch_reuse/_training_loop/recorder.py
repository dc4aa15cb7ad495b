"""Hooks that note which rows the user's loop trained on."""

from __future__ import annotations

import weakref
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._fit.parameters import Parameters
from torch_reuse._objective.model import Observer, evaluating


@dataclass
class Record:
    """One forward that was followed by a backward.

    Attributes:
        version: :meth:`Parameters.version` at the forward.
        targets: None if the loop did not call the optimizer's criterion.
        broadcast: the loop gave the criterion targets of another shape than its outputs.
        factor: what the loop multiplied the criterion's value by.
        gradients: what this backward added to each parameter, by ``id``. If one backward served
            several forwards, the last has all of it.
    """

    inputs: tuple[Any, ...]
    dtype: torch.dtype
    version: int
    targets: Any = None
    broadcast: bool = False
    factor: Tensor | None = None
    gradients: dict[int, Tensor] = field(default_factory=dict)
    counted: bool = False


class _Hook(Observer):
    """Holds its recorder weakly, and comes out of a copy or a pickle of the model inert."""

    def __init__(self, recorder: Recorder | None = None, method: str = "") -> None:
        self.recorder = (lambda: None) if recorder is None else weakref.ref(recorder)
        self.method = method

    def __call__(self, *arguments: Any) -> None:
        recorder = self.recorder()
        if recorder is not None and not evaluating():
            getattr(recorder, self.method)(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Observer, ()


def _remove(handles: dict[int, Any]) -> None:
    while handles:
        handles.popitem()[1].remove()


class Recorder:
    def __init__(self, model: nn.Module, criterion: Any, parameters: Parameters) -> None:
        self._model, self._criterion, self._parameters = model, criterion, parameters
        self._handles: dict[int, Any] = {}
        self._latest: weakref.ref[Record] | None = None
        self._records: list[Record] = []
        self._reached: list[Record] = []  # by a backward that is yet to reach a parameter
        self.heard_nothing = True
        weakref.finalize(self, _remove, self._handles)
        self.attach()

    def attach(self) -> None:
        """Start listening. An earlier optimizer of the same model stops."""
        if not self._handles:
            for hook in list(self._model._forward_hooks.values()):
                if isinstance(hook, _Hook) and (other := hook.recorder()) is not None:
                    other.detach()
            for module, method in ((self._model, "_on_forward"), (self._criterion, "_on_loss")):
                if isinstance(module, nn.Module):
                    hook = _Hook(self, method)
                    self._handles[id(module)] = module.register_forward_hook(hook, with_kwargs=True)

    def detach(self) -> None:
        _remove(self._handles)
        self._records, self._reached = [], []
        self.heard_nothing = False  # from here on, silence does not show a mistake in the loop

    def take(self) -> list[Record]:
        records, self._records = self._records, []
        return records

    @torch.compiler.disable
    def _on_forward(self, _: nn.Module, args: tuple, kwargs: dict, output: Any) -> None:
        self._latest, self._reached = None, []
        if not (isinstance(output, Tensor) and output.requires_grad and torch.is_grad_enabled()):
            return
        for parameter in self._parameters.trained():
            if id(parameter) not in self._handles:
                hook = partial(_Hook(self, "_on_gradient"), id(parameter))
                self._handles[id(parameter)] = parameter.register_hook(hook)
        # Only the graph holds the record, so a forward without a backward leaves nothing behind.
        inputs = tuple(given for given in (*args, *kwargs.values()) if isinstance(given, Tensor))
        record = Record(inputs, output.dtype, self._parameters.version())
        self._latest = weakref.ref(record)
        output.register_hook(partial(_Hook(self, "_on_backward"), record))

    @torch.compiler.disable
    def _on_loss(self, _: nn.Module, args: tuple, kwargs: dict, loss: Any) -> None:
        record = None if self._latest is None else self._latest()
        given = (*args, *(kwargs[name] for name in sorted(kwargs)))
        if record is None or record.targets is not None or len(given) != 2:
            return
        if isinstance(loss, Tensor) and loss.requires_grad and isinstance(given[1], Tensor):
            output, record.targets = given
            record.broadcast = output.numel() == given[1].numel() and output.shape != given[1].shape
            loss.register_hook(lambda factor: setattr(record, "factor", factor))

    def _on_backward(self, record: Record, _: Tensor) -> None:
        self._reached.append(record)

    def _on_gradient(self, key: int, gradient: Tensor) -> None:
        # A gradient for the inputs alone, as for a saliency map, never comes here.
        while self._reached:
            record = self._reached.pop()
            if self._records and self._records[-1].version != record.version:
                self._records = []  # some other optimizer is taking the steps
            if not record.counted:
                record.counted, self.heard_nothing = True, False
                self._records.append(record)
        if self._records and gradient is not None:
            gradients = self._records[-1].gradients
            gradients[key] = gradients.get(key, 0) + gradient.detach()
