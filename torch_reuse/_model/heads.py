"""Several trained affine maps, each of its own frozen features, such as a probe on every layer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.columns import Column
from torch_reuse._model.affine import NotAHead
from torch_reuse._model.head import Head, Trace, TracedHead, head_of


class SeveralHeads(TracedHead):
    """Their features lie side by side in one row, and so do their outputs.

    Attributes:
        parts: the heads, in the order of the forward.
        spans: the columns of each. Heads that read the same tensor share theirs.
        parameters: all the weights, then all the trained biases.
        order: where the tail only joins the heads' outputs, which of them comes at each place.
    """

    order: Tensor | None = None

    def _adopt(self, found: Trace, trained: Sequence[Tensor]) -> None:
        self.parts: list[Head] = [head_of(affine, trained) for affine in found.affines]
        self.spans = _side_by_side(found)[1]
        self.outputs = sum(part.outputs for part in self.parts)
        self.width = max(span.stop for span in self.spans)
        self.has_bias, self.fixed_bias = all(part.has_bias for part in self.parts), None
        self.biases = [bias for part in self.parts for bias in part.biases]
        self.parameters = [part.parameters[0] for part in self.parts] + self.biases
        if (order := self.replay.as_order(self.parameters[0])) is not None:
            self.order, self.tail = order, None

    def _features(self, found: Trace) -> Column:
        tensors, spans = _side_by_side(found)
        if spans != self.spans:
            raise NotAHead("the heads share their features for some inputs only")
        return torch.cat(tensors, 1)

    def arranged(self, z: Tensor) -> Tensor:
        return z if self.order is None else z.index_select(1, self.order)


def _side_by_side(found: Trace) -> tuple[list[Tensor], list[slice]]:
    """The distinct features, with a row for each row or token, and the columns of each head."""
    tensors: list[Tensor] = []
    known: dict[Any, slice] = {}
    spans = []
    for affine in found.affines:
        x, width = affine.features, affine.matrix.shape[1]
        if not (isinstance(x, Tensor) and x.layout == torch.strided and x.is_floating_point()):
            raise NotAHead("one of several trained maps reads a table or sparse rows")
        if x.numel() != found.tail.rows * width:
            raise NotAHead("some of the trained maps read tokens, and others whole rows")
        if (place := (x.data_ptr(), x.shape, x.stride())) not in known:
            start = sum(tensor.shape[1] for tensor in tensors)
            known[place] = slice(start, start + width)
            tensors.append(x.detach().reshape(-1, width))
        spans.append(known[place])
    return tensors, spans
