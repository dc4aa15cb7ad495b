"""What the leader's solver tells every rank after a pass, and what the user is told."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.objective import Request
from torch_reuse._solver.app import APP
from torch_reuse._solver.state import State
from torch_reuse.framework._result import ConvergenceWarning, Progress, Result, Status


@dataclass(frozen=True)
class Report:
    """``point`` is the best so far. Gaps are relative."""

    request: Request
    point: Tensor
    status: Status = Status.RUNNING
    objective: float = math.nan
    gradient_norm: float = math.nan
    gap_estimate: float = math.inf
    gap_bound: float | None = None
    prox: float = 0.0
    rows_sampled: int = 0
    certified: bool = False
    diagnosis: str = ""

    @staticmethod
    def of(solver: APP, state: State, cache: Cache, rows_sampled: int) -> Report:
        best, bound, view = state.incumbent, solver.stopping.bound(state), solver.view(state, cache)
        converged = state.status is Status.CONVERGED
        scale = solver.stopping.scale(state, view) if converged else state.gain

        def relative(gap: float) -> float:
            return gap / scale if scale > 0 and gap >= 0 else 0.0 if converged else math.inf

        return Report(
            state.request,
            best.point,
            state.status,
            best.value,
            best.slope,
            relative(state.gap),
            None if bound is None else relative(bound),
            solver.metric.weight(state, view),
            rows_sampled,
            converged and bound is not None and bound <= solver.stopping.target(state, view),
        )


def as_result(
    report: Report | None, unfinished: Status, passes: int, history: list[Progress]
) -> Result:
    if report is None:
        return Result(unfinished, math.nan, passes, 0, math.inf, None, tuple(history))
    status = unfinished if report.status is Status.RUNNING else report.status
    gaps = report.gap_estimate, report.gap_bound
    figures = report.objective, passes, report.rows_sampled, *gaps, tuple(history)
    return Result(status, *figures, certified=report.certified, diagnosis=report.diagnosis)


def warn_unless_converged(result: Result) -> None:
    if not result.converged:
        warnings.warn(
            f"Not converged after {result.passes} passes ({result.status}; estimated relative gap "
            f"{result.gap_estimate:.1e}). {result.status.advice} {result.diagnosis}".strip(),
            ConvergenceWarning,
            stacklevel=3,
        )
    elif result.diagnosis:
        warnings.warn(result.diagnosis, stacklevel=3)
