"""Takes a final sigmoid or softmax off a network, and gives it to the loss.

The solver's curvature is the loss's alone. After a log-softmax, ``NLLLoss`` would have none.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_reuse._model.call import ModelCall

_LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "sigmoid": torch.sigmoid,
    "softmax": partial(torch.softmax, dim=-1),
    "log_softmax": partial(torch.log_softmax, dim=-1),
}


class _LastLink(TorchFunctionMode):
    name, argument, result = "", None, None

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        if args and getattr(function, "__name__", "") in _LINKS:
            self.name, self.argument, self.result = function.__name__, args[0], result
        return result


def before_link(call: ModelCall, inputs: Any, parameters: Any = None) -> tuple[Tensor, str]:
    """The argument of the link that gave the model's output, and its name; or the output and ""."""
    with _LastLink() as last:
        output = call(inputs, parameters)
    result: Any = last.result
    linked = result is not None and (output is result or output._base is result)
    if not linked or result._version or result.numel() != output.numel():
        return output, ""
    return last.argument.reshape(output.shape), last.name


def _ends_in_link(output: Tensor) -> bool:
    node = output.grad_fn
    while node is not None and node.name().startswith(("View", "Squeeze", "Unsqueeze", "Select")):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(("Sigmoid", "Softmax", "LogSoftmax"))


def split_link(call: ModelCall, inputs: Any, output: Tensor) -> tuple[Any, Any]:
    """The model up to its last link, and that link; or the whole model, and None."""
    if not _ends_in_link(output):
        return call, None
    z, name = before_link(call, inputs)
    link = _LINKS.get(name)
    if link is None or (z.ndim < 2 and name != "sigmoid") or not torch.allclose(link(z), output):
        return call, None

    def predict(inputs: Any, parameters: Any = None) -> Tensor:
        z, found = before_link(call, inputs, parameters)
        if found != name:
            raise RuntimeError(
                f"the model ended in {name} for one batch but not for another. Make its forward() "
                "do the same for every batch"
            )
        return z

    return predict, link
