"""Puts a fit together from a user's arguments, checking all that can be checked without data."""

from __future__ import annotations

from typing import Any

from torch import nn

from torch_reuse._data.batch import Unpack
from torch_reuse._data.ranks import Ranks
from torch_reuse._data.sources import open_source
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.parameters import Groups, Parameters
from torch_reuse._fit.problem import EMPTY, Problem
from torch_reuse._fit.settings import Settings
from torch_reuse._model.criteria import check_criterion
from torch_reuse._model.modules import unwrap
from torch_reuse.framework import Queries


def assemble(
    model: nn.Module,
    loader: Any,
    criterion: Any,
    groups: Groups,
    settings: Settings,
    unpack: Unpack | None,
    distributed: Any,
) -> Fit:
    check_criterion(criterion)
    if unpack is not None and not callable(unpack):
        raise TypeError(f"unpack must be a function of one batch, got {unpack!r}")
    model, ranks = unwrap(model), Ranks(distributed)
    if settings.paper and ranks.count > 1:
        raise ValueError("the paper's form runs in one process; pass distributed=False")
    parameters = Parameters(model, groups)
    parameters.check()
    source = open_source(loader, unpack, getattr(model, "in_features", None), ranks.count > 1)
    if source.size == 0 and ranks.count == 1:
        raise ValueError(EMPTY)
    problem = Problem(model, criterion, source, ranks, Queries(), settings.feature_store)
    parameters.idle, parameters.biases = problem.idle, problem.biases
    return Fit(problem, parameters, settings)
