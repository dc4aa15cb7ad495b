"""What the user is told of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping

from torch_reuse._checks import warn
from torch_reuse._solver.outcomes import named_outputs
from torch_reuse._solver.solver import Report
from torch_reuse.framework._result import ConvergenceWarning, Progress, Result, Status


def as_result(
    report: Report | None, unfinished: Status, passes: int, history: list[Progress]
) -> Result:
    if report is None:
        return Result(unfinished, math.nan, passes, 0, math.inf, None, tuple(history))
    status = unfinished if report.status is Status.RUNNING else report.status
    gaps = report.gap_estimate, report.gap_bound
    figures = report.objective, passes, report.rows_sampled, *gaps, tuple(history)
    return Result(
        status,
        *figures,
        report.certified,
        report.diagnosis,
        solver=report.solver,
        unconverged_outputs=report.unconverged_outputs,
    )


def warn_unless_converged(
    result: Result,
    preface: str = "",
    advice: Mapping[Status, str] | None = None,
    category: type[Warning] = ConvergenceWarning,
) -> None:
    """Also of an optimum that is in doubt. ``advice`` is in the terms of the caller's options."""
    if not result.converged:
        if result.unconverged_outputs:
            preface += f"The fit of {named_outputs(result.unconverged_outputs)} fell short. "
        warn(
            f"{preface}Not converged after {result.passes} passes ({result.status}; estimated "
            f"relative gap {result.gap_estimate:.1e}). "
            f"{(advice or {}).get(result.status, result.status.advice)} {result.diagnosis}".strip(),
            category,
        )
    elif result.diagnosis:
        warn(result.diagnosis)
