"""A sweep of penalties that share one cache and their passes over the data."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_reuse._checks import check_count, check_number
from torch_reuse._fit.assemble import assemble
from torch_reuse._fit.mistakes import check_model
from torch_reuse._fit.parameters import Groups, assign
from torch_reuse._fit.penalties import column_options
from torch_reuse._fit.report import warn_unless_converged
from torch_reuse._fit.settings import Settings
from torch_reuse._monitor import log_path, path_bar, summary_writer
from torch_reuse._objective.objective import unflatten
from torch_reuse._path.schedule import Path
from torch_reuse._path.scores import Score, Scorer
from torch_reuse.framework._result import Result, Status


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
    l1s: Iterable[float] | float | Literal["auto"] = 0.0,
    validation: Iterable[Any] | torch.utils.data.Dataset | None = None,
    score: Score | None = None,
    decay_bias: bool = True,
    cache_size: int | None = None,
    tol: float = 1e-6,
    max_passes: int = 1000,
    seed: int | None = None,
    unpack: Callable[[Any], Any] | None = None,
    distributed: Any = None,
    grid_size: int = 100,
    grid_ratio: float = 1e-3,
    certify: bool | None = None,
    feature_store: bool | str | os.PathLike = True,
    resident_bytes: float | None = None,
    writer: Any | str | os.PathLike | None = None,
    penalty_factor: Any = None,
    positive: Any = False,
    lower_bounds: Any = None,
    upper_bounds: Any = None,
    groups: Any = None,
) -> PathResult:
    """Fit the model's trainable parameters for each penalty, and leave the best fit in the model.

    Without validation data, the last penalty's fit is left. Warns with a
    :class:`ConvergenceWarning` unless all fits converged. An error leaves the model as it was.

    Args:
        weight_decays, l1s: the penalties, paired in order. A single number goes with every entry
            of the other. ``l1s="auto"`` takes ``grid_size`` strengths, evenly spaced in the
            logarithm, from the least that zeroes every weight down to ``grid_ratio`` of it.
        validation: held-out data, in any form that ``loader`` may take.
        score: ``score(outputs, targets)`` over all validation rows, on the CPU; lower is better.
            If the rows have weights, they are a third argument. By default, the criterion.
        max_passes: the limit for each fit.
        writer: a TensorBoard ``SummaryWriter`` or a log directory, for each penalty's outcome.

    The other arguments are those of :class:`ReuseCatalyst`.
    """
    check_model(model)
    check_count("max_passes", max_passes)
    automatic = isinstance(l1s, str) and l1s == "auto"
    decays, lassos = _paired(weight_decays, _grid(grid_size, grid_ratio) if automatic else l1s)
    if score is not None and validation is None:
        raise ValueError("score needs data to score; pass validation= as well")
    options = column_options(penalty_factor, positive, lower_bounds, upper_bounds, groups)

    def one_group(decay: float, l1: float) -> Groups:
        penalty = {"weight_decay": decay, "l1": l1, "decay_bias": decay_bias, **options}
        return lambda: [{"params": list(model.parameters()), **penalty}]

    settings = Settings(
        tol,
        cache_size,
        seed=seed,
        certify=certify,
        feature_store=feature_store,
        resident_bytes=resident_bytes,
    )
    shared = assemble(model, loader, criterion, one_group(0, 0), settings, unpack, distributed)
    problem, leads = shared.problem, shared.ranks.leads
    with ExitStack() as stack:
        stack.callback(lambda: problem.source.rest(keep=False))
        log = stack.enter_context(summary_writer(writer if leads else None))
        stack.enter_context(shared.working())
        scorer = None if validation is None else Scorer(shared, validation, score, unpack)
        fits = Path(shared, max_passes, len(decays))
        if automatic:
            top = fits.largest_l1(
                lambda l1: shared.parameters.with_groups(one_group(decays[0], l1))
            )
            lassos = tuple(top * share for share in lassos)
        penalties = [
            shared.parameters.with_groups(one_group(*p)) for p in zip(decays, lassos, strict=True)
        ]
        strongest_first = sorted(range(len(decays)), key=lambda i: (-lassos[i], -decays[i]))
        with path_bar(len(decays), leads) as ended:
            points, results = fits.solve(penalties, strongest_first, ended)
        scores = None if scorer is None else scorer.scores(points)
        if log is not None:
            log_path(log, strongest_first, decays, lassos, results, scores)
    best = None if scores is None else _lowest(scores)
    trained = problem.objective.parameters
    assign(trained, points[-1 if best is None else best])
    parameters = tuple(_by_name(model, trained, point) for point in points)
    queries = problem.queries
    rows = max(result.rows_sampled for result in results)
    path = PathResult(decays, lassos, parameters, results, scores, best, queries.full, rows)
    _warn_unless_converged(path)
    return path


def _grid(size: int, ratio: float) -> list[float]:
    check_count("grid_size", size)
    if check_number("grid_ratio", ratio, positive=True) > 1:
        raise ValueError(f"grid_ratio must be at most 1, such as 1e-3; got {ratio!r}")
    return [ratio ** (index / max(size - 1, 1)) for index in range(size)]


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
        first, advice = failed[0], {Status.MAX_PASSES: "Raise max_passes or cache_size."}
        preface = (
            f"{len(failed)} of {len(path.results)} fits did not converge, first that with "
            f"weight_decay={path.weight_decays[first]:g} and l1={path.l1s[first]:g}. "
        )
        warn_unless_converged(path.results[first], preface, advice)
    for result in {one.diagnosis: one for one in path.results if one.converged}.values():
        warn_unless_converged(result)
