"""The parameters being trained, their penalties, and whether anyone else has changed them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_reuse._checks import check_strength
from torch_reuse._data.fingerprint import tensor_hash
from torch_reuse._fit.penalties import Strength, plain
from torch_reuse._fit.problem import Problem
from torch_reuse._objective.objective import unflatten

Groups = Callable[[], Sequence[dict[str, Any]]]


class Parameters:
    """A live view of an optimizer's groups, which users may edit at any time."""

    def __init__(self, model: nn.Module, groups: Groups) -> None:
        self._model, self._groups = model, groups
        self.idle: set[str] = set()  # the names of those that get no gradient
        self.problem: Problem | None = None  # which learns from its first rows what each one does

    def with_groups(self, groups: Groups) -> Parameters:
        other = copy.copy(self)
        other._groups = groups
        return other

    def trained(self) -> list[nn.Parameter]:
        return [p for group in self._groups() for p in group["params"] if p.requires_grad]

    def check(self) -> None:
        trained, own = self.trained(), {id(p) for p in self._model.parameters()}
        if not trained:
            raise ValueError("there is nothing to fit: no given parameter has requires_grad=True")
        if any(id(p) not in own for p in trained):
            raise ValueError("params holds a tensor that is not a parameter of the model")
        if any(p.is_meta for p in trained):
            raise ValueError(
                "the model is on the meta device, so it has no values to fit. Load its weights, or "
                "call model.to_empty(device=...) and initialise them"
            )
        kinds = {(p.dtype, p.device) for p in trained}
        if len(kinds) > 1 or trained[0].dtype not in (torch.float32, torch.float64):
            raise ValueError(
                "the trained parameters must be all float32 or all float64, on one device; got "
                f"{sorted(map(str, kinds))}. Call model.float(), or freeze a half-precision "
                "backbone with requires_grad_(False); the features may stay in half precision"
            )
        self.strengths(trained)

    def strengths(self, ordered: Sequence[Tensor]) -> list[Strength]:
        """How each parameter is penalised."""
        structure = getattr(self.problem, "structure", None)
        known = [getattr(self._model, "bias", None)] if structure is None else structure.biases
        biases = set(map(id, known))
        found: dict[int, Strength] = {}
        for group in self._groups():
            l2, l1 = (check_strength(name, group[name]) for name in ("weight_decay", "l1"))
            of_weights = (l2, l1, options) if (options := plain(group)) else (l2, l1)
            for p in group["params"]:
                found[id(p)] = (
                    (l2 if group["decay_bias"] else 0.0, 0.0) if id(p) in biases else of_weights
                )
        return [found[id(p)] for p in ordered]

    def has_l1(self) -> bool:
        return any(np.any(check_strength("l1", group["l1"])) for group in self._groups())

    def layout(self) -> tuple[Any, ...]:
        """Stays the same when the parameters move to another device together."""
        trained = self.trained()
        return tuple((id(p), p.shape, p.dtype, p.device == trained[0].device) for p in trained)

    def version(self) -> int:
        """Grows with every write to a trained parameter."""
        return sum(parameter._version for parameter in self.trained())

    def checksum(self, criterion: Any) -> str:
        """Changes when anything that is not trained, yet shapes the objective, does."""
        idle = {id(p) for name, p in self._model.named_parameters() if name in self.idle}
        trained = {id(p) for p in self.trained()} - idle
        modules = [self._model, *([criterion] if isinstance(criterion, nn.Module) else [])]
        fixed = [
            t for m in modules for t in (*m.parameters(), *m.buffers()) if id(t) not in trained
        ]
        options = [v for k, v in getattr(criterion, "__dict__", {}).items() if k != "training"]
        plain = [option for option in options if isinstance(option, int | float | str)]
        # Everything is queued before anything is read, so a device is waited for once.
        hashes = [tensor_hash(t) for t in fixed if t.numel() and t.layout == torch.strided]
        return repr([*map(int, hashes), *plain])


def assign(parameters: Sequence[Tensor], point: Tensor) -> None:
    for parameter, values in zip(parameters, unflatten(point, parameters), strict=True):
        with torch.inference_mode(parameter.is_inference()), torch.no_grad():
            parameter.copy_(values)
