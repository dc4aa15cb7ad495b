"""Fits many penalties on one cache, and shares their passes over the data."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

from torch import Tensor

from torch_reuse._data.batch import Batch
from torch_reuse._fit.fit import Fit, make_passes
from torch_reuse._fit.parameters import Parameters
from torch_reuse._fit.penalties import as_penalty
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import MOMENTS, Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import memory
from torch_reuse._solver.costs import Budget
from torch_reuse._solver.gram.equations import NormalEquations
from torch_reuse._solver.gram.solver import GramSolver, solve_all
from torch_reuse._solver.metric import gathered
from torch_reuse.framework._result import Result

_SOLVERS_BYTES = 1 << 30
_MOST_IN_FLIGHT = 4  # more cost more arithmetic than they save reading
_CRUSHING = 1e30  # an L1 strength that no gradient overcomes
_STRENGTH_ACCURACY = 1e-7  # relative; about the rounding of a float32 gradient


@dataclass(frozen=True)
class _Start:
    """A pass that any penalty can start from, since an evaluation holds no penalty."""

    request: Request
    evaluation: Evaluation


class Path:
    """Keeps a few fits in flight. When one ends, the next starts from the best point known.

    Under squared loss, those that :class:`GramSolver` can solve never take off.
    """

    def __init__(self, shared: Fit, max_passes: int, fits: int) -> None:
        self._shared, self._max_passes, self._fits = shared, max_passes, fits
        self._penalties: Sequence[Parameters] = ()
        self._flying: dict[int, Fit] = {}
        self._ended: dict[int, tuple[Tensor, Result]] = {}
        # The first pass, then the latest accepted pass of each fit that is or was just in flight.
        self._starts = {-1: _Start(*shared.first_pass(self._gather))}

    @cached_property
    def _gram(self) -> NormalEquations | None:
        problem = self._shared.problem
        objective = cast(LinearObjective, problem.objective)
        sample = objective.encode(problem.sample)
        if not NormalEquations.pay(objective, sample, self._fits):
            return None
        return NormalEquations(objective, sample, self._shared.settings.tol)

    def _gather(self, _: Batch, rows: Batch | None) -> None:
        if self._gram is not None and rows is not None:
            self._gram.add(rows)

    def _penalty(self, parameters: Parameters) -> Penalty:
        objective = self._shared.problem.objective
        return as_penalty(parameters.strengths(objective.parameters), objective)

    def solve(
        self, penalties: Sequence[Parameters], order: Sequence[int], on_end: Callable[[], object]
    ) -> tuple[tuple[Tensor, ...], tuple[Result, ...]]:
        waiting, in_order = [*order], (self._penalty(penalties[index]) for index in order)
        states = solve_all(self._gram, in_order, self._starts[-1].request) if self._gram else ()
        for index, state in zip(order, states, strict=False):
            if not state.gives_way:
                fit = self._copy(penalties[index])
                fit.take(GramSolver.report(state))
                self._ended[index] = state.request.point, fit.result()
                waiting.remove(index)
                on_end()
        self._iterate(penalties, waiting, on_end)
        points, results = zip(*(self._ended[index] for index in sorted(order)), strict=True)
        return points, results

    def _iterate(
        self, penalties: Sequence[Parameters], order: list[int], on_end: Callable[[], object]
    ) -> None:
        self._penalties, self._on_end = penalties, on_end
        if order:
            make_passes(self._schedule(order[::-1]))

    def largest_l1(self, with_l1: Callable[[float], Parameters]) -> float:
        """The least L1 strength that holds every penalised weight at zero, or at its bound."""
        penalty = self._penalty(with_l1(1.0))
        if self._gram is not None and (found := self._gram.largest_l1(penalty)) is not None:
            return found * (1 + _STRENGTH_ACCURACY)
        self._iterate([with_l1(_CRUSHING)], [0], lambda: None)
        start = self._starts[0]
        point = start.request.point
        gradient = (start.evaluation.gradient + penalty.l2 * point) * (penalty.growth > 0)
        low, high = -math.log(_CRUSHING), math.log(_CRUSHING)
        while high - low > _STRENGTH_ACCURACY:  # bisection serves every penalty alike
            middle = (low + high) / 2
            moves = penalty.least_subgradient(point, gradient / math.exp(middle)).any()
            low, high = (middle, high) if moves else (low, middle)
        return math.exp(high + _STRENGTH_ACCURACY) if low > -math.log(_CRUSHING) else 0.0

    def _schedule(self, waiting: list[int]) -> Iterator[list[Fit]]:
        self._launch(waiting.pop())
        room = self._room()
        while waiting or self._flying:
            if waiting and len(self._flying) < room:
                self._launch(waiting.pop())
                continue
            yield list(self._flying.values())
            for index in list(self._flying):
                self._review(index)

    def _room(self) -> int:
        """How many fits share a pass.

        A fit that starts from its finished neighbour needs least arithmetic, so they share only
        where reading the data costs more than that, and as far as their solvers fit in memory.
        """
        shared = self._shared
        objective = shared.problem.objective

        def count() -> int:
            (cache,) = shared.loop.sample()
            rows, sample = sum(shared.problem.sizes), objective.encode(shared.problem.sample)
            each = memory.of_solver(objective) + cache.rows * memory.per_cached_row(
                objective, sample
            )
            if objective.width and gathered.pays(Budget(cache, rows)):
                each += memory.of_gathering(objective, rows)
            budget = min(_SOLVERS_BYTES, shared.problem.memory / 2)
            return max(1, min(_MOST_IN_FLIGHT, int(budget / each)))

        def read_in_place() -> bool:
            source = shared.problem.source
            sliced = source.fixed and source.large_reads and not source.lazy
            return sliced and objective.device.type == "cpu"

        return 1 if all(shared.ranks.each(read_in_place)) else shared.ranks.lead(count)

    def _copy(self, parameters: Parameters) -> Fit:
        """It shares the problem, the sampler and the cache, and has its own solver."""
        fit = copy.copy(self._shared)
        fit.parameters, fit.history = parameters, []
        return fit

    def _launch(self, index: int) -> None:
        fit = self._flying[index] = self._copy(self._penalties[index])
        penalty = self._penalty(fit.parameters)
        start = min(
            self._starts.values(),
            key=lambda start: start.evaluation.loss + penalty.value(start.request.point),
        )
        self._starts = {i: s for i, s in self._starts.items() if i in self._flying} | {index: start}
        fit.start(start.request)
        fit.advance(start.evaluation)
        self._review(index)

    def _review(self, index: int) -> None:
        fit = self._flying[index]
        assert fit.report is not None and fit.accepted is not None
        # Curvature that a solver still trusts will do for a start, and saves a pass. The constant
        # output is one solver's own business.
        request, evaluation = fit.accepted
        moments = evaluation.moments or self._starts[index].evaluation.moments
        self._starts[index] = _Start(
            replace(request, detail=MOMENTS, constant=None, newton=None),
            replace(evaluation, moments=moments, at_constant=None, second_order=None),
        )
        if not fit.running or len(fit.history) >= self._max_passes:
            result = replace(fit.result(limited=True), passes=len(fit.history))
            self._ended[index] = fit.report.point, result
            del self._flying[index]
            self._on_end()
