"""Checks of a user's numeric options, and warnings that point at the user's line."""

from __future__ import annotations

import inspect
import math
import numbers
import traceback
import warnings
from typing import Any


class NotANumber(TypeError, ValueError):
    """Callers catch it as either."""


def check_number(name: str, value: Any, positive: bool = False) -> float:
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (0 < number < math.inf or (number == 0 and not positive)):
        least = "positive" if positive else "at least 0"
        kind = ValueError if isinstance(value, numbers.Real) else NotANumber
        raise kind(f"{name} must be a finite number, {least}; got {value!r}")
    return number


def check_strength(name: str, value: Any) -> Any:
    """A penalty's strength: a float, or a tuple with one for each output."""
    entries = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(entries, list | tuple):
        return check_number(name, value)
    if len(entries) == 1 and not isinstance(entries[0], list | tuple):
        return check_number(name, entries[0])
    if math.prod(getattr(value, "shape", [0])) == 1:  # such as a tensor of shape (1, 1)
        return check_number(name, value)
    return tuple(check_number(f"each entry of {name}", one) for one in entries)


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number, at least 1; got {value!r}")


def calling_modules() -> list[str]:
    """From the caller outwards."""
    frames = traceback.walk_stack(inspect.currentframe())
    return [frame.f_globals.get("__name__", "") for frame, _ in frames][1:]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    ours = [module.startswith("torch_reuse.") for module in calling_modules()]
    warnings.warn(message, category, stacklevel=ours.index(False) + 1)
