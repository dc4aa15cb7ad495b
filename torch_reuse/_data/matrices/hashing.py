"""A row's hash: the wrapping sum of its scrambled values, each times its column's multiplier."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._kernels.products import scrambled_products

_WORTH_COMPILING = 1 << 14


@lru_cache(maxsize=64)
def multipliers(width: int, device: torch.device) -> Tensor:
    mixed = np.arange(1, width + 1, dtype=np.uint64)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed *= np.uint64(factor)
        mixed ^= mixed >> np.uint64(31)
    return torch.from_numpy(mixed.astype(np.int32) | 1).to(device)


def _bits(values: Tensor) -> Tensor:
    return values.to(torch.float32).contiguous().view(torch.int32)


def scramble(values: Tensor) -> Tensor:
    bits = _bits(values)
    return (bits >> 15).bitwise_xor_(bits)


def dense_hashes(block: Tensor) -> Tensor:
    factors = multipliers(block.shape[1], block.device)
    if _kernels.worthwhile(block.device) and block.numel() >= _WORTH_COMPILING:
        return torch.from_numpy(scrambled_products(_bits(block).numpy(), factors.numpy()))
    return scramble(block).mul_(factors).sum(1, dtype=torch.int32)
