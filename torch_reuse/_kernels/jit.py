"""How the kernels are compiled, and kept on disk."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from tqdm import tqdm

# No "nnan" or "ninf": an overflow or a bad row must reach the sums, where the solver looks for it.
OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# Without the runtime, views of arrays cost no atomic reference counts.
PART_OPTIONS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **OPTIONS}


@cache
def _digest(*others: str) -> str:
    files = [*sorted(Path(__file__).parent.glob("*.py")), *map(Path, others)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        tqdm.write("torch_reuse: compiling CPU kernels, which later runs will reuse", sys.stderr)


class _DiskCache(caching.FunctionCache):
    """numba's own ignores changes to what a kernel inlines, and raises on a full disk."""

    def __init__(self, function: Any, inlines: Any) -> None:
        super().__init__(function)
        digest = _digest(inlines.__code__.co_filename)
        name = f"{self._impl.filename_base}-{digest}"
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, name, digest)

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):  # a damaged file can raise anything
            if (found := super().load_overload(*arguments)) is not None:
                return found
        _announce()
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def keep_on_disk(kernel: Any, function: Any, inlines: Any) -> Any:
    """Cache a kernel until a file of this folder changes, or that of the function it inlines."""
    with suppress(RuntimeError, OSError):  # nowhere to write, or no source to read
        kernel._cache = _DiskCache(function, inlines)
    return kernel


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel: compiled on first use, cached on disk, and run without the GIL."""
    kernel = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    return keep_on_disk(kernel, function, function)


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel, never called from Python. It may not allocate."""
    return numba.njit(**PART_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A :func:`part` that must dissolve into its caller for that to vectorise."""
    return numba.njit(forceinline=True, **PART_OPTIONS)(function)
