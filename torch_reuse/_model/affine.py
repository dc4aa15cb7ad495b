"""Finds, on the tape of a forward, the affine maps that use the trained parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.matrices import CSR
from torch_reuse._model.tape import Slot, Step, Tape


class NotAHead(Exception):
    """The model is not a frozen function, affine maps of it and an untrained tail. Says why."""


@dataclass(frozen=True)
class Affine:
    """``features @ matrix.T + bias`` for one batch.

    Attributes:
        features: with the columns last; or a table's ids; or the sparse rows of bags.
        matrix: a view of the trained weight, with shape (outputs, width).
        bias: a trained parameter, a fixed tensor or None.
        result: where the tape holds the map's output.
        weight: the parameter that ``matrix`` is a view of.
        channels_first: whether the outputs are that tensor's second dimension, not its last.
    """

    features: Tensor | CSR
    matrix: Tensor
    bias: Any
    result: Slot
    weight: Tensor
    channels_first: bool = False


def one_hot(ids: Tensor, rows: Tensor, values: Tensor, shape: tuple[int, int]) -> CSR:
    """Sparse rows with ``values`` added up at ``(rows, ids)``."""
    places = torch.stack([rows, ids.long()])
    return CSR.of(torch.sparse_coo_tensor(places, values, shape, check_invariants=False))


class _Reader:
    """Reads the steps that apply a weight. Each method gives the features, matrix and bias."""

    def __init__(self, tape: Tape, views: dict[Slot, Tensor]) -> None:
        self._tape, self._views = tape, views

    def _weight(self, given: Any) -> Tensor:
        if not isinstance(given, Slot) or given not in self._views:
            raise NotAHead("a trained parameter is not used as the weight of a linear map")
        return self._tape[given]

    def linear(self, step: Step) -> tuple[Any, Tensor, Any]:
        given = step.bound("input", "weight", "bias")
        return given["input"], torch.atleast_2d(self._weight(given["weight"])), given.get("bias")

    def matmul(self, step: Step) -> tuple[Any, Tensor, Any]:
        weight = self._weight(step.leaves[1])
        return step.leaves[0], weight[None] if weight.ndim == 1 else weight.mT, None

    mm = mv = matmul

    def addmm(self, step: Step) -> tuple[Any, Tensor, Any]:
        if step.kwargs:
            raise NotAHead("addmm scales its terms")
        bias, x, weight = step.args
        return x, self._weight(weight).T, bias

    def conv1d(self, step: Step) -> tuple[Any, Tensor, Any]:
        given = step.bound("input", "weight", "bias", "stride", "padding", "dilation", "groups")
        x, weight, result = given["input"], self._weight(given["weight"]), step.results[0]
        same_places = isinstance(x, Tensor) and x.shape[2:] == self._tape[result].shape[2:]
        if not same_places or weight[0].numel() != x.shape[1] or weight.shape[1] != x.shape[1]:
            raise NotAHead("a trained convolution is wider than one position")
        return x.movedim(1, -1), weight.flatten(1), given.get("bias")

    conv2d = conv3d = conv1d

    def _table(self, given: dict[str, Any]) -> Tensor:
        if given.get("max_norm") is not None:
            raise NotAHead("max_norm rescales the table")
        return self._weight(given["weight"])

    def embedding(self, step: Step) -> tuple[Any, Tensor, Any]:
        given = step.bound("input", "weight")
        table, ids, padding = self._table(given), given["input"], given.get("padding_idx")
        if padding is None:
            return ids, table.T, None
        if table[padding].any():
            raise NotAHead("the table's padding row is not zero")
        return ids.long().masked_fill(ids == padding % len(table), -1), table.T, None

    def embedding_bag(self, step: Step) -> tuple[Any, Tensor, Any]:
        given = step.bound("input", "weight")
        table, ids, starts = self._table(given), given["input"], given["offsets"]
        if given["mode"] == "max":
            raise NotAHead("a bag takes the maximum of its rows")
        count, weights = len(self._tape[step.results[0]]), given.get("per_sample_weights")
        places = torch.arange(ids.numel(), device=ids.device)
        if ids.ndim == 2:
            rows = places // max(ids.shape[1], 1)
        else:
            rows = torch.searchsorted(starts.long().contiguous(), places, right=True) - 1
        ids, kept = ids.reshape(-1), rows < count
        if given.get("padding_idx") is not None:
            kept &= ids != given["padding_idx"] % len(table)
        values = table.new_ones(len(ids)) if weights is None else weights.detach().reshape(-1)
        ids, rows, values = ids[kept], rows[kept], values[kept]
        if given["mode"] == "mean":
            values = values / torch.bincount(rows, minlength=count)[rows]
        return one_hot(ids, rows, values, (count, len(table))), table.T, None


def _pooled(affine: Affine, step: Step, tape: Tape) -> Affine | None:
    """A sum or a mean of the outputs of a row's tokens is the map of their sum or mean."""
    x, z, given = affine.features, tape[affine.result], step.bound("input", "dim")
    over_tokens = z.ndim == 3 and given.get("dim") in (1, -2) and not affine.channels_first
    if step.name not in ("sum", "mean") or not over_tokens or not isinstance(x, Tensor):
        return None
    if x.shape[:2] != z.shape[:2] or (step.name == "sum" and affine.bias is not None):
        return None
    share = 1 / x.shape[1] if step.name == "mean" else 1.0
    if x.is_floating_point():
        return replace(affine, features=x.sum(1) * share, result=step.results[0])
    rows = (x >= 0).nonzero()[:, 0]
    values = affine.matrix.new_full((len(rows),), share)
    pooled = one_hot(x[x >= 0], rows, values, (len(x), affine.matrix.shape[1]))
    return replace(affine, features=pooled, result=step.results[0])


def _biased(affine: Affine, step: Step, tape: Tape, views: dict[Slot, Tensor]) -> Affine | None:
    """``z + bias``, written out."""
    biases, outputs = [slot for slot in step.reads if slot in views], len(affine.matrix)
    if step.name not in ("add", "radd", "iadd", "add_") or step.kwargs or len(biases) != 1:
        return None
    bias, z, total = tape[biases[0]], tape[affine.result], tape[step.results[0]]
    along_outputs = outputs == 1 or bias.shape[-1:] == z.shape[-1:] == (outputs,)
    if affine.bias is not None or affine.channels_first or not along_outputs:
        return None
    if total.numel() != z.numel():
        return None
    return replace(affine, bias=biases[0], result=step.results[0])


def _is_view(step: Step, tape: Tape, views: dict[Slot, Tensor]) -> bool:
    source, result = step.leaves[0], tape[step.results[0]]
    if not isinstance(source, Slot) or source not in views or step.in_place:
        return False
    shared = result is tape[source] or (
        result._base is not None and result.dtype == views[source].dtype
    )
    return shared and result.numel() == views[source].numel()


def find_affines(
    tape: Tape, parameters: Sequence[Tensor], output: Slot
) -> tuple[list[Affine], list[Step]]:
    """The maps, and the steps after them. The tape began with ``parameters``."""
    views = {Slot(index): parameter for index, parameter in enumerate(parameters)}
    steps = []
    for step in tape.leading_to(output):
        if _is_view(step, tape, views):
            views[step.results[0]] = views[step.reads[0]]
        else:
            steps.append(step)
    affines = []
    absorbed: set[int] = set()
    for place, step in enumerate(steps):
        if views.keys() >= set(step.reads):
            affine, folded = _extended(_read(step, tape, views), steps[place + 1 :], tape, views)
            affines.append(affine)
            absorbed.update(map(id, [step, *folded]))
    if not affines:
        raise NotAHead("a trained parameter goes through nothing, not a linear map")
    return affines, [step for step in steps if id(step) not in absorbed]


def _read(step: Step, tape: Tape, views: dict[Slot, Tensor]) -> Affine:
    read: Callable[..., Any] | None = getattr(_Reader(tape, views), step.name.lstrip("_"), None)
    if read is None:
        raise NotAHead(f"a trained parameter goes through {step.name}, not a linear map")
    features, matrix, bias = read(step)
    if not isinstance(features, Tensor | CSR) or matrix.ndim != 2:
        raise NotAHead("trained parameters are multiplied with each other")
    weight = next(views[slot] for slot in step.reads if slot != bias)
    return Affine(features, matrix, bias, step.results[0], weight, step.name.startswith("conv"))


def _extended(
    affine: Affine, later: Sequence[Step], tape: Tape, views: dict[Slot, Tensor]
) -> tuple[Affine, list[Step]]:
    """The map as far as the last step that can be folded into it, and the steps up to there."""
    latest, passed, done = affine, [], 0
    for step in later:
        if latest.result not in step.reads:
            continue
        passed.append(step)
        if tape.only_reshapes(step):
            latest = replace(latest, result=step.results[0])
        elif folded := _pooled(latest, step, tape) or _biased(latest, step, tape, views):
            affine, latest, done = folded, folded, len(passed)
        else:
            break
    if isinstance(affine.bias, Slot):
        affine = replace(affine, bias=views[affine.bias])
    bias = affine.bias
    if bias is not None and (bias.numel() != len(affine.matrix) or bias is affine.weight):
        raise NotAHead("the bias is not one number an output")
    return affine, passed[:done]
