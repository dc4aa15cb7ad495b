"""One batch of rows, and how to get it from whatever a loader yields."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_reuse._data.columns import Column, as_column, cat_columns, move_column, take_column  # noqa: F401
from torch_reuse._data.inputs import Inputs, Signature, named, split_targets, with_bags
from torch_reuse._data.matrices import Matrix

Unpack = Callable[[Any], Any]


class Batch(NamedTuple):
    """What a dataset or an ``unpack`` function may return in place of a plain tuple.

    Attributes:
        inputs: the model's input, a tuple of its positional inputs, or a dict of named ones.
        targets: the criterion's target.
        weight: non-negative weights, as in ``ArrayDataset``. By default all are 1.
        offset: added to the model's output, such as the log of an exposure. By default 0.

    Examples:
        >>> def unpack(rows):
        ...     return Batch(rows["x"], rows["claims"], offset=rows["years"].log())
    """

    inputs: Any
    targets: Any
    weight: Any = None
    offset: Any = None


def as_batch(
    item: Any,
    unpack: Unpack | None = None,
    width: int | None = None,
    signature: Signature | None = None,
) -> Batch:
    """Read a loader's item. ``width``, if the model tells it, identifies an unbatched row."""
    signature = signature or Signature()
    if unpack is not None:
        item = unpack(item)
    if isinstance(item, Mapping):
        item = split_targets(item)
    if not isinstance(item, tuple | list) or not 2 <= len(item) <= 4:
        raise TypeError(
            "each batch must be a dict, or (inputs, targets), optionally followed by weight and "
            f"offset; got {type(item).__name__}. Pass unpack=, such as lambda b: (b.x, b.y)"
        )
    inputs = named(item[0], signature) if isinstance(item[0], Mapping) else item[0]
    batch = map_columns(as_column, Batch(inputs, *item[1:]))
    if any(isinstance(part, Matrix | tuple) for part in batch[1:]):
        raise TypeError(
            "targets must be one dense tensor, as must weights and offsets; convert them in unpack="
        )
    counted = batch.weight is not None and not batch.weight.is_floating_point()
    if counted and not isinstance(item, Batch):
        raise TypeError(
            "a batch's third item is read as row weights, but this one holds integers. Convert "
            "weights with .float(), or drop an index with unpack=lambda b: b[:2]"
        )
    if batch.targets.ndim == 0 or (input_columns(batch)[0].shape == (width,)):
        batch = map_columns(lambda column: column[None], batch)
    if isinstance(batch.inputs, tuple):
        batch = batch._replace(inputs=with_bags(batch.inputs, row_count(batch), signature))
    tokens = input_columns(batch)[0].shape[:2]
    if len(tokens) == 2 and tokens[0] != row_count(batch) == tokens[0] * tokens[1]:  # flat labels
        batch = batch._replace(targets=batch.targets.unflatten(0, tokens))
    lengths = {column.shape[0] if column.shape else None for column in columns(batch)}
    if len(lengths) != 1:
        shapes = [tuple(column.shape) for column in columns(batch)]
        raise ValueError(f"every part of a batch needs one entry a row, got shapes {shapes}")
    return batch


def input_columns(batch: Batch) -> tuple[Column, ...]:
    return batch.inputs if isinstance(batch.inputs, tuple) else (batch.inputs,)


def columns(batch: Batch) -> list[Column]:
    return [*input_columns(batch), *(part for part in batch[1:] if part is not None)]


def map_columns(function: Callable[[Any], Any], batch: Batch) -> Batch:
    def apply(part: Any) -> Any:
        if isinstance(part, Inputs):
            return part.like(map(function, part))
        if isinstance(part, tuple | list) and part and hasattr(part[0], "shape"):
            return tuple(function(column) for column in part)
        return None if part is None else function(part)

    return Batch(*(apply(part) for part in batch))


def row_count(batch: Batch) -> int:
    return len(batch.targets)


def as_input(column: Column, dtype: torch.dtype) -> Tensor:
    """A copy for a model, which may work in place. Integer tensors stay integers."""
    if isinstance(column, Matrix):
        return column.as_input(dtype)
    return column.to(dtype if column.is_floating_point() else column.dtype, copy=True)


def take(batch: Batch, rows: slice | Tensor) -> Batch:
    return map_columns(lambda column: take_column(column, rows), batch)


def move(batch: Batch, device: torch.device) -> Batch:
    return map_columns(lambda column: move_column(column, device), batch)


def row_weights(batch: Batch) -> Tensor | None:
    """One a row: the largest, if each output has its own."""
    weight = batch.weight
    if weight is None or weight.numel() == len(weight):
        return weight if weight is None else weight.reshape(-1)
    return weight.flatten(1).amax(1)
