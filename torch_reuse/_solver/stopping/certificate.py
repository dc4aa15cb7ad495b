"""A rigorous bound on the gap, from duality.

A Newton step gives every row a dual value (``_objective/duality.py``). The loss then lies above a
linear function of the parameters, whose minimum with the penalty is at most the optimum. That needs
the linear function to be level in every unpenalised direction, which an exact step makes it, to
rounding. If the step saturates some rows, it is taken again without them.

The step is in all parameters if they are few enough to factor. Otherwise it is in the bias alone,
and the weights' gradient is charged to their penalty, which takes a more accurate fit.

A pass sums the dual values and their gaps, unless the Hessian already bounds them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_reuse._losses.duality import gap_per_curvature
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import GRADIENT, Newton, SecondOrder
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.newton.hessian import Hessian
from torch_reuse._solver.nonsmooth.composite import composite_step
from torch_reuse._solver.state import State


@dataclass(frozen=True)
class Outcome:
    """
    Attributes:
        bound: on the absolute gap. Infinite if none was found.
        step, decrease: a large step that saturated rows had hidden, if there is one.
    """

    bound: float = math.inf
    step: Tensor | None = None
    decrease: float = 0.0


def charge(penalty: Penalty, point: Tensor, slope: Tensor, budget: float) -> float:
    """How far a linear term can lower the penalty's minimum at ``point``.

    Under L1 alone, the optimum's penalty is at most ``budget``.
    """
    l2, l1, size = penalty.l2, penalty.growth, slope.abs()
    decayed, rest = (size**2 / (2 * l2)).where(l2 > 0, 0).sum(), size * (l2 == 0)
    if not rest.any():
        return float(decayed)
    ratio = float((rest / l1).where(rest > 0, 0).max())
    return ratio if ratio == math.inf else float(decayed + rest @ point.abs()) + ratio * budget


def penalty_gap(
    penalty: Penalty, point: Tensor, step: Tensor, dual: Tensor, rounding: Tensor, budget: float
) -> float:
    """The penalty's share of the bound. ``dual`` is the gradient that the dual values give."""
    moved = point + step
    gradient = dual + penalty.l2 * moved
    slope = penalty.least_subgradient(moved, gradient)
    # Its own Fenchel-Young gap, for its subgradient at the end of the step.
    own = float((penalty.l2 * step / 2 + slope - gradient) @ step) - penalty.change(point, step)
    tilt = slope - slope.clamp(-rounding, rounding)
    return max(own, 0.0) + charge(penalty, moved, tilt, budget) - float(tilt @ step)


@dataclass(frozen=True)
class Certifier:
    """:meth:`start` requests a pass, and :meth:`review` takes it in and may request another."""

    objective: LinearObjective
    penalty: Penalty

    @property
    def needs_factoring(self) -> bool:
        """Whether some weight's penalty does not bound it."""
        return not self.objective.split(self.penalty.l2 + self.penalty.growth)[0].all()

    def forecast(self, state: State) -> float:
        """About the bound that a step in the bias alone would give."""
        best, at = state.incumbent, state.metric.built_at if state.metric else state.incumbent
        weights, bias = self.objective.split(best.gradient)
        if bias is not None and at.moments is not None:
            weights = weights - bias[:, None] * at.moments.mean
        gradient = self.objective.join(weights, None if bias is None else 0 * bias)
        slope = self.penalty.least_subgradient(best.point, gradient)
        return charge(self.penalty, best.point, slope, abs(best.value))

    def start(
        self, state: State, target: float, whole: bool = False, hessian: Hessian | None = None
    ) -> tuple[State, Outcome | None]:
        """The step is in all parameters if ``whole``, or if given the best point's ``hessian``."""
        best = state.incumbent
        if hessian is not None:
            return self._take_step(state, Newton(), best.gradient, hessian, target)
        if whole:
            return self._request(state, Newton()), None
        step = None if self.objective.has_bias else torch.zeros_like(best.point)
        return self._request(state, Newton(whole=False, step=step)), None

    def review(
        self, state: State, found: SecondOrder, target: float
    ) -> tuple[State, Outcome | None]:
        """The outcome is None while the state awaits another of the certificate's passes."""
        newton = state.request.newton
        assert newton is not None
        if not math.isfinite(found.gap + float(found.gradient.sum())):
            return state, Outcome()
        if found.root is not None:
            l2 = self.penalty.l2
            hessian = Hessian.of(self.objective, found.root, found.borders, l2, newton.whole)
            gradient = found.gradient + l2 * state.incumbent.point
            return self._take_step(state, newton, gradient, hessian, target)
        if newton.step is None or len(newton.earlier) == tuning.MOST_ROUNDS:
            return state, Outcome()
        # A sum that saturated rows still dominate would hide the others in its rounding.
        stale = found.saturated and newton.whole
        bound = math.inf if stale else self._bound(state, newton, found)
        if found.saturated and bound > target and found.gap <= target:
            again = Newton(newton.whole, earlier=(*newton.earlier, newton.step))
            return self._request(state, again), None
        return state, Outcome(bound)

    def _take_step(
        self, state: State, newton: Newton, gradient: Tensor, hessian: Hessian, target: float
    ) -> tuple[State, Outcome | None]:
        point, penalty = state.incumbent.point, self.penalty
        if penalty.smooth or not newton.whole:
            step = -hessian.solve(gradient)
            decrease = -float(gradient @ step) / 2
        else:
            step, decrease = composite_step(
                point, gradient, hessian.multiply, hessian, penalty, accurate=True
            )
        if not decrease <= target:
            return state, Outcome(step=step, decrease=decrease)
        # The rounding of the step, and of the predictors, is carried into every sum.
        norms = hessian.norms
        sizes = norms * float(norms @ (point.abs() + step.abs()))
        free = newton.whole and self.objective.split(penalty.free)[0].any()
        flat = hessian.flat() if free else None
        state = state.remembering(sizes=sizes, flat=flat)
        newton, found = replace(newton, step=step), None
        if newton.whole and not newton.earlier:
            found = self._foreseen(gradient - penalty.l2 * point, hessian, step)
        if found is not None and (bound := self._bound(state, newton, found)) <= target:
            return state, Outcome(bound)
        return self._request(state, newton), None

    def _foreseen(self, gradient: Tensor, hessian: Hessian, step: Tensor) -> SecondOrder | None:
        """What a pass would find of a step, if no row of a table can move far."""
        layout, loss = self.objective.layout, self.objective.loss
        if layout is None:
            return None
        share = gap_per_curvature(loss, (layout.longest + 1) * float(step.abs().max()))
        if share == math.inf:
            return None
        change = hessian.multiply(step) - self.penalty.l2 * step
        gap, infimum = (
            share * float(step @ change),
            0 if loss.classifies or loss.quadratic else -math.inf,
        )
        return SecondOrder(gradient + change, 0 * change, 0, gap, infimum, None, None)

    def _bound(self, state: State, newton: Newton, found: SecondOrder) -> float:
        best, penalty, step = state.incumbent, self.penalty, newton.step
        assert step is not None
        sizes = torch.zeros_like(step) if state.stopping.sizes is None else state.stopping.sizes
        eps = torch.finfo(step.dtype).eps
        rounding, budget = (
            tuning.LEVEL * eps * (found.magnitude + sizes),
            best.value - found.infimum,
        )
        of_penalty = penalty_gap(penalty, best.point, step, found.gradient, rounding, budget)
        gap = max(found.gap + of_penalty, 0.0)
        # That is the gap of the rounded predictors. Their error adds in the Hessian's norm.
        return (math.sqrt(gap) + eps * math.sqrt(2 * float(sizes @ best.point.abs()))) ** 2

    def _request(self, state: State, newton: Newton) -> State:
        point, constant = state.incumbent.point, state.reference.request
        request = replace(
            state.request,
            point=point,
            detail=GRADIENT,
            constant=constant,
            draw=False,
            newton=newton,
        )
        return replace(state, request=request, purpose="certify")
