"""Puts a fit together from a user's arguments, checking all that can be checked without data."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_reuse._data.batch import Unpack, move, row_count
from torch_reuse._data.devices import plain_arithmetic
from torch_reuse._data.ranks import Ranks
from torch_reuse._data.sources import Source, open_source
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.parameters import Groups, Parameters
from torch_reuse._fit.problem import EMPTY, Problem
from torch_reuse._fit.resident import ResidentRows
from torch_reuse._fit.settings import Settings
from torch_reuse._model.call import ModelCall
from torch_reuse._model.criteria import check_criterion
from torch_reuse._model.modules import evaluation_mode, unwrap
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
    problem.source = ResidentRows(source, problem, settings)
    parameters.idle, parameters.problem = problem.idle, problem
    if _lazy(model):
        _initialise(model, source, parameters.trained()[0])
    return Fit(problem, parameters, settings)


def _lazy(model: nn.Module) -> list[str]:
    return [name for name, t in (*model.named_parameters(), *model.named_buffers()) if is_lazy(t)]


def _initialise(model: nn.Module, source: Source, like: Tensor) -> None:
    """Lazy layers take their shapes from a first batch."""
    batch = next(filter(row_count, source.sweep()), None)
    if batch is None:
        raise ValueError(EMPTY)
    # Eval mode, so that no batch norm learns from it.
    with plain_arithmetic(like.device), evaluation_mode(model.modules(), batch_norms=True):
        ModelCall.find(model, move(batch, like.device).inputs, like.dtype)
    source.width = getattr(model, "in_features", None)
    if unused := _lazy(model):
        raise ValueError(
            f"{unused[0]} belongs to a lazy layer that the first batch does not reach, so it has "
            "no shape. Give that layer its sizes, or remove it"
        )
