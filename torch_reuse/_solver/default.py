"""The default choice of parts for :class:`APP`."""

from __future__ import annotations

from typing import Literal

from torch_reuse._objective.objective import Objective
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.app import APP
from torch_reuse._solver.metric.proximal import CurvatureTerm
from torch_reuse._solver.steps.acceptance import Descent
from torch_reuse._solver.steps.extrapolation import LBFGS, RestartedMomentum
from torch_reuse._solver.steps.svrg import MiniBatches, WholeCache
from torch_reuse._solver.stopping.convergence import Convergence
from torch_reuse.framework import Loop

Acceleration = Literal["quasi_newton", "momentum"]


def default_solver(
    objective: Objective,
    penalty: Penalty,
    tol: float,
    loop: Loop,
    rows: int,
    acceleration: Acceleration,
    inner_steps: int | None,
    certify: bool | None,
) -> APP:
    metric = CurvatureTerm(penalty, rows=rows, adapts=inner_steps is None)
    momentum = acceleration == "momentum" and penalty.smooth
    return APP(
        objective,
        penalty,
        metric,
        inner=MiniBatches(inner_steps) if inner_steps and inner_steps > 1 else WholeCache(),
        noise=lambda _, solution: loop.perturb(solution),
        extrapolation=RestartedMomentum() if momentum else LBFGS(),
        acceptance=Descent(metric),
        stopping=Convergence(objective, penalty, tol, metric, certify),
    )
