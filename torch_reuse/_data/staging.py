"""Copies from the host to a CUDA device through a fixed amount of pinned memory.

``Tensor.pin_memory`` will not do. It keeps strides, so that a slice of column-major data pins the
whole data set; it hands back a tensor that is already pinned, which its owner may refill before the
device has read it; and its buffers pile up when the device lags.
"""

from __future__ import annotations

import functools
import threading
from typing import Any

import torch
from torch import Tensor

# Some milliseconds of a PCIe link, against microseconds to start a copy.
BUFFER_BYTES = 32 << 20
_ALIGNMENT = 256


class _Buffer:
    """Pinned bytes, handed out in order to the copies of one stream."""

    def __init__(self) -> None:
        with torch.inference_mode(False):
            self.bytes = torch.empty(BUFFER_BYTES, dtype=torch.uint8, device="cpu", pin_memory=True)
        self.used = 0
        self.stream: Any = None
        self.copied: Any = None  # an event that follows the last copy out of it


class Staging:
    """The host fills one buffer while the device reads the other."""

    def __init__(self) -> None:
        self._filling, self._draining = _Buffer(), _Buffer()
        self._lock = threading.Lock()

    def send(self, tensor: Tensor, device: torch.device) -> Tensor:
        """A contiguous copy on the device. ``tensor`` may be overwritten as soon as it returns."""
        sent = torch.empty(tensor.shape, dtype=tensor.dtype, device=device)
        with self._lock:
            self._copy(tensor, sent, torch.cuda.current_stream(device))
        return sent

    def _copy(self, source: Tensor, target: Tensor, stream: Any) -> None:
        if source.nbytes <= BUFFER_BYTES:
            staged = self._reserve(source.nbytes, stream).view(source.dtype).view(source.shape)
            target.copy_(staged.copy_(source), non_blocking=True)
        elif len(source) == 1:
            self._copy(source[0], target[0], stream)
        else:
            rows = max(1, BUFFER_BYTES // source[0].nbytes)
            for start in range(0, len(source), rows):
                self._copy(source[start : start + rows], target[start : start + rows], stream)

    def _reserve(self, size: int, stream: Any) -> Tensor:
        buffer = self._filling
        if buffer.used and (buffer.used + size > BUFFER_BYTES or buffer.stream != stream):
            buffer.copied = torch.cuda.Event()
            buffer.copied.record(buffer.stream)
            if self._draining.copied is not None:
                self._draining.copied.synchronize()
            self._draining.used = 0
            self._filling, self._draining = self._draining, buffer
            buffer = self._filling
        start, buffer.stream = buffer.used, stream
        buffer.used += size + -size % _ALIGNMENT
        return buffer.bytes[start : start + size]


@functools.cache
def staging(device: torch.device) -> Staging:
    return Staging()
