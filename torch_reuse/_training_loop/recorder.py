"""Hooks that note which rows the user's loop trained on."""

from __future__ import annotations

import weakref
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._fit.parameters import Parameters
from torch_reuse._model.call import casts_in_forward, output_entries
from torch_reuse._model.hooks import Observer
from torch_reuse._model.modules import evaluating
from torch_reuse._training_loop.inputs import InputGuard
from torch_reuse._training_loop.record import Record


class _Hook(Observer):
    """Holds its recorder weakly, and comes out of a copy or a pickle of the model inert."""

    def __init__(self, recorder: Recorder | None = None, method: str = "") -> None:
        self.recorder = (lambda: None) if recorder is None else weakref.ref(recorder)
        self.method = method

    def __call__(self, *arguments: Any) -> Any:
        recorder = self.recorder()
        listens = recorder is not None and not evaluating()
        return getattr(recorder, self.method)(*arguments) if listens else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Observer, ()


def _remove(handles: dict[int, Any]) -> None:
    while handles:
        handles.popitem()[1].remove()


def _autocasts(device: str) -> bool:
    return torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)


class Recorder:
    """``keeps_gradients`` may be turned off while nobody compares them, to save copying them."""

    def __init__(self, model: nn.Module, criterion: Any, parameters: Parameters) -> None:
        self._model, self._criterion, self._parameters = model, criterion, parameters
        self._handles: dict[int, Any] = {}
        self._latest: weakref.ref[Record] | None = None
        self._records: list[Record] = []
        self._reached: list[Record] = []  # by a backward that is yet to reach a parameter
        self._features: Tensor | None = None
        self._inputs = InputGuard()
        self._backward_hook = _Hook(self, "_on_backward")
        self.heard_nothing = self.keeps_gradients = True
        weakref.finalize(self, _remove, self._handles)
        self.attach()

    @torch.compiler.disable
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
            self._handles[0] = self._model.register_forward_pre_hook(
                _Hook(self, "_on_inputs"), with_kwargs=True, prepend=True
            )

    def watch(self, layer: nn.Module) -> None:
        """Keep the features that the loop gives this layer, so that no backbone runs twice."""
        if ~id(layer) not in self._handles:
            self._handles[~id(layer)] = layer.register_forward_pre_hook(_Hook(self, "_on_features"))

    def detach(self) -> None:
        _remove(self._handles)
        self._records, self._reached = [], []
        self.heard_nothing = False  # from here on, silence does not show a mistake in the loop

    def take(self) -> list[Record]:
        records, self._records = self._records, []
        return records

    @torch.compiler.disable
    def _on_features(self, _: nn.Module, args: tuple) -> None:
        exact = len(args) == 1 and not _autocasts(args[0].device.type)
        self._features = args[0] if exact else None

    @torch.compiler.disable
    def _on_inputs(self, _: nn.Module, args: tuple, kwargs: dict) -> Any:
        return self._inputs.before((args, kwargs))

    @torch.compiler.disable
    def _on_forward(self, model: nn.Module, args: tuple, kwargs: dict, output: Any) -> None:
        args, kwargs = self._inputs.after((args, kwargs))
        features, self._features, self._latest, self._reached = self._features, None, None, []
        # A model's own loss may come from other tensors than the outputs that it returns.
        entries = (output,) if isinstance(output, Tensor) else output_entries(output).values()
        outputs = [entry for entry in entries if entry.requires_grad]
        if not (outputs and torch.is_grad_enabled()):
            return
        version = 0
        for parameter in self._parameters.trained():
            version += parameter._version
            if id(parameter) not in self._handles:
                hook = partial(_Hook(self, "_on_gradient"), id(parameter))
                self._handles[id(parameter)] = parameter.register_hook(hook)
        record = Record(args, kwargs, outputs[-1].dtype, version, features)
        if casts_in_forward(model):
            record.dtype, record.features = torch.bfloat16, None
        elif record.dtype == torch.float32 and _autocasts(device := outputs[-1].device.type):
            record.dtype = torch.get_autocast_dtype(device)
        # Only the graph holds the record, so a forward without a backward leaves nothing behind.
        self._latest = weakref.ref(record)
        for entry in outputs:
            entry.register_hook(partial(self._backward_hook, record))
            if entry.ndim == 0 and len(outputs) > 1:
                entry.register_hook(partial(setattr, record, "factor"))

    @torch.compiler.disable
    def _on_loss(self, _: nn.Module, args: tuple, kwargs: dict, loss: Any) -> None:
        record = None if self._latest is None else self._latest()
        given = (*args, *(kwargs[name] for name in sorted(kwargs)))
        if record is None or record.targets is not None or len(given) != 2:
            return
        if isinstance(loss, Tensor) and loss.requires_grad and isinstance(given[1], Tensor):
            output, record.targets = given
            if isinstance(output, Tensor) and output.shape != given[1].shape:
                record.broadcast = output.numel() == given[1].numel()
            if self.keeps_gradients:
                loss.register_hook(partial(setattr, record, "factor"))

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
        if self._records and self.keeps_gradients and gradient is not None:
            gradients = self._records[-1].gradients
            gradient = gradient.detach()
            # A copy, since a gradient may become the .grad that later ones are added to.
            gradients[key] = gradients[key] + gradient if key in gradients else gradient.clone()
