"""Recognises a model that is a frozen function, one trained affine map, and an untrained tail."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_reuse._data.columns import Column, Features, as_column
from torch_reuse._data.matrices import CSR
from torch_reuse._data.precision import callers_precision
from torch_reuse._model.affine import Affine, NotAHead, find_affines, one_hot
from torch_reuse._model.call import ModelCall, fitted_output, input_rows
from torch_reuse._model.hooks import changes_gradient, has_foreign_hooks, hook_name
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
        self.biases = [bias] if bias is not None and self.has_bias else []
        self.parameters = [weight, *self.biases]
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

    def arranged(self, z: Tensor) -> Tensor:
        """The map's outputs, in the order in which the loss takes them."""
        return z

    def features(self, inputs: Any) -> Column:
        return inputs.values if isinstance(inputs, Features) else self.extract(inputs)


class Trace(NamedTuple):
    """One forward, taken apart."""

    affines: list[Affine]
    tail: Tail
    arguments: Any
    hooks: list[tuple[Any, Tensor]]
    layer: nn.Module | None = None


def trace(call: ModelCall, trained: dict[str, Tensor], inputs: Any) -> Trace:
    tape, arguments = Tape(), call.arguments(inputs)
    watched: dict[str, Tensor] = {name: tape.watch(p) for name, p in trained.items()}
    with callers_precision():
        output = fitted_output(call.run(arguments, watched))
    if tape.escapes or not isinstance(output, Watched):
        raise NotAHead(f"trained values go through {(tape.escapes or ['compiled code'])[0]}")
    if tape.overwritten:
        raise NotAHead("features are changed in place after a trained map has read them")
    affines, steps = find_affines(tape, list(trained.values()), output.slot)
    return Trace(affines, Tail(tape, affines, steps, output.slot), arguments, tape.hooks)


def first_trace(call: ModelCall, trained: Sequence[Tensor], inputs: Any) -> Trace:
    """One with gradients, which show whether the maps are all that is trained."""
    weights, calls = set(map(id, trained)), []
    with ExitStack() as hooks, torch.enable_grad():
        for module in call.model.modules():
            if type(module) is nn.Linear and id(module.weight) in weights:
                hooks.enter_context(
                    module.register_forward_pre_hook(lambda *seen: calls.append(seen))
                )
        found = trace(call, _by_name(call, trained), inputs)
    heads = [head_of(affine, trained) for affine in found.affines]
    others = [*found.tail.constants(), *(affine.features for affine in found.affines)]
    others += [a.bias for a, head in zip(found.affines, heads, strict=True) if not head.has_bias]
    used = sorted(id(parameter) for head in heads for parameter in head.parameters)
    if len(set(used)) < len(used):
        raise NotAHead("a trained parameter is used again in another linear map")
    if used != sorted(map(id, trained)) or reached(others, trained):
        raise NotAHead("trained parameters are used outside the last linear map")
    for hook, tensor in found.hooks:
        if changes_gradient(hook, tensor):
            raise NotAHead(f"a hook changes a gradient ({hook_name(hook)})")
    fed = len(calls) == len(heads) == 1 and any(x is found.affines[0].features for x in calls[0][1])
    return found._replace(layer=calls[0][0] if fed else None)


def _by_name(call: ModelCall, trained: Sequence[Tensor]) -> dict[str, Tensor]:
    return dict(zip(parameter_names(call.model, trained), trained, strict=True))


def head_of(affine: Affine, trained: Sequence[Tensor]) -> Head:
    head = Head(affine.weight, affine.bias, trained, len(affine.matrix))
    head.transposed = _is_transposed(affine.matrix, affine.weight)
    return head


class TracedHead(Head):
    """A head that was found on a tape. Its features come from running the model.

    ``tokens`` says that rows are sequences, should those of ``inputs`` have only one token each.

    Attributes:
        replay: the tail, even if it only reshapes.
        sample: the features of the rows that it was found with.
    """

    bare = _looks_up = False

    def __init__(
        self, call: ModelCall, trained: Sequence[Tensor], inputs: Any, found: Trace, tokens: bool
    ) -> None:
        self._call, self._trained = call, _by_name(call, trained)
        self.replay, self.layer = found.tail, found.layer
        self.tail = self.replay if self.replay.computations else None
        self.tokens = tokens or self.replay.rows != input_rows(inputs)
        self._fixed_biases = [head_of(affine, trained).fixed_bias for affine in found.affines]
        self._adopt(found, trained)
        x = self._features(found)
        direct = _is_only_argument(x, found.arguments, self.width if self.tokens else None)
        self.bare = direct and not _branches_on_input(call, inputs)
        self.sample: Any = self._by_row(x, input_rows(inputs))

    def _adopt(self, found: Trace, trained: Sequence[Tensor]) -> None:
        (affine,) = found.affines
        Head.__init__(self, affine.weight, affine.bias, trained, len(affine.matrix))
        self.transposed, x = _is_transposed(affine.matrix, affine.weight), affine.features
        self._looks_up = isinstance(x, Tensor) and not x.is_floating_point()

    def _features(self, found: Trace) -> Column:
        return found.affines[0].features

    def _by_row(self, features: Any, rows: int) -> Column:
        if isinstance(features, CSR) or features.layout != torch.strided:
            return as_column(features)
        columns = () if self._looks_up else (self.width,)
        return features.detach().reshape(rows, *[-1] * self.tokens, *columns)

    def retrace(self, inputs: Any) -> Column:
        with torch.no_grad():
            found = trace(self._call, self._trained, inputs)
        one_each = self.tokens or found.tail.rows == input_rows(inputs)
        same_maps = len(found.affines) == len(self._fixed_biases) and all(
            map(_same_bias, found.affines, self._fixed_biases)
        )
        if not (one_each and same_maps and found.tail.same_as(self.replay)):
            raise NotAHead("what follows the last linear map depends on the inputs")
        return self._by_row(self._features(found), input_rows(inputs))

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


def _same_bias(affine: Affine, fixed: Tensor | None) -> bool:
    return fixed is None or affine.bias.data_ptr() == fixed.data_ptr() or affine.bias.equal(fixed)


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
