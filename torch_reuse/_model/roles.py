"""What each parameter does in a forward: whether it is a bias, and whether its gradient is lost."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from torch_reuse._model.call import ModelCall, fitted_output
from torch_reuse._model.modules import parameter_names
from torch_reuse._model.tape import CASTS, RESHAPES, function_name

# Functions with a bias, and its place among their arguments.
_BIAS_PLACES = {
    **dict.fromkeys(("addmm", "addmv", "addbmm", "baddbmm"), 0),
    **dict.fromkeys(("linear", "conv1d", "conv2d", "conv3d"), 2),
    **dict.fromkeys(("conv_transpose1d", "conv_transpose2d", "conv_transpose3d"), 2),
    **dict.fromkeys(("bilinear", "layer_norm", "group_norm"), 3),
    **dict.fromkeys(("batch_norm", "instance_norm"), 4),
}
_SUMS = frozenset({"add", "radd", "iadd", "add_", "sub", "rsub", "isub", "sub_"})
# Whole layers in one call. torch's names for their biases can be trusted.
_LAYERS = ("lstm", "gru", "rnn_", "multi_head_attention", "scaled_dot_product_attention")
# These read only the shape or the dtype of any tensor but the first.
_AS_FIRST = CASTS | RESHAPES | {"expand_as"}
_DETACHES = frozenset({"detach", "detach_", "data"})
_TO_PYTHON = frozenset({"item", "tolist", "float", "int"})
_INPUTS = ""  # stands among the parameters' names for the batch


class Roles(TorchFunctionMode):
    """Follows the values of the trained parameters through one forward.

    A role is what is done where a parameter, or a function of parameters alone, meets the rows.
    """

    def __init__(self, call: ModelCall, trained: Sequence[Tensor], inputs: Any) -> None:
        super().__init__()
        self._trained = dict(zip(parameter_names(call.model, trained), trained, strict=True))
        self._origins = WeakIdKeyDictionary({p: {name} for name, p in self._trained.items()})
        self._added: dict[str, set[bool]] = defaultdict(set)  # whether it is, in each of its uses
        self._matter: set[str] = set()
        self._wants_gradients = True
        arguments = call.arguments(inputs)
        self._origins.update({x: {_INPUTS} for x in _tensors(arguments)})
        with torch.enable_grad(), self:
            returned = call.run(arguments)
        self._matter |= self._origins.get(fitted_output(returned), set())

    def matters(self, name: str) -> bool:
        """Whether the output depends on it, other than through ``no_grad()`` or ``detach()``."""
        return name in self._matter

    def is_bias(self, name: str) -> bool:
        """A vector that is only ever added. The name decides what the forward does not show."""
        named = "bias" in name.rsplit(".", 1)[-1].split("_")
        if not self._added[name]:
            return named
        return all(self._added[name]) and (named or self._trained[name].squeeze().ndim <= 1)

    @torch.compiler.disable
    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **kwargs or {}), function_name(function)
        # An autograd.Function turns off gradients of both modes. A user's no_grad() leaves one on.
        if torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled():
            self._wants_gradients = torch.is_grad_enabled()
        read = _tensors(args[:1] if name in _AS_FIRST else (args, kwargs))
        read = [] if name.startswith("new_") or name.endswith("_like") else read
        origins = set().union(*(self._origins.get(x, ()) for x in read))
        if not self._wants_gradients or name in _DETACHES:
            origins &= {_INPUTS}
        written = _tensors(args[0] if name == "setitem" else result)
        if not written and name in _TO_PYTHON and _INPUTS not in origins:  # or it may be a log
            self._matter |= origins
        if written and _INPUTS in origins and not name.startswith(_LAYERS):
            self._note_uses(name, args, kwargs or {}, read)
        self._origins.update(dict.fromkeys(written, origins) if origins else {})
        return result

    def _note_uses(self, function: str, args: Any, kwargs: Any, read: list[Tensor]) -> None:
        bias = kwargs.get("bias", dict(enumerate(args)).get(_BIAS_PLACES.get(function, -1)))
        for tensor in read:
            if _INPUTS not in (origins := self._origins.get(tensor, ())):
                for name in origins:
                    self._added[name].add(function in _SUMS or tensor is bias)


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
