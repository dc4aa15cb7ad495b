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
from torch_reuse._fit.parameters import Groups, Parameters, assign
from torch_reuse._fit.penalties import column_options
from torch_reuse._fit.report import warn_unless_converged
from torch_reuse._fit.settings import Settings
from torch_reuse._monitor import path_bar, path_log, summary_writer
from torch_reuse._objective.objective import unflatten
from torch_reuse._path.patience import has_run_out
from torch_reuse._path.schedule import Path
from torch_reuse._path.scores import Score, Scorer
from torch_reuse.framework._result import Result, Status


@dataclass(frozen=True)
class PathResult:
    """A sweep. Each tuple has an entry for each penalty that was fitted, in the order given.

    Attributes:
        weight_decays: each fit's weight decay.
        l1s: each fit's L1 strength.
        parameters: the trained parameters by name, on the CPU, for ``model.load_state_dict(...,
            strict=False)``.
        results: how each fit ended. Its ``passes`` are those it took part in.
        scores: lower is better. None without validation data.
        best: the index of the lowest score. None without validation data.
        passes: passes over the training data, for the whole path.
        rows_sampled: distinct rows that were cached, for the whole path.
        skipped: the indices, among the penalties that were given, of those that ``patience`` left
            unfitted.

    Examples:
        >>> model, data = nn.Linear(3, 1), ArrayDataset(torch.eye(3), torch.arange(3.0))
        >>> path = regularization_path(model, data, nn.MSELoss(), [1, 0.1])
        >>> model.load_state_dict(path.parameters[0], strict=False)
        <All keys matched successfully>
    """

    weight_decays: tuple[float, ...]
    l1s: tuple[float, ...]
    parameters: tuple[dict[str, Tensor], ...] = field(repr=False)
    results: tuple[Result, ...] = field(repr=False)
    scores: tuple[float, ...] | None
    best: int | None
    passes: int
    rows_sampled: int
    skipped: tuple[int, ...] = ()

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
    standardize: bool = False,
    patience: int | None = None,
) -> PathResult:
    """Fit the model's trainable parameters for each penalty, and leave the best fit in the model.

    Without validation data, the last penalty's fit is left. The fits go from the strongest penalty
    to the weakest, and share their cache, their curvature and a frozen backbone's features. Warns
    with a ``ConvergenceWarning`` unless all converged. An error leaves the model as it was.

    Args:
        weight_decays: the L2 strengths, as ``weight_decay`` in ``ReuseCatalyst``.
        l1s: the L1 strengths, paired with those in order. A single number goes with every entry of
            the other. ``"auto"`` starts at the least that zeroes every penalised weight.
        grid_size: how many strengths ``l1s="auto"`` takes, evenly spaced in their logarithm.
        grid_ratio: the least of them over the greatest.
        validation: held-out data, in any form that ``loader`` may take.
        score: ``score(outputs, targets)``, where lower is better; by default the criterion. It is
            called once a penalty with CPU tensors of all validation rows, so ranking metrics work,
            but the outputs of every penalty may be in memory at once. They include offsets. If the
            rows have weights, they are a third argument, and rows of weight 0 are left out.
        patience: stop once the validation score has not improved for this many penalties. The count
            begins when the score has moved 1% from its first value. None fits them all.
        max_passes: the limit for each fit.
        writer: a TensorBoard ``SummaryWriter``, or a log directory. As each fit ends, it logs
            ``weight_decay``, ``l1``, ``passes``, ``objective`` and ``score`` under
            ``torch_reuse/path/``, at the step ``-100 * log10(penalty)``.

    Examples:
        >>> X = torch.randn(600, 4)
        >>> y = X[:, :3].argmax(1)
        >>> train, held_out = ArrayDataset(X[:400], y[:400]), ArrayDataset(X[400:], y[400:])
        >>> path = regularization_path(
        ...     nn.Linear(4, 3), train, nn.CrossEntropyLoss(), [1, 0.1, 0.01], validation=held_out
        ... )
        >>> path.weight_decays[path.best]
        0.01
    """
    check_model(model)
    check_count("max_passes", max_passes)
    automatic = isinstance(l1s, str) and l1s == "auto"
    decays, lassos = _paired(weight_decays, _grid(grid_size, grid_ratio) if automatic else l1s)
    if score is not None and validation is None:
        raise ValueError("score needs data to score; pass validation= as well")
    if patience is not None:
        check_count("patience", patience)
        if validation is None:
            raise ValueError("patience needs scores to watch; pass validation= as well")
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
        standardize=standardize,
    )
    order = sorted(range(len(decays)), key=lambda i: (-lassos[i], -decays[i]))
    strongest = one_group(decays[order[0]], lassos[order[0]])
    shared = assemble(model, loader, criterion, strongest, settings, unpack, distributed)
    problem, leads = shared.problem, shared.ranks.leads

    def penalised(decay: float, l1: float) -> Parameters:
        return shared.parameters.with_groups(one_group(decay, l1))

    points, results, scores = {}, {}, {}
    with ExitStack() as stack:
        stack.callback(lambda: problem.source.rest(keep=False))
        board = stack.enter_context(summary_writer(writer if leads else None))
        stack.enter_context(shared.working())
        as_it_goes = patience is not None or any(shared.ranks.each(lambda: board is not None))
        scorer = (
            None if validation is None else Scorer(shared, validation, score, unpack, as_it_goes)
        )
        path = Path(shared, max_passes, len(decays))
        if automatic:
            top = path.largest_l1(lambda l1: penalised(decays[0], l1))
            lassos = tuple(top * share for share in lassos)
        log = path_log(board, decays, lassos)
        count = stack.enter_context(path_bar("regularization_path", len(decays), leads))
        for place, point, result in path.fits([penalised(decays[i], lassos[i]) for i in order]):
            index = order[place]
            points[index], results[index] = point, result
            log(index, weight_decay=decays[index], l1=lassos[index])
            log(index, passes=result.passes, objective=result.objective)
            count()
            if scorer is not None and as_it_goes:
                (scores[index],) = scorer.scores([point])
                log(index, score=scores[index])
                if has_run_out([*scores.values()], patience):
                    break
        if scorer is not None and not as_it_goes:
            scores = dict(zip(points, scorer.scores([*points.values()]), strict=True))

    def fitted(values: Any) -> tuple[Any, ...]:
        return tuple(values[index] for index in sorted(points))

    best, trained = _lowest(fitted(scores)) if scores else None, problem.objective.parameters
    assign(trained, fitted(points)[-1 if best is None else best])
    found = PathResult(
        fitted(decays),
        fitted(lassos),
        tuple(_by_name(model, trained, point) for point in fitted(points)),
        fitted(results),
        fitted(scores) if scores else None,
        best,
        problem.queries.full,
        max(result.rows_sampled for result in results.values()),
        tuple(index for index in range(len(decays)) if index not in points),
    )
    _warn_unless_converged(found)
    return found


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
