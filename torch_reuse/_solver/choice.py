"""Which solver begins a fit, and which goes on when one gives way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from torch_reuse._objective.objective import Objective
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.app import APP
from torch_reuse._solver.metric.proximal import CurvatureTerm
from torch_reuse._solver.newton.solver import Certification, HessianTerm, NewtonSolver
from torch_reuse._solver.solver import Solver, SolverState
from torch_reuse._solver.steps.acceptance import Descent
from torch_reuse._solver.steps.extrapolation import LBFGS, RestartedMomentum
from torch_reuse._solver.steps.svrg import MiniBatches, WholeCache
from torch_reuse._solver.stopping.convergence import Convergence
from torch_reuse.framework import Loop

Acceleration = Literal["quasi_newton", "momentum"]


@dataclass(frozen=True)
class Solvers:
    """All that could solve one problem. ``rows`` are the data's, and ``memory`` is in bytes."""

    objective: Objective
    penalty: Penalty
    tol: float
    loop: Loop
    rows: int
    memory: float
    acceleration: Acceleration
    inner_steps: int | None
    certify: bool | None

    def first(self) -> Solver:
        return self._app()

    def hand_over(self, state: Any) -> tuple[Solver, SolverState]:
        """The solver that goes on from a state that gives way, and its own state."""
        successor = self._newton()
        return successor, successor.take_over(state)

    def named(self, name: str) -> Solver:
        """The one that a checkpoint names."""
        return {APP.name: self._app, NewtonSolver.name: self._newton}[name]()

    def _app(self) -> APP:
        return APP(**self._parts(CurvatureTerm, Convergence))

    def _newton(self) -> NewtonSolver:
        return NewtonSolver(**self._parts(HessianTerm, Certification))

    def _parts(self, term: type[CurvatureTerm], rule: type[Convergence]) -> dict[str, Any]:
        penalty, steps = self.penalty, self.inner_steps
        metric = term(penalty, rows=self.rows, memory=self.memory, adapts=steps is None)
        momentum = self.acceleration == "momentum" and penalty.smooth
        return {
            "objective": self.objective,
            "penalty": penalty,
            "metric": metric,
            "inner": MiniBatches(steps) if steps and steps > 1 else WholeCache(),
            "noise": lambda _, solution: self.loop.perturb(solution),
            "extrapolation": RestartedMomentum() if momentum else LBFGS(),
            "acceptance": Descent(metric),
            "stopping": rule(self.objective, penalty, self.tol, metric, self.certify),
        }
