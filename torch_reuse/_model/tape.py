"""Records what is done with a few tensors, and with all that is computed from them.

Everything else, such as a frozen backbone, runs untouched.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.hooks import RemovableHandle

CASTS = frozenset({"to", "type", "type_as", "float", "double", "half", "bfloat16"})
RESHAPES = CASTS | {
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "ravel"),
    *("squeeze", "squeeze_", "unsqueeze", "unsqueeze_", "contiguous", "clone"),
}
# These take values out of torch, where no tape can follow them.
_ESCAPES = frozenset(
    {"item", "tolist", "numpy", "array", "bool", "float", "int", "index", "equal", "allclose"}
    | {"is_nonzero", "setitem", "dlpack", "contains"}
)


@dataclass(frozen=True)
class Slot:
    """The place of a tensor on a tape."""

    index: int


@dataclass(frozen=True)
class Step:
    """One call. Slots stand for the recorded tensors among its arguments."""

    function: Callable[..., Any]
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: tuple[Slot, ...]

    @property
    def leaves(self) -> list[Any]:
        return tree_leaves((self.args, self.kwargs))

    @property
    def reads(self) -> list[Slot]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Slot)]

    @property
    def in_place(self) -> bool:
        arithmetic = self.name in ("iadd", "isub", "imul", "idiv", "itruediv", "ipow")
        return arithmetic or self.name.endswith("_") or bool(self.kwargs.get("inplace"))

    def bound(self, *names: str) -> dict[str, Any]:
        """The arguments by name, given the names of the positional ones."""
        return dict(zip(names, self.args, strict=False)) | self.kwargs


def function_name(function: Any) -> str:
    name = getattr(function, "__name__", "")
    if name == "__get__":  # a property, such as T
        return getattr(function.__self__, "__name__", name)
    return name[2:-2] if name.startswith("__") else name


class Watched(Tensor):
    tape: Tape
    slot: Slot

    @classmethod
    @torch.compiler.disable
    def __torch_function__(
        cls, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        first = next(leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Watched))
        return first.tape.record(function, tuple(args), kwargs or {})


def call_like(like: Tensor, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call on the device and in the precision of ``like``, whatever the arguments ask for."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.to(like.device, like.dtype if leaf.is_floating_point() else leaf.dtype)
        return like.dtype if isinstance(leaf, torch.dtype) and leaf.is_floating_point else leaf

    args, kwargs = tree_map(convert, (args, kwargs))
    result = function(*args, **kwargs)
    if (
        function_name(function) in CASTS
        and isinstance(result, Tensor)
        and result.is_floating_point()
    ):
        return args[0].to(like)
    return result


class Tape:
    """With ``like``, every recorded call is made by :func:`call_like`.

    Attributes:
        escapes: calls after which the steps may no longer be all that happened to the tensors.
        hooks: gradient hooks that were not registered, each with its tensor.
    """

    def __init__(self, like: Tensor | None = None) -> None:
        self.steps: list[Step] = []
        self.escapes: list[str] = []
        self.hooks: list[tuple[Any, Tensor]] = []
        self._values: list[Tensor] = []
        self._like = like
        self._versions: list[tuple[Tensor, int]] = []  # of the other tensors, as they were read

    def __getitem__(self, slot: Slot) -> Tensor:
        return self._values[slot.index]

    def watch(self, tensor: Tensor) -> Watched:
        watched = tensor.as_subclass(Watched)
        watched.tape, watched.slot = self, Slot(len(self._values))
        self._values.append(tensor)
        return watched

    def plain(self, value: Any) -> Any:
        return self[value.slot] if isinstance(value, Watched) else value

    def record(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name, first = function_name(function), len(self._values)
        plain_args, plain_kwargs = tree_map(self.plain, (args, kwargs))
        if name == "register_hook":  # no backward follows
            self.hooks.append((kwargs.get("hook", args[-1]), plain_args[0]))
            return RemovableHandle(OrderedDict())
        if self._like is None:
            result = function(*plain_args, **plain_kwargs)
        else:
            result = call_like(self._like, function, plain_args, plain_kwargs)
        if not any(isinstance(leaf, Tensor) for leaf in tree_leaves(result)):
            self.escapes += [name] * (name in _ESCAPES)
            return result
        result = tree_map(
            lambda leaf: self.watch(leaf) if isinstance(leaf, Tensor) else leaf, result
        )
        args, kwargs = tree_map(
            lambda leaf: leaf.slot if isinstance(leaf, Watched) else leaf, (args, kwargs)
        )
        step = Step(function, name, args, kwargs, tuple(map(Slot, range(first, len(self._values)))))
        self.steps.append(step)
        others = (x for x in step.leaves if isinstance(x, Tensor) and not x.is_inference())
        self._versions += [(x, x._version) for x in others]
        if kwargs.get("out") is not None or (
            step.in_place and not isinstance(next(iter(args), None), Slot)
        ):
            self.escapes.append(name)
        return result

    @property
    def overwritten(self) -> bool:
        """Whether a tensor that a step read has been changed since."""
        return any(x._version != version for x, version in self._versions)

    def leading_to(self, slot: Slot) -> list[Step]:
        """The steps that a tensor may depend on."""
        needed, steps = {slot}, []
        for step in reversed(self.steps):
            if step.in_place or needed.intersection(step.results):
                needed.update(step.reads)
                steps.append(step)
        return steps[::-1]

    def only_reshapes(self, step: Step) -> bool:
        """Whether a step hands on its first argument's values, in their order."""
        source, result = step.leaves[0], self[step.results[0]]
        if not isinstance(source, Slot) or not result.is_floating_point():
            return False
        if step.name == "dropout":
            options = step.bound("input", "p", "training")
            return not (options.get("training", options.get("train")) and options["p"])
        index = step.args[1] if step.args[1:] and isinstance(step.args[1], tuple) else step.args[1:]
        gathers = any(isinstance(part, Tensor | Slot | list) for part in index)
        sliced = step.name == "getitem" and not gathers
        return (sliced or step.name in RESHAPES) and result.numel() == self[source].numel()
