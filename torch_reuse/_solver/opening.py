"""The first pass of a fit whose outputs are separate problems, and where each then starts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch
from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.batched.baseline import first_guess
from torch_reuse._solver.outcomes import Outcomes, Targets


def by_output(objective: LinearObjective, request: Request, **changes: Any) -> Request:
    """A request whose one part keeps its ``outputs`` apart; by default, all of them."""
    part = {"outputs": torch.arange(objective.outputs, device=objective.device)}
    part["point"] = objective.by_output(request.point)
    part |= changes
    part["point"] = objective.select(part["outputs"]).from_outputs(part["point"])
    return replace(request, parts=(replace(request, parts=(), by_output=True, **part),))  # type: ignore[arg-type]


class Opening(NamedTuple):
    """
    Attributes:
        biases: about those of the bias-only models.
        starts: the given parameters, or that model where it has the lower loss.
    """

    outcomes: Outcomes
    biases: Tensor
    starts: Tensor

    @staticmethod
    def of(request: Request, found: Evaluation, cache: Cache, penalty: Penalty) -> Opening:
        """``found`` answers the part that :func:`by_output` asks for by default."""
        assert found.by_output is not None
        objective, rows, scale = cache.linear, cache.batch, cache.scale
        points, losses = objective.by_output(request.point), found.by_output[0]
        targets = Targets(*found.by_output[3:, None])
        biases = first_guess(objective, *targets, rows.offset)
        if rows.offset is None and objective.loss.pools:  # the cache may lack a rare label
            rows, scale = Batch(None, *targets), 1 / found.divisor
        better = losses <= scale * objective.constant_by_output(biases, rows)[0]
        plain = objective.representable(penalty.project(objective.constant_model(biases)))
        starts = (
            points if better.all() else points.where(better[:, None], objective.by_output(plain))
        )
        values = losses + penalty.value(request.point) / len(losses)  # only their sum is reported
        outcomes = Outcomes.at(points, values).without_idle(objective, penalty, targets)
        return Opening(outcomes, biases, starts)
