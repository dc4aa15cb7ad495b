"""A solver of its own for each output, all sharing the passes and the cache.

It takes what the batched solvers cannot: L1, bounds, no penalty, and outputs that got stuck.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import GRADIENT, MOMENTS, Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.opening import Opening, by_output
from torch_reuse._solver.outcomes import STATUSES, Outcomes
from torch_reuse._solver.solver import Report, Solver, SolverState
from torch_reuse._solver.state import State
from torch_reuse.framework._result import Status

_FOR = "For output "


class Family(Protocol):
    """The solvers that one output may pass through."""

    def first(self) -> Solver: ...

    def hand_over(self, state: Any) -> tuple[Solver, Any]: ...

    def named(self, key: str) -> Solver: ...

    def diagnosis(self, solver: Solver, state: Any) -> str: ...


@dataclass(frozen=True)
class Member:
    """An output that is being fitted, with its solver's key and state."""

    output: int
    key: str
    state: State


@dataclass(frozen=True)
class EachOutputState(SolverState):
    """The ``waiting`` outputs will begin at their ``starts``, as members finish and make room."""

    outcomes: Outcomes | None = None
    starts: Tensor | None = None
    members: tuple[Member, ...] = ()
    waiting: tuple[int, ...] = ()


@dataclass(frozen=True)
class EachOutput(Solver[EachOutputState]):
    """``family`` is given an output as a tensor. At most ``room`` are fitted at a time."""

    name, key, state_type = "app", "each_output", EachOutputState
    objective: LinearObjective
    penalty: Penalty
    tol: float
    family: Callable[[Tensor], Family]
    room: int
    # Each member's solver and cache, which remember what they have computed.
    _parts: dict[int, tuple[Family, Solver, Cache, Cache]] = field(default_factory=dict)

    @staticmethod
    def first_request(objective: Any, request: Request) -> Request:
        return by_output(objective, request, detail=GRADIENT, draw=True)

    def take_over(self, request: Request, outcomes: Outcomes) -> EachOutputState:
        """Go on with the outputs that another solver has left running."""
        return self._opened(EachOutputState(request), outcomes, outcomes.points)

    def _opened(
        self, state: EachOutputState, outcomes: Outcomes, starts: Tensor
    ) -> EachOutputState:
        waiting = tuple(outcomes.running.nonzero()[:, 0].tolist())
        return self._asking(replace(state, outcomes=outcomes, starts=starts, waiting=waiting))

    def _index(self, *outputs: int) -> Tensor:
        return torch.tensor(outputs, device=self.objective.device)

    def _parts_of(self, member: Member, cache: Cache) -> tuple[Family, Solver, Cache]:
        known, index = self._parts.get(member.output), self._index(member.output)
        if known is None or known[1].key != member.key or known[3] is not cache:
            family = self.family(index)
            known = family, family.named(member.key), cache.select(index), cache
            self._parts[member.output] = known
        return known[:3]

    def step(self, state: EachOutputState, evaluation: Evaluation, cache: Cache) -> EachOutputState:
        if state.outcomes is None:
            outcomes, _, starts = Opening.of(
                state.request, evaluation.parts[0], cache, self.penalty
            )
            return self._opened(state, outcomes, starts)
        members, points, figures, note = [], [], [], state.outcomes.note
        for member, found in zip(state.members, evaluation.parts, strict=True):
            family, solver, own_cache = self._parts_of(member, cache)
            own = solver.step(member.state, found, own_cache)
            report = solver.report(own, own_cache)
            solver, own = family.hand_over(own) if own.gives_way else (solver, own)
            points.append(report.point)
            figures.append(_figures(report))
            if report.status is Status.RUNNING:
                members.append(Member(member.output, solver.key, own))
                continue
            del self._parts[member.output]
            # Outputs mostly share their faults, such as collinear columns, so one is enough.
            if (diagnosis := family.diagnosis(solver, own)) and _FOR not in note:
                note = f"{note} {_FOR}{member.output}: {diagnosis}".strip()
        which = self._index(*(member.output for member in state.members))
        outcomes = state.outcomes.updated(which, torch.stack(points), points[0].new_tensor(figures))
        return self._asking(
            replace(state, outcomes=replace(outcomes, note=note), members=tuple(members))
        )

    def _asking(self, state: EachOutputState) -> EachOutputState:
        assert state.starts is not None
        members, count = list(state.members), max(0, self.room - len(state.members))
        for output in state.waiting[:count]:
            solver = self.family(self._index(output)).first()
            request = Request(
                state.starts[output], MOMENTS, state.request.precise, None, state.request.shift
            )
            members.append(Member(output, solver.key, solver.init(request)))
        parts = tuple(
            replace(one.state.request, outputs=self._index(one.output)) for one in members
        )
        request = replace(
            state.request, detail=GRADIENT, parts=parts, draw=any(part.draw for part in parts)
        )
        return replace(
            state, request=request, members=tuple(members), waiting=state.waiting[count:]
        )

    def report(self, state: EachOutputState, cache: Cache) -> Report:
        assert state.outcomes is not None
        point = state.outcomes.point(self.objective)
        return state.outcomes.report(state.request, point, self.tol, self.name)


def _figures(report: Report) -> list[float]:
    bound = math.inf if report.gap_bound is None else report.gap_bound
    return [
        report.objective,
        report.gradient_norm,
        report.gap_estimate,
        bound,
        STATUSES.index(report.status),
    ]
