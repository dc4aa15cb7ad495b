"""Finds the row that makes a fit impossible."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, input_columns
from torch_reuse._data.columns import Column, Features
from torch_reuse._data.matrices import as_matrix
from torch_reuse._losses.loss import Loss

RowName = Callable[[int], int]


def _refuse(bad: Tensor, values: Tensor, name: RowName, what: str, rule: str) -> None:
    if not bad.any():
        return
    bad = bad.reshape(len(bad), -1)
    row, element = (int(index) for index in bad.nonzero()[0])
    value = values.reshape(len(bad), -1)[row, element].item()
    raise ValueError(f"row {name(row)} has {what} {value}, but {rule}. Correct or remove that row")


def check_parts(batch: Batch, first: Batch, name: RowName) -> None:
    for part in ("weight", "offset"):
        if (getattr(batch, part) is None) != (getattr(first, part) is None):
            raise ValueError(
                f"some rows have a {part} and some have none, from row {name(0)} on. Give every "
                "batch the same parts"
            )


def check_labels(batch: Batch, loss: Loss, name: RowName) -> None:
    """Everything in a batch but its inputs."""
    _, targets, weight, offset = batch
    if not loss.accepts(targets):
        rule = f"this criterion's targets must be {loss.domain}"
        _refuse(loss.invalid(targets), targets, name, "the target", rule)
    if weight is not None:
        bad = ~(torch.isfinite(weight) & (weight >= 0))
        _refuse(bad, weight, name, "the weight", "weights must be finite and at least 0")
    if offset is not None:
        _refuse(~torch.isfinite(offset), offset, name, "the offset", "offsets must be finite")


def check_features(inputs: Column, name: RowName, columns: Sequence[Any] | None = None) -> None:
    """``columns`` are the names of a table's columns, and perhaps of its reference levels."""
    matrix = as_matrix(inputs)
    found = matrix.first_nonfinite() if inputs.dtype.is_floating_point else None
    if found is None:
        return
    row, value = found
    values = matrix[row : row + 1].dense(inputs.dtype)[0]
    place = (~values.isfinite()).reshape(inputs.shape[1:] or 1).nonzero()[0].tolist()
    if len(place) > 1:
        where = f"at {tuple(place)}"
    elif columns is not None and len(columns) >= len(values):
        where = f"in column {columns[place[0]]!r}"
    else:
        where = f"in column {place[0]}"
    raise ValueError(
        f"row {name(row)} has the feature {value} {where}, but features must be finite (no NaN or "
        "infinity). Correct or remove that row"
    )


def check_inputs(batch: Batch, name: RowName, columns: Sequence[Any] | None = None) -> None:
    for inputs in input_columns(batch):
        check_features(inputs.values if isinstance(inputs, Features) else inputs, name, columns)
