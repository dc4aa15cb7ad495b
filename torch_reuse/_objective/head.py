"""Recognises models whose only trained part is a final linear layer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._data.batch import Column, as_column
from torch_reuse._objective.model import call_model, has_foreign_hooks


def bare_layer(model: nn.Module) -> nn.Linear | None:
    """The layer of a model that is one ``nn.Linear``, perhaps behind ``Flatten``."""
    if has_foreign_hooks(model):
        return None
    if type(model) is nn.Linear:
        return model
    if type(model) is not nn.Sequential or len(model) == 0:
        return None
    *front, last = model
    flat = (type(m) is nn.Flatten and (m.start_dim, m.end_dim) == (1, -1) for m in front)
    return bare_layer(last) if all(flat) else None


class Head:
    """A trained linear layer, and the frozen function that feeds it."""

    def __init__(self, model: nn.Module, layer: nn.Linear, trained: Sequence[nn.Parameter]) -> None:
        self.model, self.layer = model, layer
        self.parameters = [layer.weight, layer.bias][: len(trained)]
        self.bare = bare_layer(model) is layer

    def features(self, inputs: Any) -> Column:
        if not self.bare:
            features = self.trace(inputs)
            if features is None:
                raise RuntimeError(
                    "the model's output was its last linear layer's for one batch but not for "
                    "another. Make its forward() do the same for every batch"
                )
            return features
        if torch.Size(inputs.shape[1:]).numel() != self.layer.in_features:
            raise _wrong_width(self.layer, tuple(inputs.shape))
        return inputs

    def trace(self, inputs: Any) -> Column | None:
        """The layer's input, if the model returns the layer's output untouched."""
        calls: list[tuple[Any, Tensor, int]] = []
        handle = self.layer.register_forward_hook(
            lambda _, given, z: calls.append((given, z, z._version)), prepend=True
        )
        try:
            with torch.no_grad():
                output = call_model(self.model, inputs, self.layer.weight.dtype)
        finally:
            handle.remove()
        if len(calls) != 1 or len(calls[0][0]) != 1:
            return None
        (features,), z, version = calls[0]
        if features.ndim != 2 or len(features) != len(output) or output.numel() != z.numel():
            return None
        # In-place activations keep the storage; they are caught by the version counter.
        untouched = (output is z or output._base is z) and z._version == version
        return as_column(features) if untouched else None


def find_head(model: nn.Module, trained: Sequence[nn.Parameter], inputs: Any) -> Head | None:
    wanted = {id(parameter) for parameter in trained}
    for layer in model.modules():
        if type(layer) is nn.Linear and wanted in (
            {id(layer.weight)},
            {id(layer.weight), id(layer.bias)},
        ):
            head = Head(model, layer, trained)
            if head.bare:
                return head if _fits(layer, inputs) else None
            return head if _only_use(head, inputs) else None
    return None


def _fits(layer: nn.Linear, inputs: Any) -> bool:
    shape = () if isinstance(inputs, tuple) else tuple(inputs.shape)
    if shape and torch.Size(shape[1:]).numel() == layer.in_features:
        return True
    if len(shape) > 2 and shape[-1] == layer.in_features:
        return False  # several predictions a row
    raise _wrong_width(layer, shape)


def _wrong_width(layer: nn.Linear, shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"the model takes {layer.in_features} features a row, but a batch's inputs have shape "
        f"{shape or 'of several tensors'}"
    )


def _only_use(head: Head, inputs: Any) -> bool:
    """Whether the layer comes last, and its parameters (perhaps tied) feed nothing before it."""
    seen: list[Any] = []
    handle = head.layer.register_forward_pre_hook(lambda _, given: seen.extend(given))
    try:
        with torch.enable_grad():
            call_model(head.model, inputs, head.layer.weight.dtype)
    finally:
        handle.remove()
    for given in seen:
        if given.requires_grad:
            uses = torch.autograd.grad(given.sum(), head.parameters, allow_unused=True)
            if any(use is not None for use in uses):
                return False
    return head.trace(inputs) is not None
