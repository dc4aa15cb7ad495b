"""Answers a call in the manner of ``torch.optim`` with the call that works."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import nn

Constructor = TypeVar("Constructor", bound=Callable[..., None])

_USAGE = "ReuseCatalyst(model, loader, criterion, weight_decay=1e-4)"
_STEP_OPTIONS = ("lr", "momentum", "betas", "eps", "nesterov", "amsgrad", "max_iter")


def check_model(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"the first argument is the model, not its parameters; got {type(model).__name__}. "
            f"There is no learning rate. Write {_USAGE}, with params= to train only some"
        )


def explaining_mistakes(constructor: Constructor) -> Constructor:
    """Python would only complain of a missing or an unexpected argument."""

    @functools.wraps(constructor)
    def checked(self: Any, *args: Any, **kwargs: Any) -> None:
        check_model(args[0] if args else kwargs.get("model", kwargs.get("params")))
        if given := [name for name in _STEP_OPTIONS if name in kwargs]:
            raise TypeError(
                f"ReuseCatalyst has no learning rate or momentum to tune, so leave out "
                f"{' and '.join(given)}. Write {_USAGE}"
            )
        constructor(self, *args, **kwargs)

    return cast(Constructor, checked)
