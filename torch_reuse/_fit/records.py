"""Turns records into what ``torch.load(weights_only=True)`` accepts, and back.

Only field names are stored. Type hints say which class to build, so classes may move or be renamed.
"""

from __future__ import annotations

import dataclasses
import functools
import types
import typing
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.devices import transfer

_hints: Callable[[Any], dict[str, Any]] = functools.cache(typing.get_type_hints)


def pack(value: Any, convert: Callable[[Tensor], Tensor] = Tensor.detach) -> Any:
    """A deep copy on the CPU, of plain containers, numbers and tensors."""
    if isinstance(value, Enum):
        return value.value
    if dataclasses.is_dataclass(value):
        return pack(vars(value), convert)
    if isinstance(value, dict):
        return {key: pack(item, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(pack(item, convert) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    return convert(value).to("cpu", copy=True) if isinstance(value, Tensor) else value


def unpack(value: Any, device: torch.device, kind: Any = None) -> Any:
    """The inverse of :func:`pack`, for a value of type ``kind``. It shares no memory with it."""
    if typing.get_origin(kind) is types.UnionType:  # something or None
        kind = typing.get_args(kind)[0]
    if isinstance(value, dict):
        hints = _hints(kind) if dataclasses.is_dataclass(kind) else {}
        fields = {key: unpack(item, device, hints.get(key)) for key, item in value.items()}
        return kind(**fields) if hints else fields
    if isinstance(value, list | tuple):
        each = next(iter(typing.get_args(kind)), None)
        return type(value)(unpack(item, device, each) for item in value)
    if isinstance(value, Tensor):
        return transfer(value.clone(), device)
    return kind(value) if isinstance(kind, type(Enum)) else value
