"""Saves a fit without its data, and takes it up again.

A checkpoint holds the cached rows' positions and the point where the metric was built. The rows
are fetched, and the metric built, again.
"""

from __future__ import annotations

from typing import Any

import torch

from torch_reuse.fitting import records
from torch_reuse.fitting.fit import Fit
from torch_reuse.fitting.paper_plan import PaperPlan
from torch_reuse.fitting.parameters import as_penalty
from torch_reuse.framework._result import Status

FORMAT_VERSION = 1
_CPU = torch.device("cpu")


def identity(fit: Fit, parameters: list[torch.Tensor]) -> dict[str, Any]:
    """What a checkpoint must share with the optimizer that loads it."""
    return {
        "list of parameter shapes": [list(parameter.shape) for parameter in parameters],
        "solver": "paper" if fit.settings.paper else "default",
        "number of ranks": fit.ranks.count,
    }


def save(fit: Fit) -> dict[str, Any] | None:
    if fit.report is None or fit.layout is None:
        return None
    problem = fit.problem
    return records.pack(
        {
            "sizes": problem.sizes,
            "divisor": problem.divisor,
            "fingerprint": problem.fingerprint,
            "description": _describe(fit),
            "checksum": fit.checksum,
            "strengths": fit.strengths,
            "tol": float(fit.settings.tol),
            "held": fit.held,
            "report": fit.report,
            "solver": None if fit.solver is None else fit.solver.state,
            "paper_plan": None if fit.paper_plan is None else vars(fit.paper_plan),
            "draws": fit.sampler.draws,
            "cache_fingerprint": fit.sampler.fingerprint,
            "generator": fit.loop.generator.get_state(),
            "passes": fit.queries.full,
            "sampled": fit.queries.keys(),
            "history": fit.history,
            "seconds": fit.seconds,
        }
    )


def _describe(fit: Fit) -> list[Any]:
    objective, criterion = fit.problem.objective, fit.problem.criterion
    name = getattr(criterion, "__name__", type(criterion).__name__)
    return [name, str(objective.dtype), [list(p.shape) for p in objective.parameters]]


def check(fit: Fit, saved: Any, version: int, parameters: list[torch.Tensor]) -> None:
    """Refuse a checkpoint that this fit cannot continue."""
    if saved is None:
        raise ValueError("this state was not saved by ReuseCatalyst; load only the model's state")
    for found in {version, saved["format_version"]} - {FORMAT_VERSION}:
        raise ValueError(
            f"the checkpoint has format version {found}, and this release reads version "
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
    size, expected = fit.problem.source.size, saved["sizes"][fit.ranks.rank]
    if size not in (None, expected):
        raise ValueError(
            f"the checkpoint was made on {expected} rows, but this loader has {size}. Load only "
            "the model's state to warm-start on other data"
        )


def restore(fit: Fit, saved: dict[str, Any]) -> None:
    """Collective. Leaves the fit to set up anew if the model or criterion has changed since."""
    problem, sampler, ranks = fit.problem, fit.sampler, fit.ranks
    fit.layout, fit.report = None, None
    fit.queries.full, fit.seconds = saved["passes"], saved["seconds"]
    fit.queries.count_samples(saved["sampled"])
    fit.history = records.unpack(saved["history"], _CPU)
    problem.open(fit.parameters.trained(), problem.source.sweep())
    checksum = fit.parameters.checksum(problem.criterion)
    same = (checksum, _describe(fit)) == (saved["checksum"], saved["description"])
    drawn = ranks.lead(lambda: (saved["draws"], saved["cache_fingerprint"]))
    if not (all(ranks.each(lambda: same)) and drawn[0]):
        return
    objective = problem.objective
    problem.sizes, problem.divisor = list(saved["sizes"]), saved["divisor"]
    problem.fingerprint = saved["fingerprint"] and tuple(saved["fingerprint"])
    if fit.loop.mode != "reuse" and (problem.weighted or sampler.needs_norms):
        sampler.before_pass(fit.loop.generator, first=True)  # later draws need every row's score
        problem.sweep([records.unpack(saved["report"], objective.device).request], sampler.watch)
    fit.loop.current = sampler.restore(records.unpack(drawn[0], _CPU))
    ranks.each(lambda: _check_size(fit, saved))
    if problem.source.random_access and ranks.lead(lambda: sampler.fingerprint) != drawn[1]:
        raise ValueError(
            "the checkpoint was made on other data: the cached rows differ. Load only the model's "
            "state to warm-start on other data"
        )
    fit.loop.generator.set_state(saved["generator"].cpu())
    fit.paper_plan = saved["paper_plan"] and PaperPlan(**saved["paper_plan"])
    report = records.unpack(saved["report"], objective.device)
    fit.strengths = [tuple(pair) for pair in saved["strengths"]]
    fit.held = records.unpack(saved["held"], objective.device)
    if ranks.leads:
        fit.solver = fit.new_solver(as_penalty(fit.strengths, objective.parameters), report.request)
        fit.solver.load(records.unpack(saved["solver"], objective.device))
    if report.status is not Status.RUNNING and saved["tol"] != fit.settings.tol:
        fit.held = None
    fit.report, fit.layout, fit.checksum = report, fit.parameters.layout(), checksum
