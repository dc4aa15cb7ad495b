"""How a user's model takes a batch's inputs, and which of its outputs is fitted."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_reuse._data.batch import as_input
from torch_reuse._data.inputs import Inputs, Signature, names_of
from torch_reuse._data.precision import align_cudnn_switch

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
Style = Literal["positional", "keywords", "dict"]

_OUTPUT_KEYS = ("logits", "out")
# Words in one of torch's errors, and what helps.
_REMEDIES = {
    "use_reentrant": "Call checkpoint() with use_reentrant=False",
    "nference": "Make the model outside torch.inference_mode(), and use no_grad() within it",
    "inplace operation": "Set inplace=False in its layers, and write x = x + y for x += y",
    "not implemented": "Freeze the parameters that come before that function",
}


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turns torch's complaint about a model into an error that says what to do."""
    try:
        yield
    except torch.cuda.OutOfMemoryError:
        raise
    except RuntimeError as error:
        found = (remedy for words, remedy in _REMEDIES.items() if words in str(error))
        remedy = next(found, "Check that criterion(model(x), y).backward() works on a batch")
        raise ValueError(f"the model could not be {action}. {remedy}. It said: {error}") from error


def forward_parameters(model: nn.Module) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(type(model).forward).parameters.values())[1:]
    except (AttributeError, TypeError, ValueError):  # a scripted module
        return []


def signature_of(model: nn.Module) -> Signature:
    parameters = forward_parameters(model)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    bags = any(isinstance(module, nn.EmbeddingBag) for module in model.modules())
    return Signature(None if takes_any else {p.name for p in parameters}, bags)


def output_entries(output: Any) -> dict[Any, Tensor]:
    """The tensors in a dict, a tuple or a record of outputs."""
    if isinstance(output, tuple | list):
        output = output._asdict() if hasattr(output, "_asdict") else dict(enumerate(output))
    entries = output if isinstance(output, Mapping) else getattr(output, "__dict__", {})
    return {key: value for key, value in entries.items() if isinstance(value, Tensor)}


def output_key(output: Any) -> Any:
    entries = output_entries(output)
    keys = [key for key in _OUTPUT_KEYS if key in entries][:1]
    keys = keys or [key for key, value in entries.items() if value.ndim]  # a scalar is a loss
    if len(keys) != 1:
        raise TypeError(
            f"the model returns a {type(output).__name__} with tensors under {list(entries)}, so "
            "it is not clear which to fit. Return one tensor, or a dict that has it under 'logits'"
        )
    return keys[0]


def fitted_output(output: Any) -> Tensor:
    return output if isinstance(output, Tensor) else output_entries(output)[output_key(output)]


class Outputs(dict):
    """Stands for the model's dict or record, for a criterion that picks the output itself."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def casts_in_forward(model: nn.Module) -> bool:
    """Whether Accelerate has put autocast around the model's ``forward``."""
    return "_original_forward" in vars(model)


@contextmanager
def _own_forward(model: nn.Module) -> Iterator[None]:
    """Like the caller's autocast, Accelerate's must not reach the optimizer's arithmetic."""
    if not casts_in_forward(model):
        yield
        return
    attributes = vars(model)
    wrapped, attributes["forward"] = attributes["forward"], attributes["_original_forward"]
    try:
        yield
    finally:
        attributes["forward"] = wrapped


class ModelCall:
    """Calls a model on the inputs of a batch.

    Attributes:
        dtype: what floating-point inputs are cast to. None leaves them as they are.
        style: how named inputs are passed.
        sets_cudnn_flags: whether the model is known to call ``torch.backends.cudnn.flags``.
    """

    sets_cudnn_flags = False

    def __init__(
        self, model: nn.Module, dtype: torch.dtype | None, style: Style = "positional"
    ) -> None:
        self.model, self.dtype, self.style = model, dtype, style

    @staticmethod
    def find(model: nn.Module, inputs: Any, dtype: torch.dtype) -> tuple[ModelCall, Any]:
        """The first way of calling that the model accepts, and what it returned."""
        names, styles = names_of(inputs), _styles(model, inputs)
        failures = []
        for call in (ModelCall(model, cast, style) for style in styles for cast in (dtype, None)):
            try:
                return call, call._first_run(inputs)
            except (RuntimeError, TypeError, LookupError, AttributeError) as error:
                failures.append(error)
        if names is None:
            with explained("called on the loader's inputs"):
                raise failures[0]
        raise TypeError(
            f"the model could not be called on a batch's {list(names)}: {failures[0]}. Name the "
            "keys like the arguments of forward(), or pass unpack= to return (inputs, targets)"
        ) from failures[0]

    def _first_run(self, inputs: Any) -> Any:
        try:
            return self.run(self.arguments(inputs))
        except RuntimeError as error:
            if "allow_tf32" not in str(error):
                raise
        self.sets_cudnn_flags = True
        return self.run(self.arguments(inputs))

    def _cast(self, given: Any) -> Tensor:
        return as_input(given, self.dtype or given.dtype)

    def arguments(self, inputs: Any) -> Arguments:
        columns = inputs if isinstance(inputs, tuple) else (inputs,)
        cast = tuple(map(self._cast, inputs.arguments() if isinstance(inputs, Inputs) else columns))
        if self.style == "positional":
            return cast, {}
        entries = dict(zip(inputs.names, cast, strict=True))
        return ((), entries) if self.style == "keywords" else ((entries,), {})

    def run(self, arguments: Arguments, parameters: dict[str, Tensor] | None = None) -> Any:
        """What the model returns, with ``parameters`` in place of its own."""
        if self.sets_cudnn_flags:
            align_cudnn_switch()
        with _own_forward(self.model):
            if parameters is None:
                return self.model(*arguments[0], **arguments[1])
            return torch.func.functional_call(self.model, parameters, *arguments)

    def __call__(self, inputs: Any, parameters: dict[str, Tensor] | None = None) -> Tensor:
        output = fitted_output(self.run(self.arguments(inputs), parameters))
        return with_rows(output, input_rows(inputs))


def input_rows(inputs: Any) -> int:
    return len(inputs[0] if isinstance(inputs, tuple) else inputs)


def with_rows(output: Tensor, rows: int) -> Tensor:
    """Undoes a ``squeeze()`` of a batch of one row."""
    return output[None] if rows == 1 and output.shape[:1] != (1,) else output


def _styles(model: nn.Module, inputs: Any) -> list[Style]:
    names, keywords = names_of(inputs), signature_of(model).keywords
    if names is None:
        return ["positional"]
    possible: dict[Style, bool] = {
        "keywords": keywords is None or set(names) <= set(keywords),
        "positional": len(names) == 1,
        "dict": True,
    }
    return [style for style, fits in possible.items() if fits]
