"""Compiled CPU kernels. Each has a plain torch counterpart that other devices take."""

import numba
import torch


def enabled(device: torch.device) -> bool:
    """Whether to use them. They are written in vector instructions, which Python cannot run."""
    return device.type == "cpu" and not numba.config.DISABLE_JIT
