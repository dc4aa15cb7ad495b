"""Checks of a user's numeric options."""

from __future__ import annotations

import math
import numbers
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


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number, at least 1; got {value!r}")
