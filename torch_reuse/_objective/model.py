"""Calling a user's model, and checking that it defines one fixed objective."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd
from torch.nn.parallel import DataParallel, DistributedDataParallel

from torch_reuse._data.batch import Batch, Column, as_input, row_count, take


class Observer:
    """Marks forward hooks that only watch, and so leave a model's function as it is."""

    def __call__(self, *arguments: Any) -> None:
        return None


_activity = threading.local()


@contextmanager
def own_evaluation() -> Iterator[None]:
    """Tells observers that the model is being run by a solver, not by the user's loop."""
    before, _activity.evaluating = evaluating(), True
    try:
        yield
    finally:
        _activity.evaluating = before


def evaluating() -> bool:
    return getattr(_activity, "evaluating", False)


def has_foreign_hooks(module: nn.Module) -> bool:
    hooks = (*module._forward_hooks.values(), *module._forward_pre_hooks.values())
    return "forward" in vars(module) or not all(isinstance(hook, Observer) for hook in hooks)


def unwrap(model: nn.Module) -> nn.Module:
    """The module inside a parallel or compiled wrapper."""
    if isinstance(model, DataParallel | DistributedDataParallel):
        return unwrap(model.module)
    inner = getattr(model, "_orig_mod", None)
    return model if inner is None else unwrap(inner)


def call_model(
    model: nn.Module, inputs: Any, dtype: torch.dtype, parameters: dict[str, Tensor] | None = None
) -> Tensor:
    """The model's output, with floating-point inputs cast to ``dtype``."""
    given = inputs if isinstance(inputs, tuple) else (inputs,)
    arguments = tuple(as_input(column, dtype) for column in given)
    if parameters is None:
        output = model(*arguments)
    else:
        output = torch.func.functional_call(model, parameters, arguments)
    if not isinstance(output, Tensor):
        raise TypeError(
            f"the model must return one tensor, got {type(output).__name__}. Wrap it in a module "
            "that picks the output to fit"
        )
    squeezed_away = len(arguments[0]) == 1 and output.shape[:1] != (1,)
    return output[None] if squeezed_away else output


def check_modes(model: nn.Module) -> None:
    for name, module in model.named_modules():
        drops = isinstance(module, _DropoutNd) and module.training and module.p > 0
        if drops or (isinstance(module, _BatchNorm) and module.training):
            raise ValueError(
                f"{type(module).__name__} {name!r} is in training mode, so the objective would "
                "change between passes. Call model.eval(); gradients still flow"
            )
        if isinstance(module, _BatchNorm) and module.running_mean is None:
            raise ValueError(
                f"{type(module).__name__} {name!r} normalises by each batch's own statistics, so "
                "the objective would change between passes. Use track_running_stats=True and "
                "model.eval(), or LayerNorm"
            )


def check_repeatable(function: Callable[[Any], Column], rows: Batch) -> None:
    """Refuse a function of inputs that is random, or lets a row depend on others in its batch."""
    device, half = rows.targets.device, row_count(rows) // 2
    with torch.no_grad(), torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        first, second = function(rows.inputs), function(rows.inputs)
        if not (isinstance(first, Tensor) and first.shape[:1] == (row_count(rows),)):
            return
        if _differ(first, second, 1e-4):
            raise ValueError(
                "the model gives different outputs for the same input, so the objective would "
                "change between passes. Call model.eval(), and remove dropout or noise from its "
                "forward()"
            )
        # Another batch size may round differently, in reduced precision on a GPU.
        if half > 1 and _differ(first[:half], function(take(rows, slice(half)).inputs), 1e-2):
            raise ValueError(
                "the model's output for a row depends on the other rows of its batch, so the "
                "objective would change between passes. Normalise by fixed statistics instead"
            )


def _differ(first: Tensor, second: Any, tolerance: float) -> bool:
    return first.shape != second.shape or bool(
        (first - second).abs().max() > tolerance * first.abs().max()
    )
