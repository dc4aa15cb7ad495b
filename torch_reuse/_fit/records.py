"""Turns the solver's records into what ``torch.load(weights_only=True)`` accepts, and back.

The names of these classes and of their fields are part of the checkpoint format.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.devices import transfer
from torch_reuse._data.sampling import Draw
from torch_reuse._objective.objective import Moments, Request
from torch_reuse._solver.baseline import Baseline
from torch_reuse._solver.catalyst_state import CatalystState
from torch_reuse._solver.paper import PaperState
from torch_reuse._solver.secants import Secants
from torch_reuse._solver.solver import Iterate, Report
from torch_reuse.framework._result import Progress, Status

_RECORDS = {
    kind.__name__: kind
    for kind in (
        Baseline,
        CatalystState,
        Draw,
        Iterate,
        Moments,
        PaperState,
        Progress,
        Report,
        Request,
        Secants,
    )
}


def pack(value: Any) -> Any:
    """A deep copy on the CPU, of plain containers, numbers and tensors."""
    if isinstance(value, Status):
        return {"record": "Status", "value": value.value}
    if dataclasses.is_dataclass(value):
        return {"record": type(value).__name__, **pack(vars(value))}
    if isinstance(value, dict):
        return {key: pack(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(pack, value))
    if isinstance(value, np.generic):
        return value.item()
    return value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value


def unpack(value: Any, device: torch.device) -> Any:
    """The inverse of :func:`pack`. It shares no memory with its argument."""
    if isinstance(value, dict):
        fields = {key: unpack(item, device) for key, item in value.items()}
        kind = fields.pop("record", None)
        return (
            fields if kind is None else (Status if kind == "Status" else _RECORDS[kind])(**fields)
        )
    if isinstance(value, list | tuple):
        return type(value)(unpack(item, device) for item in value)
    return transfer(value.clone(), device) if isinstance(value, Tensor) else value
