"""Compiled CPU kernels. Each has a plain torch counterpart that other devices take."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numba
import torch

# Fewer values stay in the processor's cache, where kernels save a fit some hundredths of a second
# and compiling them takes seconds.
_FEWEST_VALUES = 1 << 21
_values: ContextVar[Callable[[], float] | None] = ContextVar("values", default=None)


def enabled(device: torch.device) -> bool:
    """Whether kernels can run. They are written in vector instructions, which Python has not."""
    return device.type == "cpu" and not numba.config.DISABLE_JIT


def worthwhile(device: torch.device, saving: float = 1) -> bool:
    """Whether to use a kernel whose torch counterpart is a few times slower, times ``saving``.

    What is already compiled plays no part, so that a seeded fit gives one result.
    """
    values = _values.get()
    return enabled(device) and (values is None or saving * values() >= _FEWEST_VALUES)


@contextmanager
def problem_size(values: Callable[[], float]) -> Iterator[None]:
    """Say how many values a pass reads and writes. Elsewhere, problems count as large."""
    token = _values.set(values)
    try:
        yield
    finally:
        _values.reset(token)
