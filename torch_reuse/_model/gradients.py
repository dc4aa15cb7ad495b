"""Tells the user where a fit's gradients are not those that their own backward would leave."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_reuse._model.call import ModelCall
from torch_reuse._model.hooks import changes_gradient, differ, foreign, hook_name, made_up
from torch_reuse._model.modules import graph_nodes, parameter_names
from torch_reuse._model.roles import Roles
from torch_reuse._switches import no_warnings

_LOST = (
    "the model's output depends on {}, but no gradient gets there, so the fit cannot train them. "
    "A checkpoint with use_reentrant=True does that, and so do item(), a comparison and a cast to "
    "integers. Pass use_reentrant=False, or freeze them with requires_grad_(False)"
)
_DROPPED = (
    "the model's output depends on {}, but an autograd.Function's backward gives None on the way "
    "there, so the fit cannot train them. Return that gradient, or freeze them with "
    "requires_grad_(False)"
)
_IGNORED = (
    "a hook changes the gradient of {}, but the fit minimises the criterion itself and ignores "
    "the hook. To keep weights fixed, freeze them with requires_grad_(False), or give them equal "
    "lower_bounds and upper_bounds"
)


def check_reached(
    call: ModelCall, trained: Sequence[Tensor], used: Sequence[Tensor], inputs: Any
) -> None:
    """Only ``used`` get a gradient. That is as it should be if the user has cut the others off."""
    names = parameter_names(call.model, trained)
    idle = set(names) - set(parameter_names(call.model, used))
    roles = Roles(call, trained, inputs) if idle else None
    for name, parameter in zip(names, trained, strict=True):
        if parameter.is_inference() and (roles is None or roles.matters(name)):
            raise ValueError(
                f"{name!r} was made under torch.inference_mode(), so it cannot have a gradient. "
                "Make the model outside that block"
            )
    lost = [name for name in names if name in idle and roles and roles.matters(name)]
    if not used:
        raise ValueError(
            _LOST.format(_listed(lost))
            if lost
            else "the model's output does not depend on any parameter being trained. Take the head "
            "out of torch.no_grad(), and check params="
        )
    if lost:
        warnings.warn(_LOST.format(_listed(lost)), stacklevel=2)


def warn_of_dropped(call: ModelCall, used: Sequence[Tensor], output: Tensor) -> None:
    """The graph cannot show what a user's own backward leaves out, so that is tried."""
    kinds = (getattr(node, "_forward_cls", None) for node in graph_nodes([output]))
    if all(kind is None or kind.__module__.startswith("torch.") for kind in kinds):
        return
    with suppress(RuntimeError):  # the first pass then says why
        found = torch.autograd.grad(output, used, made_up(output), True, allow_unused=True)
        dropped = [parameter for parameter, one in zip(used, found, strict=True) if one is None]
        if dropped:
            names = parameter_names(call.model, dropped)
            warnings.warn(_DROPPED.format(_listed(names)), stacklevel=2)


def warn_of_hooks(call: ModelCall, trained: Sequence[Tensor], inputs: Any = None) -> None:
    """Hooks on parameters never run in a fit. Give ``inputs`` if those on modules do not either."""
    found = list(_on_parameters(call, trained))
    found += [] if inputs is None else _on_modules(call, trained, inputs)
    if found:
        warnings.warn(_IGNORED.format(_listed(found)), stacklevel=2)


def _listed(names: Sequence[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _on_parameters(call: ModelCall, trained: Sequence[Tensor]) -> Iterator[str]:
    for parameter in trained:
        before = foreign(parameter._backward_hooks)
        after = foreign(parameter._post_accumulate_grad_hooks)
        hooks = [hook for hook in before if changes_gradient(hook, parameter)]
        for hook in hooks + [hook for hook in after if _changes_afterwards(hook, parameter)]:
            yield f"{parameter_names(call.model, [parameter])[0]} ({hook_name(hook)})"


def _changes_afterwards(hook: Callable[[Tensor], None], parameter: Tensor) -> bool:
    """For a hook that is given the parameter, once its ``grad`` is there."""
    values, kept = parameter.detach().clone(), parameter.grad
    parameter.grad = made_up(parameter)
    try:
        hook(parameter)
        return differ(parameter.grad, made_up(parameter)) or differ(parameter, values)
    except Exception:  # there is no telling
        return True
    finally:
        parameter.grad = kept
        parameter.data.copy_(values)


def _on_modules(call: ModelCall, trained: Sequence[Tensor], inputs: Any) -> list[str]:
    """These are given a module's gradients, so it takes a backward to try them."""
    found: list[str] = []

    def spy(name: str, hook: Any, module: Any, gradients: Any, *others: Any) -> Any:
        returned = hook(module, gradients, *others)
        if returned is not None and any(map(differ, gradients, returned)):
            found.append(f"{name or 'the model'} ({hook_name(hook)})")
        return returned

    with ExitStack() as restore:
        hooked = False
        for name, module in call.model.named_modules():
            for hooks in filter(None, (module._backward_pre_hooks, module._backward_hooks)):
                restore.callback(hooks.update, dict(hooks))
                hooks.update({key: partial(spy, name, hook) for key, hook in hooks.items()})
                hooked = True
        if hooked:
            leaves = [parameter.detach().requires_grad_() for parameter in trained]
            values = dict(zip(parameter_names(call.model, trained), leaves, strict=True))
            with torch.enable_grad(), no_warnings, suppress(RuntimeError):  # the fit needs none
                output = call(inputs, values)
                torch.autograd.grad(output, leaves, made_up(output))
    return found
