"""Runs GIL-free kernels on as many threads as torch uses.

Torch's OpenMP workers spin for milliseconds after each operation, so a second pool would compete
with them for the cores. Where torch has loaded GNU OpenMP the kernels therefore run on its pool.
numba's own thread pools are avoided: they abort in forked children or under concurrent callers.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

_WORK_PER_TASK = 1 << 17
_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _find_openmp() -> Any:
    if sys.platform != "linux" or "OpenMP" not in torch.__config__.parallel_info():
        return None
    entry = getattr(ctypes.CDLL(None), "GOMP_parallel", None)
    if entry is not None:
        entry.argtypes, entry.restype = [_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return entry


_openmp_parallel = _find_openmp()


def split_rows(rows: int, work_per_row: int, per_thread: int) -> list[slice]:
    """Spans worth a task each. They start at multiples of four rows, the height of a tile."""
    most = min(per_thread * torch.get_num_threads(), rows // 64)
    count = max(1, min(rows * work_per_row // _WORK_PER_TASK, most))
    starts = [rows * task // count // 4 * 4 for task in range(count)]
    return [slice(*ends) for ends in zip(starts, [*starts[1:], rows], strict=True)]


def add_up(sums: np.ndarray) -> np.ndarray:
    """The total of each task's sums, in the first's memory and in a fixed order."""
    with np.errstate(invalid="ignore", over="ignore"):  # the solver rejects an overflow
        for other in sums[1:]:
            sums[0] += other
    return sums[0]


def run_tasks(task: Callable[[int], None], count: int, shared: bool = True) -> None:
    """Call ``task(0)`` to ``task(count - 1)``, in any order. Unless ``shared``, on this thread."""
    threads = min(torch.get_num_threads(), count) if shared else 1
    pending = iter(range(count))
    errors: list[BaseException] = []

    def drain(_: object = None) -> None:
        try:
            for index in pending:
                task(index)
        except BaseException as error:  # an exception cannot cross the C callback
            errors.append(error)

    if threads <= 1:
        drain()
    elif _openmp_parallel is not None:
        _openmp_parallel(_Body(drain), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(drain)
            drain()
    if errors:
        raise errors[0]
