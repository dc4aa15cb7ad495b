"""From the options of parameter groups to one penalty on the flat vector of parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._objective.objective import Objective
from torch_reuse._penalties.nonsmooth import Bounded, ElasticNet, GroupLasso
from torch_reuse._penalties.penalty import Penalty

# Options with an entry for each column, and what a bias, or a parameter without them, gets.
BY_COLUMN = {"penalty_factor": 1.0, "lower_bounds": -math.inf, "upper_bounds": math.inf}
OPTIONS = ("penalty_factor", "positive", "lower_bounds", "upper_bounds", "groups")
# A parameter's weight decay and L1 strength, then those options if it has any.
Strength = tuple[Any, ...]


def _listed(value: Any) -> Any:
    if isinstance(value, list | tuple | range):
        return [_listed(one) for one in value]
    return value.tolist() if hasattr(value, "tolist") else value


def plain(options: dict[str, Any]) -> dict[str, Any]:
    """The options above that are set, as lists, which a checkpoint can hold and compare."""
    given = {name: options[name] for name in OPTIONS if options.get(name) is not None}
    found = {name: _listed(value) for name, value in given.items()}
    return {name: value for name, value in found.items() if value is not False}


def column_options(*values: Any) -> dict[str, Any]:
    """The same for arguments in the order of ``OPTIONS``."""
    return plain(dict(zip(OPTIONS, values, strict=True)))


def _entries(name: str, given: Any, parameter: Tensor, transposed: bool) -> Tensor:
    """One float64 for each entry of the parameter."""
    like = parameter.T if transposed else parameter
    try:
        values = torch.tensor(given, dtype=torch.float64, device="cpu")
        if values.ndim == 1 and like.ndim and len(values) != like.shape[-1]:
            raise ValueError
        values = values.expand(like.shape)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} needs one number, or one for each of the weight's {like.shape[-1]} columns; "
            f"got {str(given)[:60]}"
        ) from None
    if values.isnan().any():
        raise ValueError(f"{name} holds NaN. For a column without a bound, use infinity")
    return (values.T if transposed else values).reshape(-1)


def _labels(given: Any, parameter: Tensor, transposed: bool) -> Tensor:
    """Each entry's group, from labels or from lists of columns. Others are groups of their own."""
    width = parameter.shape[0 if transposed else -1]
    if not isinstance(given, list):
        raise ValueError(
            f"groups needs a label for each column, or lists of columns; got {given!r}"
        )
    if all(isinstance(one, list) for one in given):
        pairs = [(int(column), -1 - label) for label, one in enumerate(given) for column in one]
        found = dict(pairs)
        if len(found) < len(pairs) or not found.keys() <= set(range(width)):
            raise ValueError(f"groups must list columns from 0 to {width - 1}, each at most once")
        given = [found.get(column, column) for column in range(width)]
    numbers: dict[Any, int] = {}
    labels = [numbers.setdefault(label, len(numbers)) for label in given]
    return _entries("groups", labels, parameter, transposed).long()


def _inwards(bounds: Tensor, dtype: torch.dtype, towards: float) -> Tensor:
    """The nearest values that the model can hold without crossing the bounds."""
    held = bounds.to(dtype)
    crossed = (held - bounds) * math.copysign(1, towards) < 0
    return held.nextafter(torch.full_like(held, towards)).where(crossed, held).double()


def _columns(strength: Strength, parameter: Tensor, transposed: bool) -> dict[str, Tensor]:
    options: dict[str, Any] = strength[2] if len(strength) > 2 else {}
    factor, lower, upper = (
        _entries(name, options.get(name, default), parameter, transposed)
        for name, default in BY_COLUMN.items()
    )
    positive = _entries("positive", options.get("positive", False), parameter, transposed)
    lower = lower.where(positive == 0, lower.clamp(min=0))
    if not (factor.isfinite() & (factor >= 0)).all():
        raise ValueError("penalty_factor must be finite and at least 0")
    if ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
        raise ValueError("a lower bound (0 under positive=True) lies above its upper bound")
    upper = _inwards(upper, parameter.dtype, -math.inf)
    lower = _inwards(lower, parameter.dtype, math.inf).minimum(upper)
    labels = torch.arange(parameter.numel(), device="cpu")
    if "groups" in options:
        labels = _labels(options["groups"], parameter, transposed)
    return {"factor": factor, "lower": lower, "upper": upper, "labels": labels}


def _for_each_output(name: str, given: tuple[float, ...], objective: Objective) -> Tensor:
    if not objective.width or objective.loss.couples:
        raise ValueError(
            f"{name} can differ by output only for a linear head whose loss treats each output "
            "alone, as BCEWithLogitsLoss and MSELoss do. Give one number"
        )
    if len(given) != objective.outputs:
        raise ValueError(
            f"{name} must be one number, or one for each output, of shape ({objective.outputs},); "
            f"got shape ({len(given)},)"
        )
    return torch.tensor(given, dtype=objective.wide, device=objective.device)


def _flat(strengths: Sequence[Strength], place: int, objective: Objective) -> Tensor:
    """Each coordinate's weight decay (place 0) or L1 strength (place 1)."""
    flat = torch.empty(objective.size, dtype=objective.wide, device=objective.device)
    pieces = flat.split([parameter.numel() for parameter in objective.parameters])
    for index, (piece, strength) in enumerate(zip(pieces, strengths, strict=True)):
        value, scales = strength[place], objective.column_scales if index == 0 else None
        if not isinstance(value, tuple) and scales is None:
            piece.fill_(value)
            continue
        if isinstance(value, tuple):
            value = _for_each_output(("weight_decay", "l1")[place], value, objective)[:, None]
        outputs = objective.outputs
        by_output = piece.view(-1, outputs).T if objective.transposed else piece.view(outputs, -1)
        by_output[:] = value if scales is None else value * scales ** (2 - place)
    return flat


def as_penalty(strengths: Sequence[Strength], objective: Objective) -> Penalty:
    """``strengths`` has an entry for each of the objective's parameters."""
    l2, sparse = _flat(strengths, 0, objective), any(np.any(one[1]) for one in strengths)
    if all(len(strength) == 2 for strength in strengths):  # spares a large model the host's copies
        return ElasticNet(l2, _flat(strengths, 1, objective)) if sparse else Penalty(l2)
    pairs = list(zip(strengths, objective.parameters, strict=True))
    parts = [_columns(strength, p, objective.transposed and p.ndim == 2) for strength, p in pairs]
    for index, part in enumerate(parts):
        part["labels"] = part["labels"] * len(parts) + index
    factor, lower, upper, labels = (torch.cat([part[name] for part in parts]) for name in parts[0])
    l2, l1 = factor * l2.cpu(), factor * _flat(strengths, 1, objective).cpu()
    _, groups, sizes = labels.unique(return_inverse=True, return_counts=True)
    bounded, grouped = lower.isfinite().any() or upper.isfinite().any(), (sizes > 1).any()

    def placed(*tensors: Tensor) -> list[Tensor]:
        return [tensor.to(objective.wide).to(objective.device) for tensor in tensors]

    if grouped and l1.any():
        if bounded:
            raise ValueError("groups cannot be combined with bounds or positive; leave one out")
        if objective.column_scales is not None:
            raise ValueError("groups cannot be combined with standardize; scale the columns first")
        l2, means = placed(l2, groups.bincount(l1) / sizes)
        return GroupLasso(l2, groups.to(objective.device), means)
    if bounded:
        return Bounded(*placed(l2, l1, lower, upper))
    return ElasticNet(*placed(l2, l1)) if l1.any() else Penalty(*placed(l2))
