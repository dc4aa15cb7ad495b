"""Translates Python's calls: torch is asked for the CPU, and the caller is told of CUDA."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device

from simulated_cuda.machine import HOST, PINNED, indexed

_FROM_DATA = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)
_ANSWERS = {
    Tensor.device.__get__: lambda device: device,
    Tensor.is_cuda.__get__: lambda device: True,
    Tensor.is_cpu.__get__: lambda device: False,
    Tensor.get_device: lambda device: device.index,
}


def tensors_in(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


@dataclass
class Call:
    """The call whose operators are running. ``target`` is the device that it asked for."""

    function: object = None
    arguments: tuple = ()
    target: torch.device | None = None
    non_blocking: bool = False


class Calls(TorchFunctionMode):
    def __init__(self, machine):
        super().__init__()
        self.machine, self.current = machine, Call()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, machine = dict(kwargs or {}), self.machine
        if function in _ANSWERS:
            device = machine.device_of(args[0])
            return function(*args) if device == HOST else _ANSWERS[function](device)
        if function in _METHODS:
            return _METHODS[function](self, function, *args, **kwargs)
        if function in (torch.device, torch._C._nn._parse_to):
            return function(*args, **kwargs)
        target = kwargs.get("device")
        if target is None and function in _device._device_constructors():
            target = _device.CURRENT_DEVICE
        target = None if target is None else indexed(target)
        if target is not None and target.type == "cuda":
            kwargs["device"] = HOST
        if kwargs.pop("pin_memory", False):
            if target not in (None, HOST):
                raise RuntimeError("Only dense CPU tensors can be pinned")
            return machine.put(self._run(function, args, kwargs, HOST), PINNED)
        if function in _FROM_DATA:
            return self._from_data(function, args, kwargs, target)
        return self._run(function, args, kwargs, target)

    def _run(self, function, args, kwargs, target=None, non_blocking=False):
        outer, self.current = self.current, Call(function, args, target, non_blocking)
        try:
            return function(*args, **kwargs)
        finally:
            self.current = outer

    def _from_data(self, function, args, kwargs, target):
        if function is Tensor.new_tensor:
            target = target or self.machine.device_of(args[0])
            kwargs = {"dtype": args[0].dtype, **kwargs, "device": HOST}
            function, args = torch.tensor, args[1:]
        made = self._run(function, args, kwargs)
        return made if target is None else self._move(made, target)

    def _move(self, tensor, target, non_blocking=False, copy=False, **options):
        source = self.machine.device_of(tensor)
        if target.type not in ("cpu", "cuda") or tensor.device != HOST:
            return tensor.to(HOST if target.type == "cuda" else target, **options)
        options["copy"] = copy or target != source
        return self._run(Tensor.to, (tensor,), options, target, non_blocking)

    def _to(self, _, tensor, *args, copy=False, **kwargs):
        device, dtype, non_blocking, memory_format = torch._C._nn._parse_to(*args, **kwargs)
        like = args[0] if args and isinstance(args[0], Tensor) else tensor
        if (device is None or like is not tensor) and like.device == HOST:
            device = self.machine.device_of(like)
        options = {"dtype": dtype, "memory_format": memory_format or torch.preserve_format}
        return self._move(tensor, indexed(device or like.device), non_blocking, copy, **options)

    def _cuda(self, _, tensor, device=None, non_blocking=False):
        return self._move(tensor, indexed(device), non_blocking)

    def _cpu(self, _, tensor):
        return self._move(tensor, HOST)

    def _pin(self, _, tensor):
        if self.machine.device_of(tensor) != HOST or tensor.layout != torch.strided:
            raise RuntimeError("only dense CPU tensors can be pinned")
        if self.machine.is_pinned(tensor):
            return tensor
        # As torch does: the strides are kept, whatever gaps or overlaps they have.
        pinned = torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device=HOST)
        return self.machine.put(pinned, PINNED).copy_(tensor)

    def _is_pinned(self, _, tensor):
        return self.machine.is_pinned(tensor)

    def _numpy(self, function, tensor, *args, **kwargs):
        device = self.machine.device_of(tensor)
        if device != HOST and not kwargs.get("force"):
            raise TypeError(f"can't convert {device} device type tensor to numpy. Use Tensor.cpu()")
        return function(self._move(tensor, HOST), *args, **kwargs)

    def _tolist(self, function, tensor):
        if (device := self.machine.device_of(tensor)) != HOST:
            self.machine.read(device)
        return function(tensor)

    def _deepcopy(self, function, tensor, memo):
        device = self.machine.device_of(tensor)
        with torch._C._DisableTorchDispatch():
            twin = function(tensor, memo)
        return twin if device == HOST else self.machine.put(twin, device)

    def _pickle(self, function, *args):
        with torch._C._DisableTorchDispatch():
            return function(*args)


_METHODS = {
    Tensor.to: Calls._to,
    Tensor.cuda: Calls._cuda,
    Tensor.cpu: Calls._cpu,
    Tensor.pin_memory: Calls._pin,
    Tensor.is_pinned: Calls._is_pinned,
    Tensor.numpy: Calls._numpy,
    Tensor.__array__: Calls._numpy,
    Tensor.tolist: Calls._tolist,
    Tensor.__deepcopy__: Calls._deepcopy,
    Tensor.__reduce_ex__: Calls._pickle,
}
