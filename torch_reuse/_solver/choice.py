"""Which solver begins a fit, and which goes on when one gives way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, cast

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch
from torch_reuse._losses.families import Squared
from torch_reuse._objective.passes import MOMENTS, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import memory, tuning
from torch_reuse._solver.app import APP
from torch_reuse._solver.batched.eigenbasis import eigenbasis_cost
from torch_reuse._solver.batched.in_memory import InMemory
from torch_reuse._solver.batched.ridge import Ridge, shape_of
from torch_reuse._solver.batched.solver import BatchedState
from torch_reuse._solver.batched.streamed import Streamed
from torch_reuse._solver.coordinate.solver import CoordinateSolver, suits_coordinates
from torch_reuse._solver.each_output import EachOutput
from torch_reuse._solver.gram.equations import NormalEquations
from torch_reuse._solver.gram.solver import GramSolver
from torch_reuse._solver.metric.proximal import CurvatureTerm
from torch_reuse._solver.newton.cost import begins
from torch_reuse._solver.newton.solver import Certification, HessianTerm, NewtonSolver
from torch_reuse._solver.solver import Solver, SolverState
from torch_reuse._solver.state import State
from torch_reuse._solver.steps.acceptance import Descent
from torch_reuse._solver.steps.extrapolation import LBFGS, RestartedMomentum
from torch_reuse._solver.steps.svrg import MiniBatches, WholeCache
from torch_reuse._solver.stopping.convergence import Convergence
from torch_reuse.framework import Loop

Acceleration = Literal["quasi_newton", "momentum"]


@dataclass(frozen=True)
class Solvers:
    """All that could solve one problem.

    Attributes:
        sample: a few encoded rows.
        rows, cached: how many the data has and the cache will hold. 0 until they are known.
        holdable: whether an automatic cache could hold them all, if a solver asked for that.
        memory: the bytes that are free.
        free: whether the user has left it open which solver runs.
        fits: how many fits share the rows.
        equations: the normal equations, if the first pass gathers them.
        diagnose: puts what an ended fit's state shows into words.
    """

    objective: Any
    penalty: Penalty
    tol: float
    loop: Loop
    sample: Batch
    rows: int
    cached: int
    memory: float
    acceleration: Acceleration
    inner_steps: int | None
    certify: bool | None
    diagnose: Callable[[Any, Solver, Any], str]
    free: bool = False
    holdable: bool = False
    fits: int = 1
    equations: NormalEquations | None = None

    def first(self) -> Solver:
        if self._at_hand and (ridge := self._ridge()):
            return ridge
        if self._at_hand and self._steps_in_memory:
            return self._in_memory()
        if self.equations is not None and self.free:
            return GramSolver(self.equations, self.penalty)
        if self._by_coordinates:
            return self._coordinate()
        return self._by_passes()

    def wanted_equations(self) -> NormalEquations | None:
        """For the first pass to gather, if the Gram solver is the one to begin with."""
        objective, sample = self.objective, self.sample
        if not (self.free and objective.convex and self._is_ridge) or self._at_hand:
            return None
        # For one smooth fit, a few passes in float32 cost no more than one in float64.
        much = self.fits > 1 or objective.outputs > 1 or not self.penalty.smooth
        if not (much and NormalEquations.pay(objective, sample, self.fits * objective.outputs)):
            return None
        equations = NormalEquations(objective, sample, self.tol)
        return equations if self.fits > 1 or equations.take(self.penalty) else None

    def hand_over(self, state: Any) -> tuple[Solver, SolverState]:
        """The solver that goes on from a state that gives way, and its own state."""
        if isinstance(state, State):
            newton = self._newton()
            return newton, newton.take_over(state)
        request = Request(
            state.request.point, MOMENTS, state.request.precise, None, state.request.shift
        )
        successor = self._by_passes()
        if isinstance(state, BatchedState) and state.outcomes is not None:
            if state.baselines is None:  # after a ridge
                request = replace(request, precise=True)
                successor = self._in_memory() if self._steps_in_memory else successor
            elif self.objective.separates:
                each = self._each_output()
                return each, each.take_over(request, state.outcomes)
            else:
                request = replace(request, point=state.outcomes.point(self.objective))
        return successor, successor.init(successor.first_request(self.objective, request))

    def named(self, key: str) -> Solver:
        """The one that a checkpoint names."""
        makers: dict[str, Callable[[], Solver]] = {
            APP.name: self._app,
            NewtonSolver.name: self._newton,
            InMemory.name: self._in_memory,
            CoordinateSolver.name: self._coordinate,
            Streamed.key: self._streamed,
            EachOutput.key: self._each_output,
        }
        makers[Ridge.name] = lambda: self._ridge() or self._in_memory()
        makers[GramSolver.name] = lambda: GramSolver(cast(Any, self.equations), self.penalty)
        return makers[key]()

    def diagnosis(self, solver: Solver, state: Any) -> str:
        return self.diagnose(self.objective, solver, state)

    @cached_property
    def _decayed(self) -> bool:
        """Whether it is a convex fit with weight decay on every weight, and no other penalty."""
        objective, penalty = self.objective, self.penalty
        return (
            objective.convex and penalty.smooth and bool(objective.split(penalty.l2)[0].min() > 0)
        )

    @property
    def _at_hand(self) -> bool:
        objective, rows = self.objective, self.rows
        if not (self.free and objective.ranks == 1 and 0 < rows == self.cached and self._decayed):
            return False
        known = objective.loss.separates or objective.loss.couples
        return known and self.sample.inputs.strided is not None

    @property
    def _steps_in_memory(self) -> bool:
        objective, rows = self.objective, self.rows
        steps = tuning.EIGENBASIS_STEPS * self.fits * 4 * rows * objective.size
        cheap = eigenbasis_cost(rows, objective.width) <= steps + tuning.CHEAP_EIGENBASIS
        return cheap and rows * objective.outputs <= tuning.MOST_PREDICTORS

    @property
    def _by_coordinates(self) -> bool:
        objective, x = self.objective, self.sample.inputs
        at_hand = self.free and self.holdable and objective.ranks == 1 and objective.convex
        return (
            at_hand
            and suits_coordinates(objective, self.penalty, x, self.rows, self.memory)
            and not begins(objective, self.penalty, self.rows)
        )

    @property
    def _is_ridge(self) -> bool:
        weight = self.sample.weight
        return type(self.objective.loss) is Squared and (weight is None or weight.ndim == 1)

    def _by_passes(self) -> Solver:
        objective, penalty, loop = self.objective, self.penalty, self.loop
        # A noise hook is given the whole point.
        if not (objective.separates and penalty.separates and loop.noise is None):
            on_table = self.free and self.rows and begins(objective, penalty, self.rows)
            return self._newton() if on_table else self._app()
        usual = (loop.mode, self.acceleration, self.inner_steps) == ("reuse", "quasi_newton", None)
        many = objective.outputs > tuning.FEW_OUTPUTS
        if self._decayed and usual and many and not self.certify:
            return self._streamed()
        # Least squares has one Hessian for all its outputs, and so one pace.
        alike = self._is_ridge and penalty.smooth and objective.outputs > tuning.CHECKED_OUTPUTS
        return self._app() if alike and not self._decayed else self._each_output()

    def _ridge(self) -> Ridge | None:
        shape = shape_of(self.objective, self.penalty) if self._is_ridge else None
        return shape and Ridge(
            self.objective, self.penalty, self.tol, self.certify, self.fits, shape
        )

    def _in_memory(self) -> InMemory:
        return InMemory(self.objective, self.penalty, self.tol, self.certify)

    def _coordinate(self) -> CoordinateSolver:
        return CoordinateSolver(self.objective, self.penalty, self.tol)

    def _streamed(self) -> Streamed:
        return Streamed(self.objective, self.penalty, self.tol, self.certify, self.rows, self._room)

    def _each_output(self) -> EachOutput:
        objective = self.objective
        places = objective.by_output(torch.arange(objective.size, device=objective.device))

        def family(output: Tensor) -> Solvers:
            own = objective.select(output), self.penalty.select(places[output][0])
            return replace(self, objective=own[0], penalty=own[1], free=False, equations=None)

        family(self._first_output).first()  # it refuses what no output could do
        return EachOutput(objective, self.penalty, self.tol, family, self._room)

    @property
    def _first_output(self) -> Tensor:
        return torch.zeros(1, dtype=torch.int64, device=self.objective.device)

    @property
    def _room(self) -> int:
        """How many outputs can have a solver each at one time."""
        one = self.objective.select(self._first_output)
        each = memory.of_solver(one) + memory.of_predictors(self.cached)
        return max(1, int(min(tuning.SOLVERS_BYTES, self.memory / 2) / each))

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
