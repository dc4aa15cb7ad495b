"""What differs between devices: transfers, the widest dtype and free memory."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar, cast

import torch
from torch import Tensor

from torch_reuse._data.host_memory import free_host_memory
from torch_reuse._data.precision import full_precision
from torch_reuse._data.staging import staging

T = TypeVar("T")


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype for sums and solver state. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def transfer(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor without making the host wait for a CUDA device."""
    if tensor.device == device:
        return tensor
    if device.type == "cuda" and tensor.device.type == "cpu" and not tensor.requires_grad:
        return staging(device).send(tensor, device)
    if tensor.dtype == torch.float64:
        tensor = tensor.to(wide_dtype(device))
    return tensor.to(device)


def narrowed(features: T, device: torch.device) -> T:
    """Small integers as int16, which is multiplied in float32. A GPU's float64 is slow."""
    if not isinstance(features, Tensor) or features.dtype not in (torch.int32, torch.int64):
        return features
    if device.type == "cpu" or not features.numel():
        return features
    (least, most), short = features.aminmax(), torch.iinfo(torch.int16)
    return cast(T, features.short()) if short.min <= least and most <= short.max else features


def free_memory(device: torch.device) -> int | None:
    """Bytes that could still be allocated, where the platform says."""
    if device.type == "cuda":
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + reusable
    return free_host_memory()


@contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """Leave the caller's autocast, TF32 and inference modes, and record no graph."""
    casts = torch.amp.is_autocast_available(device.type)
    exact = torch.autocast(device.type, enabled=False) if casts else nullcontext()
    with torch.inference_mode(False), torch.no_grad(), exact, full_precision(device):
        yield
