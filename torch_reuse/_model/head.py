"""Recognises a model that is a frozen function, one trained affine map, and an untrained tail."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_reuse._data.columns import Column, Features, as_column
from torch_reuse._data.matrices import CSR
from torch_reuse._data.precision import callers_precision
from torch_reuse._model.affine import Affine, NotAHead, find_affine, one_hot
from torch_reuse._model.call import ModelCall, fitted_output, input_rows
from torch_reuse._model.hooks import has_foreign_hooks
from torch_reuse._model.modules import parameter_names, reached
from torch_reuse._model.tail import Tail
from torch_reuse._model.tape import Tape, Watched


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
    """A trained affine map of the model's own input.

    Attributes:
        parameters: the weight, then the bias if it is trained.
        transposed: whether the weight is stored as (width, outputs).
        bare: whether the features are the inputs, so that the model need not run.
        tokens: whether each row of a batch holds several rows of features.
        tail: the model's output as a function of the map's, unless it is the same.
        layer: a module whose input is the features, if there is one.
    """

    bare, tokens, transposed = True, False, False
    tail: Tail | None = None
    layer: nn.Module | None = None

    def __init__(
        self, weight: Tensor, bias: Tensor | None, trained: Sequence[Tensor], outputs: int
    ) -> None:
        self.outputs, self.width = outputs, weight.numel() // outputs
        self.has_bias = any(parameter is bias for parameter in trained)
        self.parameters = [weight, bias] if bias is not None and self.has_bias else [weight]
        self.fixed_bias = None if bias is None or self.has_bias else bias.detach().reshape(-1)

    def extract(self, inputs: Any) -> Column:
        """The features, with one entry for each row of the batch."""
        x = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        if isinstance(x, tuple):
            raise ValueError(
                f"the model takes {self.width} features a row, but a batch's inputs are several "
                f"tensors, {list(getattr(x, 'names', None) or range(len(x)))}. To pick or join "
                "them, pass unpack="
            )
        shape = tuple(x.shape)
        if self.tokens and shape[2:][-1:] == (self.width,):
            return x.flatten(1, -2)
        if self.tokens or torch.Size(shape[1:]).numel() != self.width:
            raise ValueError(
                f"the model takes {self.width} features a row, but a batch's inputs have shape "
                f"{shape}"
            )
        return x

    def features(self, inputs: Any) -> Column:
        return inputs.values if isinstance(inputs, Features) else self.extract(inputs)


class Trace(NamedTuple):
    """One forward, taken apart."""

    affine: Affine
    weight: Tensor
    tail: Tail
    arguments: Any


def trace(call: ModelCall, trained: dict[str, Tensor], inputs: Any) -> Trace:
    tape, arguments = Tape(), call.arguments(inputs)
    watched: dict[str, Tensor] = {name: tape.watch(p) for name, p in trained.items()}
    with callers_precision():
        output = fitted_output(call.run(arguments, watched))
    if tape.escapes or not isinstance(output, Watched):
        raise NotAHead(f"trained values go through {(tape.escapes or ['compiled code'])[0]}")
    affine, weight, steps = find_affine(tape, list(trained.values()), output.slot)
    return Trace(affine, weight, Tail(tape, affine, steps, output.slot), arguments)


class TracedHead(Head):
    """A head that was found on a tape. Its features come from running the model.

    ``tokens`` says that rows are sequences, should those of ``inputs`` have only one token each.

    Attributes:
        replay: the tail, even if it only reshapes.
        sample: the features of the rows that it was found with.
    """

    def __init__(
        self, call: ModelCall, trained: Sequence[Tensor], inputs: Any, tokens: bool
    ) -> None:
        self._call = call
        self._trained = dict(zip(parameter_names(call.model, trained), trained, strict=True))
        with torch.enable_grad():
            affine, weight, self.replay, arguments, self.layer = self._first_trace(inputs)
        super().__init__(weight, affine.bias, trained, len(affine.matrix))
        others = [affine.features, None if self.has_bias else affine.bias, *self.replay.constants()]
        if len(self.parameters) != len(trained) or reached(others, trained):
            raise NotAHead("trained parameters are used outside the last linear map")
        self.transposed = _is_transposed(affine.matrix, weight)
        self.tail = self.replay if self.replay.computations else None
        self.tokens = tokens or self.replay.rows != input_rows(inputs)
        x = affine.features
        self._looks_up = isinstance(x, Tensor) and not x.is_floating_point()
        direct = _is_only_argument(x, arguments, self.width if self.tokens else None)
        self.bare = direct and not _branches_on_input(call, inputs)
        self.sample: Any = self._by_row(x, input_rows(inputs))

    def _first_trace(self, inputs: Any) -> tuple[Affine, Tensor, Tail, Any, nn.Module | None]:
        trained, calls = {id(p) for p in self._trained.values()}, []
        handles = [
            module.register_forward_pre_hook(lambda module, given: calls.append((module, given)))
            for module in self._call.model.modules()
            if type(module) is nn.Linear and id(module.weight) in trained
        ]
        try:
            found = trace(self._call, self._trained, inputs)
        finally:
            for handle in handles:
                handle.remove()
        fed = len(calls) == 1 and any(x is found.affine.features for x in calls[0][1])
        return *found, calls[0][0] if fed else None

    def _by_row(self, features: Any, rows: int) -> Column:
        if isinstance(features, CSR) or features.layout != torch.strided:
            return as_column(features)
        columns = () if self._looks_up else (self.width,)
        return features.detach().reshape(rows, *[-1] * self.tokens, *columns)

    def retrace(self, inputs: Any) -> Column:
        with torch.no_grad():
            affine, _, tail, _ = trace(self._call, self._trained, inputs)
        one_each = self.tokens or tail.rows == input_rows(inputs)
        bias, fixed = affine.bias, self.fixed_bias
        same_bias = fixed is None or bias.data_ptr() == fixed.data_ptr() or bias.equal(fixed)
        if not (one_each and same_bias and tail.same_as(self.replay)):
            raise NotAHead("what follows the last linear map depends on the inputs")
        return self._by_row(affine.features, input_rows(inputs))

    def extract(self, inputs: Any) -> Column:
        if self.bare:
            return super().extract(inputs)
        try:
            return self.retrace(inputs)
        except NotAHead as reason:
            raise RuntimeError(
                f"the model was a linear head for one batch, but for another {reason}. Make its "
                "forward() do the same for every batch"
            ) from None

    def features(self, inputs: Any) -> Column:
        ids = super().features(inputs)
        if not self._looks_up:
            return ids
        assert isinstance(ids, Tensor)
        rows = (ids >= 0).nonzero()[:, 0]
        ones = self.parameters[0].new_ones(len(rows))
        return one_hot(ids[rows], rows, ones, (len(ids), self.width))


def _is_transposed(matrix: Tensor, weight: Tensor) -> bool:
    """Whether the weight's values, in their own order, run through ``matrix`` column by column."""
    if weight.is_contiguous():
        straight, across = matrix.is_contiguous(), matrix.T.is_contiguous()
    else:
        straight, across = (m.stride() == weight.stride() for m in (matrix, matrix.T))
    if not (straight or across):
        raise NotAHead("the weight's values are rearranged")
    return not straight


def _is_only_argument(features: Any, arguments: Any, token_width: int | None) -> bool:
    args, kwargs = arguments
    given: list[Any] = [*args, *kwargs.values()]
    x = given[0]
    if len(given) > 1 or not isinstance(x, Tensor) or not isinstance(features, Tensor):
        return False
    if token_width is not None and x.shape[2:][-1:] != (token_width,):
        return False
    in_order = features is x or (
        features._base is x and features.is_contiguous() and x.is_contiguous()
    )
    return in_order and features.numel() == x.numel() and not x._version and x.is_floating_point()


def _branches_on_input(call: ModelCall, inputs: Any) -> bool:
    """Whether other rows might reach the map changed, although these did not."""
    tape, (args, kwargs) = Tape(), call.arguments(inputs)
    if any(x.layout != torch.strided for x in (*args, *kwargs.values())):
        return False
    call.run((tuple(map(tape.watch, args)), {key: tape.watch(x) for key, x in kwargs.items()}))
    return bool(tape.escapes)
