"""How the kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# No "nnan" or "ninf": an overflow or a bad row must reach the sums, where the solver looks for it.
OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# Without the runtime, views of arrays cost no atomic reference counts.
_PART = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel: compiled on first use, cached on disk, and run without the GIL."""
    try:
        return numba.njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True, **OPTIONS)(function)


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel, never called from Python. It may not allocate."""
    return numba.njit(**_PART, **OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A :func:`part` that must dissolve into its caller for that to vectorise."""
    return numba.njit(forceinline=True, **_PART, **OPTIONS)(function)
