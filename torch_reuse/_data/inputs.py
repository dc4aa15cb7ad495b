"""A model's several inputs, named or not, as columns with one entry a row."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_INDEX_KEYS = ("id", "idx", "index")
_IGNORED_LABEL = -100


class Signature(NamedTuple):
    """What a model says about its inputs.

    Attributes:
        keywords: the names that its ``forward`` takes, or None if it takes any.
        bags: whether it holds an ``EmbeddingBag``.
    """

    keywords: Collection[str] | None = None
    bags: bool = False


class Bags(NamedTuple):
    """Where the inputs of an ``EmbeddingBag`` with offsets stand among the columns.

    Attributes:
        flat: the columns with one entry a token, such as ids and their weights.
        closed: whether the offsets end with the number of tokens.
    """

    offsets: int
    flat: tuple[int, ...]
    closed: bool


class Inputs(tuple):
    """Columns that remember how the model takes them.

    Bags are held as rows padded with zeros, and their offsets as lengths, so that they can be
    sliced, drawn and hashed like any other rows.
    """

    names: tuple[str, ...] | None = None
    bags: Bags | None = None

    def like(self, columns: Iterable[Any]) -> Inputs:
        inputs = Inputs(columns)
        inputs.names, inputs.bags = self.names, self.bags
        return inputs

    def packed(self, arguments: Sequence[Any]) -> Inputs:
        """Other rows of this form, from what the model would be given."""
        columns = list(arguments)
        if self.bags is not None:
            place, flat, closed = self.bags
            starts, tokens = columns[place], len(columns[flat[0]])
            lengths = starts.diff(append=None if closed else starts.new_tensor([tokens]))
            filled = _filled(lengths, int(lengths.max()) if len(lengths) else 0)
            columns[place] = lengths
            for index in flat:
                values = columns[index]
                columns[index] = values.new_zeros(filled.shape).masked_scatter_(filled, values)
        return self.like(columns)

    def arguments(self) -> list[Any]:
        """The inverse of :meth:`packed`."""
        columns = list(self)
        if self.bags is not None:
            place, flat, closed = self.bags
            lengths = columns[place]
            filled = _filled(lengths, columns[flat[0]].shape[1])
            for index in flat:
                columns[index] = columns[index][filled]
            ends = torch.cat([lengths.new_zeros(1), lengths.cumsum(0, dtype=lengths.dtype)])
            columns[place] = ends if closed else ends[:-1]
        return columns


def names_of(inputs: Any) -> tuple[str, ...] | None:
    """By type, since in older versions of torch every tensor has ``names`` too."""
    return inputs.names if isinstance(inputs, Inputs) else None


def _filled(lengths: Tensor, width: int) -> Tensor:
    return torch.arange(width, device=lengths.device) < lengths[:, None]


def split_targets(item: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The inputs and the targets of a dict batch."""
    key = next((key for key in TARGET_KEYS if key in item), None)
    if key is None:
        raise TypeError(
            f"a dict batch needs its targets under one of {TARGET_KEYS}, but its keys are "
            f"{list(item)}. Rename the key, or pass unpack=, such as lambda b: (b['x'], b['class'])"
        )
    inputs = {name: value for name, value in item.items() if name not in TARGET_KEYS}
    return inputs, _stacked(item[key])


def named(item: Mapping[str, Any], signature: Signature) -> Inputs:
    """The entries that are meant for the model. Text and row numbers are not."""
    keys = [key for key, value in item.items() if _is_numeric(value)]
    taken = [key for key in keys if key in (signature.keywords or ())]
    names = sorted(taken or (key for key in keys if key not in _INDEX_KEYS))
    if not names:
        raise TypeError(
            f"a dict batch holds no numeric inputs among {list(item)}. Tokenise or encode them in "
            "the dataset, the collate function or unpack="
        )
    inputs = Inputs(_stacked(item[name]) for name in names)
    inputs.names = tuple(names)
    return inputs


def _is_numeric(value: Any) -> bool:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return isinstance(value, int | float) or hasattr(value, "shape") and not _is_text(value)


def _is_text(array: Any) -> bool:
    return getattr(getattr(array, "dtype", None), "kind", "f") in "OSU"


def _stacked(value: Any) -> Any:
    """The default collate turns each row's list of T numbers into T tensors of all the rows."""
    listed = isinstance(value, list) and value and isinstance(value[0], Tensor)
    return torch.stack(value, 1) if listed else value


def with_bags(columns: tuple[Any, ...], rows: int, signature: Signature) -> tuple[Any, ...]:
    """The same columns, packed if they hold the flat ids and the offsets of bags."""
    vectors = [i for i, c in enumerate(columns) if isinstance(c, Tensor) and c.ndim == 1]
    if not signature.bags and all(len(columns[i]) == rows for i in vectors):
        return columns
    form = (columns if isinstance(columns, Inputs) else Inputs()).like(())
    whole = [i for i in vectors if not columns[i].is_floating_point()]
    candidates = [i for i in whole if "offset" in form.names[i]] if form.names else whole[1:]
    for place in candidates:
        starts, ids = columns[place], [i for i in whole if i != place]
        ascends = len(starts) > 0 and starts[0] == 0 and (starts.diff() >= 0).all()
        if ids and ascends and len(starts) - rows in (0, 1) and starts[-1] <= len(columns[ids[0]]):
            flat = (i for i in vectors if i != place and len(columns[i]) == len(columns[ids[0]]))
            form.bags = Bags(place, tuple(flat), len(starts) > rows)
            return form.packed(columns)
    return columns


def unpadded_inputs(inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """Moves padding to the end of each row and makes it zero, which checksums ignore."""
    mask = dict(zip(names_of(inputs) or (), inputs, strict=False)).get("attention_mask")
    if mask is None or mask.ndim != 2:
        return inputs
    return tuple(_kept(c, mask != 0) if c.shape[:2] == mask.shape else c for c in inputs)


def unpadded_labels(targets: Tensor) -> Tensor:
    if targets.ndim != 2 or targets.dtype not in (torch.int32, torch.int64):
        return targets
    return _kept(targets, targets != _IGNORED_LABEL)


def _kept(column: Tensor, mask: Tensor) -> Tensor:
    """Without indexing by the mask, which would wait for a device."""
    mask, order = mask.to(column.device).to(torch.uint8).sort(dim=1, descending=True, stable=True)
    rest = (..., *[None] * (column.ndim - 2))
    return column.take_along_dim(order[rest], 1).masked_fill(mask[rest] == 0, 0)
