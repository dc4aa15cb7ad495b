"""A sweep of penalties that share one cache and their passes over the data."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._checks import check_count, check_number
from torch_reuse._data.devices import free_memory
from torch_reuse._fit.assemble import assemble
from torch_reuse._fit.fit import Fit, make_passes
from torch_reuse._fit.mistakes import check_model
from torch_reuse._fit.parameters import Groups, Parameters, as_penalty, assign
from torch_reuse._fit.settings import Settings
from torch_reuse._objective.objective import MOMENTS, Evaluation, Request, unflatten
from torch_reuse._path_scores import Score, Scorer
from torch_reuse._solver.costs import METRIC_BYTES
from torch_reuse.framework._result import ConvergenceWarning, Result

_SOLVERS_BYTES = 1 << 30
_MOST_IN_FLIGHT = 4


@dataclass(frozen=True)
class PathResult:
    """One entry a penalty in each tuple, in the order they were given.

    Attributes:
        parameters: the trained parameters by name, on the CPU, for
            ``model.load_state_dict(..., strict=False)``.
        results: how each fit ended. Its ``passes`` are those it took part in.
        scores: lower is better. None without validation data.
        best: the index of the lowest score. None without validation data.
        passes: sweeps of the training data, for the whole path.
        rows_sampled: distinct rows that were cached, for the whole path.
    """

    weight_decays: tuple[float, ...]
    l1s: tuple[float, ...]
    parameters: tuple[dict[str, Tensor], ...] = field(repr=False)
    results: tuple[Result, ...] = field(repr=False)
    scores: tuple[float, ...] | None
    best: int | None
    passes: int
    rows_sampled: int

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return all(result.converged for result in self.results)


def regularization_path(
    model: nn.Module,
    loader: Iterable[Any] | torch.utils.data.Dataset,
    criterion: Callable[..., Tensor],
    weight_decays: Iterable[float] | float = 0.0,
    *,
    l1s: Iterable[float] | float = 0.0,
    validation: Iterable[Any] | torch.utils.data.Dataset | None = None,
    score: Score | None = None,
    decay_bias: bool = True,
    cache_size: int | None = None,
    tol: float = 1e-6,
    max_passes: int = 1000,
    seed: int | None = None,
    unpack: Callable[[Any], Any] | None = None,
    distributed: Any = None,
) -> PathResult:
    """Fit the model's trainable parameters for each penalty, and leave the best fit in the model.

    Without validation data, the last penalty's fit is left. Warns with a
    :class:`ConvergenceWarning` unless all fits converged. An error leaves the model as it was.

    Args:
        weight_decays, l1s: the penalties, paired in order. A single number goes with every entry
            of the other.
        validation: held-out data, in any form that ``loader`` may take.
        score: ``score(outputs, targets)`` over all validation rows, on the CPU; lower is better.
            If the rows have weights, they are a third argument. By default, the criterion.
        max_passes: the limit for each fit.

    The other arguments are those of :class:`ReuseCatalyst`.
    """
    check_model(model)
    check_count("max_passes", max_passes)
    decays, lassos = _paired(weight_decays, l1s)
    if score is not None and validation is None:
        raise ValueError("score needs data to score; pass validation= as well")

    def groups(decay: float, l1: float) -> Groups:
        options = {"weight_decay": decay, "l1": l1, "decay_bias": decay_bias}
        return lambda: [{"params": list(model.parameters()), **options}]

    settings = Settings(tol, cache_size, seed=seed)
    shared = assemble(model, loader, criterion, groups(0, 0), settings, unpack, distributed)
    problem = shared.problem
    penalties = [Parameters(problem.model, groups(*p)) for p in zip(decays, lassos, strict=True)]
    strongest_first = sorted(range(len(decays)), key=lambda i: (-lassos[i], -decays[i]))
    with shared.working():
        scorer = None if validation is None else Scorer(shared, validation, score, unpack)
        points, results = _Path(shared, penalties, max_passes).solve(strongest_first)
        scores = None if scorer is None else scorer.scores(points)
    best = None if scores is None else _lowest(scores)
    trained = problem.objective.parameters
    assign(trained, points[-1 if best is None else best])
    parameters = tuple(_by_name(model, trained, point) for point in points)
    queries = problem.queries
    rows = max(result.rows_sampled for result in results)
    path = PathResult(decays, lassos, parameters, results, scores, best, queries.full, rows)
    _warn_unless_converged(path)
    return path


@dataclass(frozen=True)
class _Start:
    """A pass that any penalty can start from, since an evaluation holds no penalty."""

    request: Request
    evaluation: Evaluation


class _Path:
    """Keeps a few fits in flight. When one ends, the next starts from the best point known."""

    def __init__(self, shared: Fit, penalties: Sequence[Parameters], max_passes: int) -> None:
        self._shared, self._penalties, self._max_passes = shared, penalties, max_passes
        self._flying: dict[int, Fit] = {}
        self._ended: dict[int, tuple[Tensor, Result]] = {}
        # The first pass, then the latest accepted pass of each fit that is or was just in flight.
        self._starts = {-1: _Start(*shared.first_pass())}

    def solve(self, order: Sequence[int]) -> tuple[tuple[Tensor, ...], tuple[Result, ...]]:
        make_passes(self._schedule(list(order)[::-1]))
        points, results = zip(*(self._ended[index] for index in sorted(order)), strict=True)
        return points, results

    def _schedule(self, waiting: list[int]) -> Iterator[list[Fit]]:
        self._launch(waiting.pop())
        room = self._room()
        while waiting or self._flying:
            if waiting and len(self._flying) < room:
                self._launch(waiting.pop())
                continue
            yield list(self._flying.values())
            for index in list(self._flying):
                self._review(index)

    def _room(self) -> int:
        """How many solvers fit in memory together."""
        shared = self._shared
        objective = shared.problem.objective

        def count() -> int:
            (cache,) = shared.loop.sample()
            width = objective.size // objective.outputs
            metric = min(3 * 8 * objective.outputs * width**2, 2 * METRIC_BYTES)
            vectors = 8 * (60 * objective.size + 12 * cache.rows * objective.outputs)
            # A solver that moves to float64 makes its own copy of the cache.
            rows = 2 * sum(getattr(part.inputs, "nbytes", 0) for part in cache.parts)
            budget = min(_SOLVERS_BYTES, (free_memory(objective.device) or math.inf) / 2)
            return max(1, min(_MOST_IN_FLIGHT, int(budget / (metric + vectors + rows))))

        return shared.ranks.lead(count)

    def _launch(self, index: int) -> None:
        # A shallow copy shares the problem, the sampler and the cache, and has its own solver.
        fit = self._flying[index] = copy.copy(self._shared)
        fit.parameters, fit.history = self._penalties[index], []
        trained = fit.problem.objective.parameters
        penalty = as_penalty(fit.parameters.strengths(trained), trained)
        start = min(
            self._starts.values(),
            key=lambda start: start.evaluation.loss + penalty.value(start.request.point),
        )
        self._starts = {i: s for i, s in self._starts.items() if i in self._flying} | {index: start}
        fit.start(start.request)
        fit.advance(start.evaluation)
        self._review(index)

    def _review(self, index: int) -> None:
        fit = self._flying[index]
        assert fit.report is not None and fit.accepted is not None
        # Curvature that a solver still trusts will do for a start, and saves a pass. The constant
        # output is one solver's own business.
        request, evaluation = fit.accepted
        moments = evaluation.moments or self._starts[index].evaluation.moments
        self._starts[index] = _Start(
            replace(request, detail=MOMENTS, constant=None, newton=None),
            replace(evaluation, moments=moments, at_constant=None, findings=None),
        )
        if not fit.running or len(fit.history) >= self._max_passes:
            result = replace(fit.result(limited=True), passes=len(fit.history))
            self._ended[index] = fit.report.point, result
            del self._flying[index]


def _strengths(name: str, given: Any) -> tuple[float, ...]:
    many = (
        isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    )
    strengths = tuple(check_number(f"each of {name}", one) for one in (given if many else [given]))
    if not strengths:
        raise ValueError(f"{name} is empty; give at least one penalty")
    return strengths


def _paired(weight_decays: Any, l1s: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    decays, lassos = _strengths("weight_decays", weight_decays), _strengths("l1s", l1s)
    count = max(len(decays), len(lassos))
    if min(len(decays), len(lassos)) not in (1, count):
        raise ValueError(
            f"weight_decays has {len(decays)} entries and l1s has {len(lassos)}. They are paired "
            "in order, so give as many of each, or one number for either"
        )
    return decays * (count // len(decays)), lassos * (count // len(lassos))


def _lowest(scores: Sequence[float]) -> int:
    usable = [index for index, score in enumerate(scores) if score < math.inf]
    if not usable:
        raise ValueError(
            "every validation score is NaN or infinite. Check the score function, and that the "
            "validation features are on the scale of the training features"
        )
    return min(usable, key=scores.__getitem__)


def _by_name(model: nn.Module, trained: Sequence[Tensor], point: Tensor) -> dict[str, Tensor]:
    names = {id(parameter): name for name, parameter in model.named_parameters()}
    return {
        names[id(parameter)]: values.to("cpu", parameter.dtype, copy=True)
        for parameter, values in zip(trained, unflatten(point, trained), strict=True)
    }


def _warn_unless_converged(path: PathResult) -> None:
    failed = [index for index, result in enumerate(path.results) if not result.converged]
    if failed:
        first, status = failed[0], path.results[failed[0]].status
        advice = "Raise max_passes or cache_size." if status == "max_passes" else status.advice
        warnings.warn(
            f"{len(failed)} of {len(path.results)} fits did not converge, first that with "
            f"weight_decay={path.weight_decays[first]:g} and l1={path.l1s[first]:g} ({status}). "
            + advice,
            ConvergenceWarning,
            stacklevel=3,
        )
