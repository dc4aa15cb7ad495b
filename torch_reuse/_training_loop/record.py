"""One step of the user's loop, and the loader's rows that it amounts to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, input_columns
from torch_reuse._data.columns import Features, as_column
from torch_reuse._data.inputs import TARGET_KEYS, Inputs, names_of
from torch_reuse._fit.problem import Problem
from torch_reuse._model.call import forward_parameters


@dataclass
class Record:
    """One forward that was followed by a backward.

    Attributes:
        dtype: the lowest precision that the forward is known to have used.
        version: :meth:`Parameters.version` at the forward.
        features: the input of the head, if the forward computed it as the optimizer would.
        targets: None if the loop did not call the optimizer's criterion.
        broadcast: the loop gave the criterion targets of another shape than its outputs.
        factor: what the loop multiplied the criterion's value by.
        gradients: what this backward added to each parameter, by ``id``. If one backward served
            several forwards, the last has all of it.
        accumulated: one step serves it and others.
    """

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    dtype: torch.dtype
    version: int
    features: Tensor | None = None
    targets: Any = None
    broadcast: bool = False
    factor: Tensor | None = None
    gradients: dict[int, Tensor] = field(default_factory=dict)
    counted: bool = False
    accumulated: bool = False


def _entries(problem: Problem, record: Record) -> dict[Any, Tensor]:
    """The tensors that the model was given, by name where it has one, in the order of forward()."""
    given = (*record.args, *record.kwargs.values())
    if problem.structure.call.style == "dict" and given and isinstance(given[0], Mapping):
        return dict(given[0])
    entries: dict[Any, Any] = dict(enumerate(record.args))
    if record.kwargs or problem.structure.call.style == "keywords":
        names = [p.name for p in forward_parameters(problem.model) if p.kind != p.VAR_POSITIONAL]
        entries = {names[i] if i < len(names) else i: value for i, value in entries.items()}
        entries |= {name: record.kwargs[name] for name in names if name in record.kwargs}
        entries |= record.kwargs
    return {
        key: value for key, value in entries.items() if isinstance(value, Tensor) and value.ndim
    }


def as_rows(problem: Problem, record: Record) -> Batch:
    """The record in the form of the loader's batches. Its targets are None if none were seen."""
    entries, form = _entries(problem, record), problem.first_rows.inputs
    names = names_of(form) if problem.structure.call.style != "positional" else None
    labels = None
    if len(entries) > len(input_columns(problem.first_rows)):  # the model computes its own loss
        labels = next((entries.pop(key) for key in TARGET_KEYS if key in entries), None)
    if not entries or not entries.keys() >= set(names or ()):
        raise TypeError(
            f"the loop called the model with the tensors {list(entries)}, but the loader's batches "
            f"hold {list(names or ['tensors'])} for it. Pass the model all of them, or pick its "
            "inputs with unpack=, such as lambda b: (b['x'], b['y'])"
        )
    inputs: tuple[Any, ...] = tuple(as_column(entries[key]) for key in names or entries)
    if inputs[0].shape == (problem.source.width,):
        inputs = (inputs[0][None],)
    like = torch.Size(input_columns(problem.first_rows)[0].shape[1:])
    flattened = problem.structure.tokens and len(inputs) == 1 and inputs[0].ndim == 2 <= len(like)
    if flattened and inputs[0].numel() % like.numel() == 0:
        inputs = (inputs[0].reshape(-1, *like),)
    if isinstance(form, Inputs) and len(inputs) == len(form):
        inputs = form.packed(inputs)
    targets = labels if record.targets is None else record.targets
    given = inputs if isinstance(form, tuple) or len(inputs) > 1 else inputs[0]
    return Batch(given, loaders_targets(problem, targets, len(inputs[0])))


def loaders_targets(problem: Problem, targets: Any, rows: int) -> Tensor | None:
    """Undoes the loop's casts and reshapes. None unless that gives all that a row needs."""
    if not isinstance(targets, Tensor) or problem.weighted:
        return None
    like, tokens = problem.first_rows.targets, problem.structure.tokens
    targets = targets.detach().to(like.dtype)
    if targets.numel() == rows * like.shape[1:].numel():
        return targets.reshape(rows, *like.shape[1:])
    if tokens is None or targets.numel() % max(1, rows * torch.Size(tokens.shape).numel()):
        return None
    return targets.reshape(rows, -1, *tokens.shape)


def objective_rows(problem: Problem, batch: Batch, features: Tensor | None) -> Batch | None:
    """What a pass would evaluate. None if the optimizer had better make that pass itself."""
    structure, head = problem.structure, problem.structure.head
    if batch.targets is None:
        return None
    if head is not None and not head.bare:
        if features is not None:
            shape = len(batch.targets), *[-1] * head.tokens, head.width
            batch = batch._replace(inputs=Features(features.detach().reshape(shape)))
        elif problem.source.holds_features:
            return None
    try:
        return structure.rows(batch)
    except ValueError:  # the loop picked out some of the tokens
        return None
