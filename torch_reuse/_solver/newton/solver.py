"""Newton's method is APP's outer loop under the Hessian of all rows, with no proximal term."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torch_reuse._objective.passes import Newton
from torch_reuse._solver import tuning
from torch_reuse._solver.app import APP
from torch_reuse._solver.metric.curvature import Curvature
from torch_reuse._solver.metric.proximal import CurvatureTerm
from torch_reuse._solver.newton.hessian import ExactCurvature, least_norm, null_space
from torch_reuse._solver.state import Iterate, Purpose, State
from torch_reuse._solver.stopping.certificate import Outcome
from torch_reuse._solver.stopping.convergence import Convergence
from torch_reuse._solver.view import CacheView


class HessianTerm(CurvatureTerm):
    """Every pass gathers the metric anew."""

    newton = Newton()

    @staticmethod
    def _build(
        view: CacheView, at: Iterate, progress: float, rough: bool, l2: Tensor, rows: int
    ) -> Curvature:
        if at.root is None:  # the last solver's, until the first pass
            return CurvatureTerm._build(view, at, progress, rough, l2, rows)
        return ExactCurvature(view.at(at.point), at, l2)

    def weight(self, state: State, view: CacheView) -> float:
        return 0.0

    def _sees_all_rows(self, view: CacheView) -> bool:
        return True

    def _keeps_up(self, state: State, view: CacheView) -> bool:
        return True

    def gather(self, state: State, point: Tensor, view: CacheView) -> None:
        return None


class Certification(Convergence):
    """Believes no estimate: it converges on a certificate, at the optimum of least norm."""

    _successor_cost, _provable = math.inf, True

    def check(
        self, state: State, anchor: Iterate, decrease: float, view: CacheView
    ) -> tuple[State, bool]:
        if anchor.design is not None:
            state = state.remembering(null=null_space(anchor.design[0]))
        return super().check(state, anchor, decrease, view)

    def _confirm(self, state: State, target: float, view: CacheView) -> tuple[State, bool]:
        assert self.certifier is not None
        point, memory = state.incumbent.point, state.stopping
        if memory.null is not None and memory.projections < tuning.MOST_PROJECTIONS:
            shortest = least_norm(self.certifier.objective, point, memory.null)
            if (shortest - point).norm() > tuning.SAME_POINT * point.norm():
                state = state.remembering(projections=memory.projections + 1)
                return self.again(state, shortest), True
        return self._concluded(*self.certifier.start(state, target), view)

    def _refused(self, state: State, outcome: Outcome, view: CacheView) -> tuple[State, bool]:
        """Take the large step that saturated rows had hidden, if there is one."""
        state = self._postponed(state, 0.0)
        if outcome.step is None or not math.isfinite(outcome.decrease):
            return state, False
        point = state.incumbent.point + outcome.step
        return self.again(replace(state, gap=outcome.decrease), point, "step"), True

    def again(
        self, state: State, point: Tensor | None = None, purpose: Purpose = "repeat"
    ) -> State:
        newton = Newton(design=self.unpenalised and state.stopping.null is None)
        state = super().again(state, point, purpose)
        return replace(state, request=replace(state.request, newton=newton))


@dataclass(frozen=True)
class NewtonSolver(APP):
    name = "newton"
    stopping: Certification

    def take_over(self, state: State) -> State:
        """Go on from APP's best point."""
        return self.stopping.again(replace(state, gives_way=False))
