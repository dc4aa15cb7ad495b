"""Keeps float32 products in float32, whatever TF32 or bfloat16 setting the caller has chosen.

The settings belong to the process, so they stay changed while any thread is at work on a fit.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

# From torch 2.9 on, the settings form a tree in which an unset node follows its parent.
_HAS_TREE = hasattr(torch._C, "_get_fp32_precision_getter")
_PARENTS = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all")]
_MATMULS = [("cuda", "matmul"), ("mkldnn", "matmul")]
_CPU_LAYERS = [("mkldnn", "conv"), ("mkldnn", "rnn")]
_CUDNN_LAYERS = [("cuda", "conv"), ("cuda", "rnn")]

_lock = threading.RLock()
_working: dict[int, torch.device] = {}  # by thread
_undo = ExitStack()


def _override_tree(cudnn: bool) -> None:
    read, write = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
    leaves = _MATMULS + _CPU_LAYERS + _CUDNN_LAYERS * cudnn
    before = {leaf: read(*leaf) for leaf in leaves}
    if set(before.values()) <= {"none", "ieee"}:
        return
    # Parents first: a node that still differs was set by the caller, and can be put back exactly.
    own = {}
    for node in _PARENTS + leaves:
        if (value := read(*node)) != "ieee":
            own[node] = value
            write(*node, "ieee")
            _undo.callback(write, *node, value)
    # torch refuses to read its older switch while the two disagree. Setting it writes these leaves.
    if torch.get_float32_matmul_precision() != "highest":
        for leaf in _MATMULS:
            if leaf not in own:
                _undo.callback(write, *leaf, "ieee" if before[leaf] == "ieee" else "none")
        _override_switches(cudnn=False)


def _override_switches(cudnn: bool) -> None:
    _undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
    if cudnn:
        _undo.callback(setattr, torch.backends.cudnn, "allow_tf32", torch.backends.cudnn.allow_tf32)
        torch.backends.cudnn.allow_tf32 = False


def align_cudnn_switch() -> None:
    """For a model that calls ``cudnn.flags``, which fails unless the older switch agrees.

    Setting it detaches cuDNN's leaves from their parents for good, as that call itself does.
    """
    with _lock:
        try:
            torch._C._get_cudnn_allow_tf32()
        except RuntimeError:
            if _working:
                _undo.callback(torch._C._set_cudnn_allow_tf32, True)
                torch._C._set_cudnn_allow_tf32(False)


def _work_on(device: torch.device | None) -> torch.device | None:
    """Note where this thread needs full precision, if anywhere. Returns what was noted before."""
    with _lock:
        before = _working.pop(threading.get_ident(), None)
        if device is not None:
            _working[threading.get_ident()] = device
        if not _working:
            _undo.close()
        elif device is not None:
            (_override_tree if _HAS_TREE else _override_switches)(device.type == "cuda")
        return before


@contextmanager
def full_precision(device: torch.device | None) -> Iterator[None]:
    before = _work_on(device)
    try:
        yield
    finally:
        _work_on(before)


@contextmanager
def callers_precision() -> Iterator[None]:
    """For a frozen backbone, whose features should be those that the caller will get from it."""
    with full_precision(None):
        yield
