"""Sequences whose tokens each have a target: every token is then a row of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, input_columns, map_columns, row_count, take
from torch_reuse._losses.autograd import Link
from torch_reuse._losses.loss import Loss
from torch_reuse._model.affine import NotAHead
from torch_reuse._model.call import ModelCall, input_rows
from torch_reuse._model.criteria import as_loss, takes_classes_first
from torch_reuse._model.modules import parameter_names
from torch_reuse._model.tail import leading_dimensions
from torch_reuse._switches import no_warnings

_FAILURES = (RuntimeError, ValueError, TypeError, LookupError)


@dataclass(frozen=True)
class Tokens:
    """``shape`` is that of one token's target. Tokens with the label ``ignored`` are padding."""

    shape: tuple[int, ...]
    ignored: int | None = None

    def labels(self, batch: Batch) -> Batch:
        """Targets, weights and offsets by token. A sequence's weight or offset goes to each."""
        targets = batch.targets.reshape(-1, *self.shape)

        def spread(part: Tensor | None) -> Tensor | None:
            if part is None:
                return None
            if part.ndim > 1 and part.shape[:2] == batch.targets.shape[:2]:
                return part.reshape(len(targets), -1)
            return part.repeat_interleave(len(targets) // len(part), 0)

        return Batch(None, targets, spread(batch.weight), spread(batch.offset))

    def rows(self, batch: Batch, inputs: Any, padding: bool) -> Batch:
        """The tokens, given their inputs; with ``padding``, also those that do not count."""
        rows = self.labels(batch)._replace(inputs=inputs)
        if row_count(rows) != input_rows(inputs):
            raise ValueError(
                f"a batch has {input_rows(inputs)} tokens, but targets of shape "
                f"{tuple(batch.targets.shape)}. Pad the inputs and the labels to the same length, "
                "the labels with -100"
            )
        counts = None if padding else self.counts(rows)
        return rows if counts is None else take(rows, counts.nonzero()[:, 0])

    def counts(self, rows: Batch) -> Tensor | None:
        """Which tokens are not padding, if any can be."""
        labelled = self.ignored is not None and rows.targets.numel() == row_count(rows)
        return rows.targets.reshape(-1) != self.ignored if labelled else None


def each_token(inputs: Any) -> Any:
    """The same inputs, as sequences of one token."""
    return map_columns(lambda column: column.flatten(0, 1)[:, None], Batch(inputs, None)).inputs


def is_tokenwise(call: ModelCall, trained: Sequence[Tensor], rows: Batch) -> bool:
    """Whether a model treats each token alone, wherever it stands."""
    shape = rows.targets.shape[:2]
    if shape[1] < 2 or any(column.shape[:2] != shape for column in input_columns(rows)):
        return False
    # Moved at random, since parameters that start at zero would hide what they mix.
    generator = torch.Generator().manual_seed(0)
    moved = [
        p + torch.randn(p.shape, generator=generator, device="cpu").to(p) / 10 for p in trained
    ]
    values = dict(zip(parameter_names(call.model, trained), moved, strict=True))
    try:
        together, alone = (
            call(x, values).flatten() for x in (rows.inputs, each_token(rows.inputs))
        )
        return bool((together - alone).abs().max() <= 1e-5 * together.abs().max())
    except _FAILURES:
        return False


def token_loss(
    criterion: Any,
    z: Tensor,
    tail: Link | None,
    whole: Tensor,
    targets: Tensor,
    shape: Sequence[int],
) -> tuple[Loss, Tokens]:
    """The loss of a token, if the criterion of the sequences is the mean or the sum of one.

    ``tail`` makes the model's output of ``z``, which has a row a token. ``whole`` is that output as
    the model gives it, and ``shape`` would be its shape for a sequence of one token.
    """
    count = leading_dimensions(targets.shape, len(z))
    if count is None and targets.numel() % len(z):
        raise NotAHead("the outputs of a row's tokens share one target")
    each = (targets.numel() // len(z),) if count is None else tuple(targets.shape[count:])
    y, ones = targets.reshape(-1, *each), [1] * ((count or 1) - 1)
    flat = tail and (lambda z: tail(z).reshape(len(z), -1))

    def of_short_sequences(output: Tensor, y: Tensor) -> Tensor:
        return criterion(output.reshape(-1, *shape), y.reshape(-1, *ones, *each))

    for form in (criterion, of_short_sequences):
        try:
            loss = as_loss(form, z, y, flat)
            if takes_classes_first(criterion) or _is_whole(
                criterion, whole, targets, loss, z, each
            ):
                return loss, Tokens(each, loss.ignore_index)
        except _FAILURES:
            continue
    raise NotAHead("the criterion is not a mean or a sum over tokens")


def _is_whole(
    criterion: Any, whole: Tensor, targets: Tensor, loss: Loss, z: Tensor, each: Sequence[int]
) -> bool:
    """Whether the criterion gives the tokens' loss for sequences, or takes no sequences at all."""
    variants = [targets.reshape(whole.shape) if targets.numel() == whole.numel() else targets]
    if loss.ignore_index is not None and targets.numel() == len(z):
        # With unequal lengths, a mean of the sequences' means would show.
        variants.append(targets.clamp(0, z.shape[1] - 1))
        variants[1][0, 1:] = loss.ignore_index
    for y in variants:
        try:
            with no_warnings:
                expected = criterion(whole, y)
        except _FAILURES:
            continue
        y = loss.encode(y.reshape(-1, *each))
        found = loss.total(z, y, None) / (loss.mass(y, None) if loss.averages else 1)
        if not torch.isclose(found, expected.to(found), rtol=1e-4, equal_nan=True):
            return False
    return True
