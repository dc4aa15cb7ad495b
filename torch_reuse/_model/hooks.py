"""Whose a hook is, and whether it changes anything."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn


class Observer:
    """Marks hooks that only watch, and so leave a model's function as it is."""

    def __call__(self, *arguments: Any) -> Any:
        return None


def foreign(hooks: Mapping[int, Any] | None) -> list[Any]:
    given = (hooks or {}).values()
    return [hook for hook in given if not isinstance(getattr(hook, "func", hook), Observer)]


def has_foreign_hooks(module: nn.Module) -> bool:
    forward = module._forward_hooks, module._forward_pre_hooks
    return "forward" in vars(module) or any(map(foreign, forward))


def hook_name(hook: Any) -> str:
    hook = getattr(hook, "func", hook)
    return getattr(hook, "__name__", type(hook).__name__)


def made_up(like: Tensor) -> Tensor:
    """A gradient with both signs and no zeros, the same every time."""
    steps = torch.arange(1, like.numel() + 1, device=like.device, dtype=torch.float32)
    return steps.sin().to(like.dtype).reshape(like.shape)


def differ(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is not second
    return not torch.equal(first, second)


def changes_gradient(hook: Callable[[Tensor], Tensor | None], tensor: Tensor) -> bool:
    """Calls a tensor's hook once, to see."""
    try:
        returned = hook(given := made_up(tensor))
        return differ(given if returned is None else returned, made_up(tensor))
    except Exception:  # there is no telling
        return True
