"""Settings of the whole process that are changed for a moment, by any number of threads.

A plain save and restore would let the second thread save the first one's change, and keep it.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel


class _Switch:
    """A context that the first thread to come enters, and the last to go leaves."""

    def __init__(self, change: Callable[[], Iterator[None]]) -> None:
        self._change, self._undo = contextmanager(change), ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@_Switch
def plain_attention() -> Iterator[None]:
    """The fused kernels have no double backward."""
    with sdpa_kernel(SDPBackend.MATH):
        yield


@_Switch
def no_cudnn() -> Iterator[None]:
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before


@_Switch
def no_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
