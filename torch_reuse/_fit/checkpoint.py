"""Saves a fit without its data, and takes it up again.

A checkpoint holds the cached rows' positions and the point where the metric was built. The rows
are fetched, and the metric built, again. Blocks that a pass gathered take one more pass.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from torch_reuse._data.sampling import Draw
from torch_reuse._fit import records
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.paper_plan import PaperPlan
from torch_reuse._fit.penalties import as_penalty
from torch_reuse._fit.problem import ChangedRows
from torch_reuse._objective.passes import MOMENTS, Request
from torch_reuse._solver.solver import Report
from torch_reuse._solver.state import State
from torch_reuse.framework._result import Progress, Status

FORMAT_VERSION = 3
_OTHER_DATA = (
    "the checkpoint was made on other data. Load only the model's state, into a model with a new "
    "optimizer, to warm-start on this data"
)
_CPU = torch.device("cpu")


def identity(fit: Fit, parameters: list[torch.Tensor]) -> dict[str, Any]:
    """What a checkpoint must share with the optimizer that loads it."""
    return {
        "list of parameter shapes": [list(parameter.shape) for parameter in parameters],
        "solver": "paper" if fit.settings.paper else "default",
        "number of ranks": fit.ranks.count,
    }


def _solver_options(fit: Fit) -> list[Any]:
    """Those that shape a solver's state, so that under others it must start again."""
    return [fit.settings.acceleration, fit.settings.inner_steps]


def save(fit: Fit) -> dict[str, Any] | None:
    if fit.report is None or fit.layout != fit.present_layout():
        return None
    problem, state = fit.problem, None if fit.abandoned else fit.state
    gathered = state and state.gathered
    return records.pack(
        {
            "sizes": problem.sizes,
            "loader_sizes": problem.loader_sizes,
            "has_head": problem.structure.head is not None,
            "idle": sorted(problem.idle),
            "divisor": problem.divisor,
            "fingerprint": problem.fingerprint,
            "description": fit.description(),
            "checksum": fit.checksum,
            "strengths": fit.strengths,
            "tol": float(fit.settings.tol),
            "solver_options": _solver_options(fit),
            "held": fit.held,
            "report": fit.report,
            "solver": state and state.with_grams(None),
            "gather": gathered.request if gathered and fit.running else None,
            "solver_name": fit.solver and fit.solver.key,
            "scales": (problem.objective.weight_scales, problem.objective.column_scales),
            "paper_plan": fit.paper_plan,
            "draws": fit.sampler.draws,
            "cache_fingerprint": fit.sampler.fingerprint,
            "generator": fit.loop.generator.get_state(),
            "passes": fit.queries.full,
            "sampled": fit.queries.keys(),
            "history": fit.history,
            "seconds": fit.seconds,
        }
    )


def widened(saved: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint from a device whose sums are float32, as if they had been float64."""

    def widen(tensor: torch.Tensor) -> torch.Tensor:
        return tensor.double() if tensor.is_floating_point() else tensor

    narrow = saved["fit"] is not None and saved["fit"]["held"].dtype == torch.float32
    return records.pack(saved, widen) if narrow else saved


def check(fit: Fit, saved: Any, version: int, parameters: list[torch.Tensor]) -> None:
    """Refuse a checkpoint that this fit cannot continue."""
    if saved is None:
        raise ValueError("this state was not saved by ReuseCatalyst; load only the model's state")
    for found in {version, saved["format_version"]} - set(range(1, FORMAT_VERSION + 1)):
        raise ValueError(
            f"the checkpoint has format version {found}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_reuse"
        )
    for name, here in identity(fit, parameters).items():
        if saved["identity"][name] != here:
            raise ValueError(
                f"the checkpoint is from another model or set-up: its {name} is "
                f"{saved['identity'][name]}, not {here}. Start a new optimizer instead"
            )
    if saved["fit"] is not None:
        _check_size(fit, saved["fit"])


def _check_size(fit: Fit, saved: dict[str, Any]) -> None:
    size = fit.problem.source.size
    expected = saved.get("loader_sizes", saved["sizes"])[fit.ranks.rank]
    if size not in (None, expected):
        raise ValueError(
            f"the checkpoint was made on {expected} rows, but this loader has {size}. Load only "
            "the model's state to warm-start on other data"
        )


def restore(fit: Fit, saved: dict[str, Any]) -> None:
    """Collective. Leaves the fit to set up anew if the model or the options have changed since."""
    problem, ranks = fit.problem, fit.ranks
    fit.layout, fit.report, fit.state = None, None, None
    passes = ranks.each(lambda: saved["passes"])
    if len(set(passes)) > 1:
        raise ValueError(
            f"the ranks loaded checkpoints from different passes ({passes}). Load rank 0's on all"
        )
    fit.queries.full, fit.seconds = saved["passes"], saved["seconds"]
    fit.queries.count_samples(saved["sampled"].cpu())
    fit.history = records.unpack(saved["history"], _CPU, list[Progress])
    fit.loop.generator.set_state(saved["generator"].cpu())
    problem.idle.update(saved["idle"])
    checksum = fit.parameters.checksum(problem.criterion)
    same = (checksum, fit.description()) == (saved["checksum"], saved["description"])
    draws, cache_fingerprint, has_solver = ranks.lead(
        lambda: (saved["draws"], saved["cache_fingerprint"], saved["solver"] is not None)
    )
    if not (all(ranks.each(lambda: same)) and draws):
        return
    problem.open(fit.parameters.trained(), problem.source.sweep())
    # A model that is now recognised as a linear head needs a new metric, and its tokens are rows.
    recognised = saved["has_head"] not in (None, problem.structure.head is not None)
    if problem.structure.tokens and saved["sizes"] == saved["loader_sizes"]:
        return
    objective = problem.objective
    scales = records.unpack(saved.get("scales", (None, None)), objective.device)
    objective.weight_scales, objective.column_scales = scales
    _restore_data(fit, saved, records.unpack(draws, _CPU, list[Draw]), cache_fingerprint)
    fit.paper_plan = records.unpack(saved["paper_plan"], _CPU, PaperPlan)
    report = records.unpack(saved["report"], objective.device, Report)
    fit.strengths = [tuple(pair) for pair in saved["strengths"]]
    fit.held = records.unpack(saved["held"], objective.device)
    if ranks.leads and has_solver:
        fit.solver = fit.new_solver(as_penalty(fit.strengths, objective), saved["solver_name"])
        fit.state = records.unpack(saved["solver"], objective.device, fit.solver.state_type)
    if recognised and report.status is Status.RUNNING:
        report = replace(report, request=replace(report.request, constant=None))
        if isinstance(fit.state, State):
            anew = {"purpose": "jump", "metric": None, "baseline": None}
            fit.state = replace(fit.state, request=report.request, **anew)  # type: ignore[arg-type]
    stricter = saved["tol"] != fit.settings.tol or (
        bool(fit.settings.certify) and not report.certified
    )
    reopened = report.status is not Status.RUNNING and stricter
    fit.report = replace(report, status=Status.RUNNING, certified=False) if reopened else report
    # Earlier releases did not store them, but gathered blocks show that there were no inner steps.
    implied = [fit.settings.acceleration, None] if _gathers(saved) else _solver_options(fit)
    alike = ranks.lead(lambda: saved.get("solver_options", implied) == _solver_options(fit))
    fit.abandoned = reopened or not has_solver or (fit.running and not alike)
    if not fit.abandoned:
        _gather_again(fit, saved.get("gather"))
    fit.layout, fit.checksum = fit.present_layout(), checksum


def _gathers(saved: dict[str, Any]) -> bool:
    return bool(((saved["solver"] or {}).get("metric") or {}).get("gathers"))


def _gather_again(fit: Fit, gather: Any) -> None:
    """Repeat the pass that gathered the metric's blocks, if one did."""

    def request() -> Any:
        if gather is None or not isinstance(fit.state, State) or fit.state.metric is None:
            return None
        point = fit.state.metric.built_at.point
        return records.pack(replace(fit.request, point=point, detail=MOMENTS, gather=gather))

    if (packed := fit.ranks.lead(request)) is None:
        return
    try:
        device = fit.problem.objective.device
        (evaluation,) = fit.problem.sweep([records.unpack(packed, device, Request)])
    except ChangedRows:
        raise ValueError(_OTHER_DATA) from None
    fit.state = fit.state and fit.state.with_grams(evaluation.grams)


def _restore_data(
    fit: Fit, saved: dict[str, Any], draws: list[Draw], cache_fingerprint: list[int]
) -> None:
    problem, ranks = fit.problem, fit.ranks
    problem.loader_sizes = list(saved["loader_sizes"])
    problem.sizes, problem.divisor = list(saved["sizes"]), saved["divisor"]
    problem.fingerprint = saved["fingerprint"] and tuple(saved["fingerprint"])
    try:
        fit.loop.current = fit.sampler.restore(draws, will_draw=fit.loop.mode != "reuse")
    except ChangedRows:
        ranks.each(lambda: _check_size(fit, saved))
        raise ValueError(_OTHER_DATA) from None
    if ranks.lead(lambda: fit.sampler.fingerprint) == cache_fingerprint:
        return
    if not (problem.streams and saved["fingerprint"]):
        raise ValueError(_OTHER_DATA)
    # The same rows in another order: positions name nothing in a shuffled stream, so draw again.
    fit.loop.current = None
