"""The solver for one output on wide sparse rows, such as text.

A sample of such rows misses most columns, so it takes them all. Each step minimises the quadratic
model by sweeps over the columns, and counts as a pass. It converges only on a dual bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, cast

from torch import Tensor

from torch_reuse._data.matrices import Matrix
from torch_reuse._data.matrices.csr import CSR
from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import NOTHING, Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.baseline import Baselines
from torch_reuse._solver.batched.certificate import dual_bound
from torch_reuse._solver.batched.rows import Rows, Terms
from torch_reuse._solver.batched.solver import BatchedState
from torch_reuse._solver.coordinate.model import Columns, Model
from torch_reuse._solver.outcomes import CONVERGED, RUNNING, Outcomes
from torch_reuse._solver.solver import Report, Solver
from torch_reuse.framework._result import Status


def suits_coordinates(
    objective: LinearObjective, penalty: Penalty, sample: Matrix, rows: int, memory: float
) -> bool:
    """Whether the solver can take this problem, of which ``sample`` has a few rows, and is fast."""
    layout, entries = objective.layout, sample.stored_per_row
    if not (isinstance(sample, CSR) and sample.compiled and layout and objective.outputs == 1):
        return False
    if rows * entries > min(tuning.MOST_ENTRIES, memory / tuning.ENTRY_BYTES):
        return False
    # Rows of one length are categories. Under a ridge all their collinear levels stay in the model.
    categories = layout.pairs < tuning.EVEN_ROWS * (entries - len(layout.dense)) ** 2
    bounded = penalty.separates and objective.split(penalty.l2 + penalty.growth)[0].all()
    return objective.loss.separates and bool(bounded) and not (categories and penalty.smooth)


@dataclass(frozen=True)
class CoordinateSolver(Solver[BatchedState]):
    """It gives way where sweeps or steps are slow."""

    name, state_type, takes_all_rows = "coordinate", BatchedState, True

    objective: LinearObjective
    penalty: Penalty
    tol: float

    @staticmethod
    def first_request(objective: Any, request: Request) -> Request:
        return replace(request, detail=NOTHING)

    def step(self, state: BatchedState, evaluation: Evaluation, cache: Cache) -> BatchedState:
        rows, point = Rows.of(cache, False), self._held(state.request.point)
        if state.baselines is None:
            state, point = self._begin(state, cache, rows, point)
        assert state.baselines is not None
        at = rows.terms(rows.predictors(point))
        value = float(at.loss) + self.penalty.value(point)
        if state.outcomes and not value < float(state.outcomes.figures[0, 0]):
            return replace(state, gives_way=True)
        if Columns not in cache.derived:
            cache.derived[Columns] = Columns(cast(CSR, rows.x))
        model = Model(cache.derived[Columns], rows, at, point, self.penalty)

        scale = max(tuning.LEAST_GAIN * abs(value), float(state.baselines.surely) - value)
        target, bound, solved = self.tol * scale, math.inf, model.descend()
        if solved and model.fall <= tuning.WORTH_LEVELLING * target:
            budget = value - self._least_loss(rows)
            solved = model.level(target, budget)
            if solved and model.fall <= target:
                bound = dual_bound(rows, at.z, point, model.minimum - point, self.penalty, budget)
        gap, done = min(model.fall, bound), bound <= target

        slope = float(self.penalty.least_subgradient(point, model.gradient).norm())
        gaps = point.new_tensor([gap, bound]).div(scale).nan_to_num(0, math.inf).tolist()
        figures = point.new_tensor([[value, slope, *gaps, CONVERGED if done else RUNNING]])
        state = replace(state, outcomes=Outcomes(point[None], figures))
        if done:
            return replace(state, status=Status.CONVERGED, onward=model.minimum)
        if not solved or state.steps >= tuning.MOST_COORDINATE_STEPS:
            return replace(state, gives_way=True)
        trial = self._search(rows, at, point, model, value)
        return replace(state, request=replace(state.request, point=trial), steps=state.steps + 1)

    def _held(self, point: Tensor) -> Tensor:
        return self.objective.representable(self.penalty.project(point))

    def _value(self, rows: Rows, z: Tensor, point: Tensor) -> float:
        loss = self.objective.loss.total(z.T, *rows.batch[1:3])
        return rows.scale * float(loss) + self.penalty.value(point)

    def _begin(
        self, state: BatchedState, cache: Cache, rows: Rows, point: Tensor
    ) -> tuple[BatchedState, Tensor]:
        """From the given point or from the bias-only model, whichever is better."""
        decay = self.objective.split(self.penalty.l2)[1]
        baselines = Baselines.fitted(cache, None if decay is None else decay[None])
        plain = self._held(self.objective.constant_model(baselines.best[0]))
        better = point.any() and self._value(rows, rows.predictors(point), point) <= baselines.value
        return replace(state, baselines=baselines), point if better else plain

    def _least_loss(self, rows: Rows) -> float:
        """A lower bound. Only L1 needs one, and most losses are never negative."""
        loss = self.objective.loss
        if self.penalty.smooth or loss.classifies or loss.quadratic:
            return 0.0
        return rows.scale * float(loss.infimum(*rows.batch[1:3]))

    def _search(self, rows: Rows, at: Terms, point: Tensor, model: Model, value: float) -> Tensor:
        """Newton's steps fall short down an exponential tail, so longer ones are tried too."""
        step, moves = model.minimum - point, model.moves

        def after(length: float) -> float:
            return self._value(rows, at.z.add(moves, alpha=length), point.add(step, alpha=length))

        length, lowest = 1.0, after(1.0)
        factor = tuning.LONGER_STEP if lowest < value else 0.5
        for _ in range(tuning.MOST_TRIALS):
            found = after(length * factor)
            if lowest < value and not found < lowest:
                break
            length, lowest = length * factor, found
        return self._held(point.add(step, alpha=length))

    def report(self, state: BatchedState, cache: Cache) -> Report:
        assert state.outcomes is not None
        report = state.outcomes.report(state.request, state.outcomes.points[0], self.tol, self.name)
        return replace(report, onward=state.onward)
