"""The solver that needs no pass but the one that gathered the normal equations."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.passes import NOTHING, Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.gram.equations import NormalEquations
from torch_reuse._solver.solver import Report, Solver, SolverState
from torch_reuse.framework._result import Status


@dataclass(frozen=True)
class GramState(SolverState):
    """Once it has converged, the request's point is the solution."""

    value: float = math.nan
    slope: float = math.nan
    gap: float = math.inf


@dataclass(frozen=True)
class GramSolver(Solver[GramState]):
    """Finishes in one step with a certificate, or gives way."""

    name, state_type = "gram", GramState
    equations: NormalEquations
    penalty: Penalty

    @staticmethod
    def first_request(objective: Any, request: Request) -> Request:
        return replace(request, detail=NOTHING)

    def step(self, state: GramState, evaluation: Evaluation, cache: Cache | None) -> GramState:
        return next(solve_all(self.equations, [self.penalty], state.request))

    @classmethod
    def report(cls, state: GramState, cache: Cache | None = None) -> Report:
        figures = state.value, state.slope, state.gap, state.gap
        facts = state.request, state.request.point, state.status, *figures
        return Report(*facts, certified=state.status is Status.CONVERGED, solver=cls.name)


def solve_all(
    equations: NormalEquations, penalties: Iterable[Penalty], request: Request
) -> Iterator[GramState]:
    """The step for each of many penalties, whose certificates are cheaper together."""
    for found in equations.solve(iter(penalties)):
        if found is None:
            yield GramState(request, gives_way=True)
        else:
            yield GramState(
                replace(request, point=found.point), Status.CONVERGED, False, *found[1:]
            )
