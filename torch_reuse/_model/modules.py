"""Calling a user's model, and checking that it defines one fixed objective."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd
from torch.nn.parallel import DataParallel, DistributedDataParallel

from torch_reuse._data.batch import Batch, row_count, take
from torch_reuse._data.matrices import Matrix
from torch_reuse._model.hooks import Observer  # noqa: F401  (pickled models name it here)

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


def unwrap(model: nn.Module) -> nn.Module:
    """The module inside a parallel or compiled wrapper."""
    if isinstance(model, DataParallel | DistributedDataParallel):
        return unwrap(model.module)
    inner = getattr(model, "_orig_mod", None)
    return model if inner is None else unwrap(inner)


def parameter_names(model: nn.Module, parameters: Sequence[Tensor]) -> list[str]:
    names = {id(parameter): name for name, parameter in model.named_parameters()}
    return [names[id(parameter)] for parameter in parameters]


def graph_nodes(results: Iterable[Tensor]) -> set[Any]:
    """Those that a backward from any of ``results`` would come to."""
    nodes, seen = [result.grad_fn for result in results], set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            nodes.extend(before for before, _ in node.next_functions)
    return seen


def reached(results: Iterable[Any], parameters: Sequence[Tensor]) -> list[int]:
    """The places of the parameters among those."""
    tensors = [result for result in results if isinstance(result, Tensor)]
    variables = [getattr(node, "variable", None) for node in graph_nodes(tensors)]
    leaves = set(map(id, tensors + variables))
    return [place for place, parameter in enumerate(parameters) if id(parameter) in leaves]


def drops_out(module: nn.Module) -> bool:
    return isinstance(module, _DropoutNd) and module.p > 0


@contextmanager
def evaluation_mode(
    modules: Iterable[nn.Module], batch_norms: bool = False
) -> Iterator[list[nn.Module]]:
    """Puts modules back in eval mode for a while. Gives those that were not."""
    # In training mode a batch norm has changed its statistics, so it is left to be refused.
    switched = [m for m in modules if m.training and (batch_norms or not isinstance(m, _BatchNorm))]
    for module in switched:
        module.training = False
    try:
        yield switched
    finally:
        for module in switched:
            module.training = True


def _is_fresh(norm: _BatchNorm) -> bool:
    """Whether it has yet to see data, so that in eval mode it would not normalise."""
    return not (norm.running_mean.any() or (norm.running_var != 1).any())  # type: ignore[union-attr]


_FILL_STATISTICS = """\
{kind} {name!r} is in training mode, so the objective would change between passes. It has no \
statistics yet, and model.eval() alone would leave it the identity. Fill them first:
    norm = model.eval().get_submodule({name!r}).train()
    norm.momentum = None
    with torch.no_grad():
        for inputs, *_ in loader:
            model(inputs)
    model.eval()"""

_KEEP_EVAL = (
    ". If a trainer calls train(), stop it at each such layer: "
    "model.eval().get_submodule({name!r}).train = lambda mode: None"
)


def check_modes(model: nn.Module) -> None:
    for name, module in model.named_modules():
        kind, normalises = type(module).__name__, isinstance(module, _BatchNorm)
        if isinstance(module, _BatchNorm) and module.running_mean is None:
            raise ValueError(
                f"{kind} {name!r} normalises by each batch's own statistics, so the objective "
                "would change between passes. Use track_running_stats=True, or LayerNorm"
            )
        if isinstance(module, _BatchNorm) and module.training and _is_fresh(module):
            raise ValueError(_FILL_STATISTICS.format(kind=kind, name=name))
        if module.training and (normalises or drops_out(module)):
            raise ValueError(
                f"{kind} {name!r} is in training mode, so the objective would change between "
                "passes. Call model.eval() before you make the optimizer; gradients still flow"
                + normalises
                * _KEEP_EVAL.format(name=name)
            )
        table = isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.weight.requires_grad
        if table and module.max_norm is not None:
            raise ValueError(
                f"{kind} {name!r} has a max_norm, so its forward changes the weights that are "
                "being fitted. Set max_norm=None, and keep them small with weight_decay"
            )


def check_repeatable(function: Callable[[Any], Any], rows: Batch, first: Any) -> None:
    """Refuse a function of inputs that is random, or lets a row depend on others in its batch."""
    device, half = rows.targets.device, row_count(rows) // 2
    with torch.no_grad(), torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        first, second = _dense(first), _dense(function(rows.inputs))
        if _differ(first, second, 1e-4):
            raise ValueError(
                "the model gives different outputs for the same input, so the objective would "
                "change between passes. Call model.eval(), and remove dropout or noise from its "
                "forward()"
            )
        if first.shape[:1] != (row_count(rows),):
            return
        # Another batch size may round differently, in reduced precision on a GPU.
        if _differ(first[:half], _dense(function(take(rows, slice(half)).inputs)), 1e-2):
            raise ValueError(
                "the model's output for a row depends on the other rows of its batch, so the "
                "objective would change between passes. Normalise by fixed statistics instead"
            )


def _dense(values: Any) -> Tensor:
    return values.dense(values.dtype) if isinstance(values, Matrix) else values


def _differ(first: Tensor, second: Any, tolerance: float) -> bool:
    return first.shape != second.shape or bool(
        (first - second).abs().max() > tolerance * first.abs().max()
    )
