"""Fits many penalties on one cache, and shares their passes over the data."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_reuse._fit.fit import NO_PASS, Fit, make_passes
from torch_reuse._fit.parameters import Parameters
from torch_reuse._fit.penalties import as_penalty
from torch_reuse._objective.passes import MOMENTS, NOTHING
from torch_reuse._path.starts import Starts
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import memory, tuning
from torch_reuse._solver.costs import Budget
from torch_reuse._solver.gram.solver import GramSolver, solve_all
from torch_reuse._solver.metric import gathered
from torch_reuse._solver.solver import Neighbour
from torch_reuse.framework._result import Result

_MOST_IN_FLIGHT = 4  # more cost more arithmetic than they save reading
_CRUSHING = 1e30  # an L1 strength that no gradient overcomes
_STRENGTH_ACCURACY = 1e-7  # relative; about the rounding of a float32 gradient


class Ended(NamedTuple):
    """One fit of a path. ``place`` is its penalty's in the list that was given."""

    place: int
    point: Tensor
    result: Result


class Path:
    """Keeps a few fits in flight. Each goes on from those that have ended.

    ``shared`` has the strongest penalty, and ``guide`` has the solutions of a like path.
    """

    def __init__(
        self, shared: Fit, max_passes: int, fits: int, guide: Starts | None = None
    ) -> None:
        self.shared, self._max_passes, shared.fits = shared, max_passes, fits
        self.starts: Starts = Starts(guide)
        self._first, evaluation = shared.first_pass()
        # A pass holds no penalty, so any fit can start from one without making it again.
        self._made = None if evaluation is None else (self._first, evaluation)
        self._latest: Fit | None = None

    def fits(self, penalties: Sequence[Parameters]) -> Iterator[Ended]:
        """In their order, which should be from the strongest. Stopping early saves the rest."""
        ended, waiting = {}, [*range(len(penalties))]
        if (equations := self.shared.equations) is not None:
            fits = [*map(self._copy, penalties)]
            states = solve_all(equations, (_penalty_once(fit) for fit in fits), self._first)
            for place, (fit, state) in enumerate(zip(fits, states, strict=True)):
                if not state.gives_way:
                    fit.take(GramSolver.report(state))
                    ended[place] = Ended(
                        place, state.request.point, replace(fit.result(), passes=1)
                    )
                    waiting.remove(place)
        rest = self._by_passes(penalties, waiting)
        for place in range(len(penalties)):
            while place not in ended:
                found = next(rest)
                ended[found.place] = found
            yield ended.pop(place)

    def _by_passes(self, penalties: Sequence[Parameters], waiting: list[int]) -> Iterator[Ended]:
        flying: dict[int, Fit] = {}
        room = 0
        while waiting or flying:
            if waiting and len(flying) < max(room, 1):
                place = waiting.pop(0)
                flying[place] = self._launch(penalties[place])
            else:
                make_passes([[*flying.values()]])
                room = room or self._room(next(iter(flying.values())))
            for place, fit in [*flying.items()]:
                if not fit.running or len(fit.history) >= self._max_passes:
                    del flying[place]
                    yield self._ended(place, fit)

    def _copy(self, parameters: Parameters) -> Fit:
        """It shares the problem, the sampler and the cache, and has its own solver."""
        fit = copy.copy(self.shared)
        fit.parameters, fit.history, fit.equations = parameters, [], None
        return fit

    def _launch(self, parameters: Parameters) -> Fit:
        fit, latest, objective = self._copy(parameters), self._latest, self.shared.problem.objective
        request, neighbour, start = self._first, None, None
        if latest is not None and latest.report is not None:
            request = replace(request, point=latest.report.point)
            if latest.state is not None and latest.solver is not None and latest.loop.current:
                neighbour = Neighbour(latest.solver.penalty, latest.state, latest.loop.current[0])
        place = _place(parameters.strengths(objective.parameters))
        # Solutions under a penalty with kinks do not lie on a smooth curve.
        if fit.penalty.smooth and objective.convex and math.isfinite(place):
            start = self.starts.at(place)
            start = None if start is None else objective.representable(start)
        if start is not None and not start.equal(request.point):
            request = replace(request, point=start)
        elif self._made is not None and self._made[0].point.equal(request.point):
            fit.start(self._made[0])
            if latest is None or not (fit.request.parts or fit.request.newton):
                fit.advance(self._made[1])
            return fit
        fit.start(request, neighbour)
        if fit.request.detail == NOTHING:  # the path's first pass stands for this one
            fit.advance(NO_PASS)
        return fit

    def _ended(self, place: int, fit: Fit) -> Ended:
        assert fit.report is not None
        result, point = replace(fit.result(limited=True), passes=len(fit.history)), fit.report.point
        if result.converged and math.isfinite(along := _place(fit.strengths)):
            self.starts.solutions[along] = point if fit.report.onward is None else fit.report.onward
        made, self._made, self._latest = self._made, None, fit
        if fit.accepted is not None:
            # Curvature that a solver still trusts will do for a start. The constant output is one
            # solver's own business.
            request, evaluation = fit.accepted
            moments = evaluation.moments or (made and made[1].moments)
            if moments or not fit.problem.objective.width:
                self._made = (
                    replace(request, detail=MOMENTS, constant=None, newton=None),
                    replace(evaluation, moments=moments, at_constant=None, second_order=None),
                )
        return Ended(place, point, result)

    def _room(self, fit: Fit) -> int:
        """How many fits share a pass.

        A fit that starts from its finished neighbours needs least arithmetic, so they share only
        where reading the data costs more than that, and as far as their solvers fit in memory.
        """
        shared, problem = self.shared, self.shared.problem
        objective, source = problem.objective, problem.source

        def count() -> int:
            (cache,), rows = shared.loop.sample(), sum(problem.sizes)
            each = memory.of_solver(objective)
            each += cache.rows * memory.per_cached_row(objective, problem.encoded_sample)
            if objective.width and gathered.pays(Budget(cache, rows)):
                each += memory.of_gathering(objective, rows)
            budget = min(tuning.SOLVERS_BYTES, problem.memory / 2)
            return max(1, min(_MOST_IN_FLIGHT, int(budget / each)))

        def read_in_place() -> bool:
            sliced = source.fixed and source.large_reads and not source.lazy
            return fit.request.detail == NOTHING or (sliced and objective.device.type == "cpu")

        return 1 if all(shared.ranks.each(read_in_place)) else shared.ranks.lead(count)

    def largest_l1(self, with_l1: Callable[[float], Parameters]) -> float:
        """The least L1 strength that holds every penalised weight at zero, or at its bound."""
        penalty, equations = self._copy(with_l1(1.0)).penalty, self.shared.equations
        if equations is not None and (found := equations.largest_l1(penalty)) is not None:
            return found * (1 + _STRENGTH_ACCURACY)
        point = next(self._by_passes([with_l1(_CRUSHING)], [0])).point
        if self._made is not None and self._made[0].point.equal(point):
            evaluation = self._made[1]
        else:
            (evaluation,) = self.shared.problem.sweep([replace(self._first, point=point)])
        gradient = (evaluation.gradient + penalty.l2 * point) * (penalty.growth > 0)
        low, high = -math.log(_CRUSHING), math.log(_CRUSHING)
        while high - low > _STRENGTH_ACCURACY:  # bisection serves every penalty alike
            middle = (low + high) / 2
            moves = penalty.least_subgradient(point, gradient / math.exp(middle)).any()
            low, high = (middle, high) if moves else (low, middle)
        return math.exp(high + _STRENGTH_ACCURACY) if low > -math.log(_CRUSHING) else 0.0


def _penalty_once(fit: Fit) -> Penalty:
    """Without keeping it: a long path's would fill the memory."""
    objective = fit.problem.objective
    return as_penalty(fit.parameters.strengths(objective.parameters), objective)


def _place(strengths: list[Any]) -> float:
    """Along the path. It is the same for all folds, whose columns' scales differ."""
    decay = np.mean(strengths[0][0])
    return math.log(decay) if decay > 0 else -math.inf
