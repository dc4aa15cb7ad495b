"""CUDA devices for a machine that has none. They say nothing of a GPU's speed.

    with simulate() as gpu:
        ReuseCatalyst(model.cuda(), loader, criterion).solve()
    print(gpu.launches.total(), gpu.reads.most_common(3), gpu.peak_bytes)

A tensor on such a device is a CPU tensor whose storage bears a label. ``calls`` makes it answer
as a CUDA tensor, ``operators`` applies CUDA's rules, and ``machine`` keeps the books. All this
holds in the thread that entered the block; other threads, and later code, see CPU tensors.
"""

import inspect
import sys
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch

from simulated_cuda.calls import Calls
from simulated_cuda.machine import Event, Machine, Stream, indexed
from simulated_cuda.operators import Operators


@contextmanager
def simulate(memory=8 << 30):
    """Yields the :class:`Machine`. Its devices, ``cuda:0`` and ``cuda:1``, share ``memory``."""
    machine = Machine(memory)
    runtime = mock.patch.multiple(
        torch.cuda,
        Event=Event,
        current_stream=lambda device=None: Stream(machine, indexed(device)),
        synchronize=lambda device=None: machine.read(indexed(device)),
        current_device=lambda: 0,
        device=lambda device: nullcontext(),
        mem_get_info=lambda device=None: (machine.memory - machine.live_bytes, machine.memory),
        memory_allocated=lambda device=None: machine.live_bytes,
        memory_reserved=lambda device=None: machine.live_bytes,
        max_memory_allocated=lambda device=None: machine.peak_bytes,
        get_rng_state=lambda device=None: torch.get_rng_state(),
        set_rng_state=lambda state, device=None: torch.set_rng_state(state),
    )
    calls = Calls(machine)
    _forget_devices()
    try:
        with runtime, Operators(machine, calls), calls:
            yield machine
            machine.land(list(machine.in_flight))
    finally:
        _forget_devices()


def _forget_devices():
    """What the package caches by device must not pass between a real one and a simulated one."""
    for name, module in list(sys.modules.items()):
        for cached in vars(module).values() if name.startswith("torch_reuse.") else ():
            if hasattr(cached, "cache_clear") and "device" in inspect.signature(cached).parameters:
                cached.cache_clear()
