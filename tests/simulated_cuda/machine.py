"""Where each tensor lives, which copies are under way, and what has been counted."""

import sys
from collections import Counter
from dataclasses import dataclass

import torch
from torch._C import _functorch

HOST = torch.device("cpu")
PINNED = "pinned"
_BLOCK = 512  # CUDA's caching allocator rounds sizes up to this


def indexed(device):
    """``"cuda"``, ``0`` and None all name ``cuda:0``."""
    if device is None or isinstance(device, int):
        return torch.device("cuda", device or 0)
    device = torch.device(device)
    return torch.device("cuda", device.index or 0) if device.type == "cuda" else device


def source_line():
    """The innermost line of torch_reuse that is running."""
    frame = sys._getframe(1)
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("torch_reuse."):
            return f"{module.removeprefix('torch_reuse.')}:{frame.f_lineno}"
        frame = frame.f_back
    return "outside"


def _storages(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    if tensor.layout == torch.strided:
        return [tensor.untyped_storage()]
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        if tensor.layout == torch.sparse_coo:
            parts = [tensor._values(), tensor._indices()]
        elif tensor.layout == torch.sparse_csr:
            parts = [tensor.values(), tensor.crow_indices(), tensor.col_indices()]
        else:
            parts = [tensor.values(), tensor.ccol_indices(), tensor.row_indices()]
        return [part.untyped_storage() for part in parts]


def _place(storage):
    return storage.label.place if hasattr(storage, "label") else HOST


class _Label:
    """Hangs on a storage, and so dies when its memory is freed."""

    def __init__(self, machine, place, size):
        self.machine, self.place, self.size = machine, place, size
        self._book(size)

    def __del__(self):
        self._book(-self.size)

    def _book(self, change):
        if self.place is PINNED:
            self.machine.pinned_bytes += change
        else:
            self.machine.live_bytes += change


@dataclass(eq=False)
class Copy:
    """A copy that the host did not wait for. ``values`` is what its source held at the start."""

    device: torch.device
    host: torch.Tensor
    values: torch.Tensor
    upload: bool
    line: str


class Machine:
    """The counters are keyed by source line.

    Attributes:
        launches: operators that would run a kernel or a copy. A factorisation counts as one.
        reads: times that the host waited for all queued work: for a value, for the size of a
            result, or for a copy from pageable memory.
        unordered: sums by atomic additions, whose rounding differs from run to run.
        uploaded_bytes: copied from the host to a device.
        live_bytes, peak_bytes, peak_line: tensors on the devices, without libraries' workspaces.
        pinned_bytes, peak_pinned_bytes: page-locked host memory.
        in_flight: non-blocking copies. The device lags as far as it may, so they end only when
            the host waits. Until then a download's target holds garbage, and changing an
            upload's source is an error.
    """

    def __init__(self, memory):
        self.memory, self.live_bytes, self.pinned_bytes, self.in_flight = memory, 0, 0, []
        self.reset()

    def reset(self):
        """Count from here."""
        self.launches, self.reads, self.unordered = Counter(), Counter(), Counter()
        self.peak_bytes, self.peak_line = self.live_bytes, None
        self.peak_pinned_bytes, self.uploaded_bytes = self.pinned_bytes, 0

    def device_of(self, tensor):
        place = _place(_storages(tensor)[0])
        return HOST if place is PINNED else place

    def is_pinned(self, tensor):
        return _place(_storages(tensor)[0]) is PINNED

    def put(self, tensor, place):
        """Label the tensor's memory as a device's, or as pinned."""
        for storage in _storages(tensor):
            size = storage.nbytes() if place is PINNED else -(-storage.nbytes() // _BLOCK) * _BLOCK
            if _place(storage) != place or storage.label.size != size:
                storage.label = _Label(self, place, size)
        self.peak_pinned_bytes = max(self.peak_pinned_bytes, self.pinned_bytes)
        if self.live_bytes > self.peak_bytes:
            self.peak_bytes, self.peak_line = self.live_bytes, source_line()
        if self.live_bytes > self.memory:
            raise torch.cuda.OutOfMemoryError(f"CUDA out of memory: {self.live_bytes} bytes")
        return tensor

    def read(self, device):
        self.reads[source_line()] += 1
        self.land(self.queued(device))

    def queued(self, device):
        return [copy for copy in self.in_flight if copy.device == device]

    def start_copy(self, device, host, upload):
        copy = Copy(device, host.detach(), host.detach().clone(), upload, source_line())
        self.in_flight.append(copy)
        if not upload:
            copy.host.fill_(torch.nan if host.is_floating_point() else 113)

    def land(self, copies):
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            for copy in (copy for copy in copies if copy in self.in_flight):
                self.in_flight.remove(copy)
                if not copy.upload:
                    copy.host.data.copy_(copy.values)
                elif not torch.equal(_bytes(copy.host), _bytes(copy.values)):
                    raise RuntimeError(f"pinned memory changed under the copy at {copy.line}")


def _bytes(tensor):
    return torch.empty(tensor.shape, dtype=tensor.dtype).copy_(tensor).view(-1).view(torch.uint8)


@dataclass(frozen=True)
class Stream:
    """A device's only stream."""

    machine: Machine
    device: torch.device

    def synchronize(self):
        self.machine.read(self.device)


class Event:
    """Waiting for one leaves later work queued, so it does not count as a read."""

    def __init__(self, **options):
        self._stream, self._copies = None, []

    def record(self, stream=None):
        stream = stream or torch.cuda.current_stream()
        if self._stream is not None and self._stream.device != stream.device:
            raise RuntimeError(f"Event device does not match recording stream's {stream.device}")
        self._stream, self._copies = stream, stream.machine.queued(stream.device)

    def query(self):
        return not any(copy in self._stream.machine.in_flight for copy in self._copies)

    def synchronize(self):
        copies, self._copies = self._copies, []
        if copies:
            self._stream.machine.land(copies)
