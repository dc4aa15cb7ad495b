"""The proximal term: the metric that it is measured in, and its weight λ."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.heads import HeadsObjective
from torch_reuse._objective.passes import GRADIENT, MOMENTS, Gather, Moments, Newton
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import memory, tuning
from torch_reuse._solver.costs import Budget
from torch_reuse._solver.metric import gathered
from torch_reuse._solver.metric.curvature import Curvature
from torch_reuse._solver.metric.forms import best_form
from torch_reuse._solver.metric.gauss_newton import gauss_newton
from torch_reuse._solver.metric.heads import BlockPerHead
from torch_reuse._solver.metric.metric import Metric
from torch_reuse._solver.metric.tabulated import tabulated
from torch_reuse._solver.state import History, Iterate, MetricState, State
from torch_reuse._solver.steps import far_rows
from torch_reuse._solver.sub_problem import SubProblem
from torch_reuse._solver.view import CacheView, Memo


@dataclass(frozen=True)
class ProximalTerm:
    """The paper's: Euclidean, with a fixed λ."""

    penalty: Penalty
    prox: float = 0.0
    newton: ClassVar[Newton | None] = None  # what every pass is to gather of the Hessian

    def start(self, state: State, view: CacheView) -> State:
        return state

    def learn(self, state: State, previous: Iterate, view: CacheView) -> State:
        """Take in an accepted step."""
        return state

    def weight(self, state: State, view: CacheView) -> float:
        return self.prox

    def sub_problem(
        self, state: State, anchor: Iterate, centre: Tensor, view: CacheView
    ) -> SubProblem:
        gradient = anchor.gradient + self.prox * (anchor.point - centre)
        arguments = view, anchor.point, gradient, self.penalty, Metric()
        return SubProblem(*arguments, cache_weight=1.0, prox=self.prox, epoch=state.epoch)

    def moments(self, state: State, view: CacheView) -> Moments | None:
        return None

    def reach(self, state: State, trial: Iterate, view: CacheView) -> Tensor | None:
        """Beyond which to set rows aside, if some far-out ones swamp the curvature."""
        return None

    def detail(self, state: State, point: Tensor, view: CacheView) -> int:
        """How much curvature the pass at a point should gather."""
        return GRADIENT

    def gather(self, state: State, point: Tensor, view: CacheView) -> Gather | None:
        """What more it should gather, if it is to rebuild the metric."""
        return None


@dataclass(frozen=True)
class CurvatureTerm(ProximalTerm):
    """A metric built from the cache's curvature, plus λ times its diagonal.

    Attributes:
        rows: of the whole data.
        memory: the bytes that are free for it.
        adapts: whether to test if further inner steps pay.
    """

    rows: int = 0
    memory: float = math.inf
    adapts: bool = True
    _curvatures: Memo[Curvature] = field(default_factory=Memo)
    _drifts: Memo[float] = field(default_factory=Memo)
    _tables: Memo[Metric] = field(default_factory=Memo)

    def curvature(self, state: State, view: CacheView) -> Curvature:
        metric = state.metric
        assert metric is not None
        arguments = view, metric.built_at, metric.progress, metric.rough, self.penalty.l2, self.rows
        return self._curvatures.get(self._build, *arguments)

    @staticmethod
    def _build(
        view: CacheView, at: Iterate, progress: float, rough: bool, l2: Tensor, rows: int
    ) -> Curvature:
        """A pure function, so that a checkpoint need not store what it returns."""
        local, budget = view.at(at.point), Budget(view.cache, rows)
        if isinstance(view.cache.objective, HeadsObjective):
            return BlockPerHead(local, l2, rows, view.precise, progress)
        if at.moments is None:
            return gauss_newton(local, l2, rows)
        if at.grams is not None:
            return gathered.GatheredBlocks(local, at, l2, budget, progress)
        form, build = best_form(budget, rough)
        return form(local, at.moments, l2, build, view.precise, progress)

    def weight(self, state: State, view: CacheView) -> float:
        """Negligible for a rich cache, and large enough to cover a poor one's errors."""
        if state.metric is None:
            return 0.0
        prox = tuning.LEAST_PROX[view.precise]
        if not view.cache.whole:
            error = self.curvature(state, view).sampling_error
            prox = max(prox, min(tuning.MOST_PROX, tuning.PROX_PER_ERROR * error))
        return prox

    def at(self, state: State, view: CacheView) -> Metric:
        metric = self.curvature(state, view).metric(self.weight(state, view))
        if state.incumbent.point.numel() > tuning.SMALL_MODEL:  # the memo would keep it too long
            return metric
        return self._tables.get(tabulated, metric, view.cache)

    def moments(self, state: State, view: CacheView) -> Moments | None:
        return self.curvature(state, view).moments

    def reach(self, state: State, trial: Iterate, view: CacheView) -> Tensor | None:
        if state.searched or self.newton:
            return None
        # A saturated row shows in no moments, but steps run into its wall.
        rise = trial.value - state.incumbent.value - tuning.CLEARLY * trial.rounding
        walled = state.purpose == "step" and rise > tuning.SUSPECT_RISE * state.gap
        if walled or state.failures >= tuning.SUSPECT_FAILURES:
            return far_rows.reach(view.cache, None, self.rows)
        if state.purpose == "step" or (moments := state.incumbent.moments) is None:
            return None
        return far_rows.reach(view.cache, moments, self.rows)

    def start(self, state: State, view: CacheView) -> State:
        best = replace(state.incumbent, grams=None)  # a path's last fit may have left some
        # Gathered blocks only solve. Inner steps and penalties with kinks would also multiply.
        solves = best.moments is not None and self.penalty.smooth and self.adapts
        gathers = solves and gathered.pays(Budget(view.cache, self.rows))
        # Half of the memory is left to everything else.
        needed = memory.of_gathering(view.cache.objective, self.rows, view.precise)
        gathers = gathers and 2 * needed <= self.memory
        metric = MetricState(best, gathers=gathers)
        state = replace(state, best=best, metric=metric)
        weights = self.curvature(state, view).first_weights if self.adapts else None
        return replace(state, metric=replace(metric, weights=weights))

    def learn(self, state: State, previous: Iterate, view: CacheView) -> State:
        best, metric = state.incumbent, state.metric
        assert metric is not None
        crude = self.curvature(state, view).is_crude
        metric = replace(metric, age=metric.age + 1)
        if state.request.detail >= MOMENTS:
            # Pairs from where the curvature was different mislead more than they teach.
            newton = self._sees_all_rows(view) and not crude
            if self._drift(state, best.point, view) > tuning.FORGETTING_DRIFT[newton]:
                state = replace(state, history=History())
            progress = _progress(state)
            rough = metric.gathers and progress > tuning.EARLY_GAP
            metric = replace(metric, built_at=best, age=0, progress=progress, rough=rough)
        state = replace(state, metric=metric)
        due = state.passes % tuning.TEST_EVERY == 0 and state.history.pairs is not None
        due = due and not best.slope < tuning.FAST * previous.slope
        if not (self.adapts and crude and due) or metric.gathers or view.reach is not None:
            return state
        cache_alone = self._posed(state, best, view, (1.0, 0.0))
        step, change = best.point - previous.point, best.gradient - previous.gradient
        weights = _best_weights(cache_alone, step, change)
        return replace(state, metric=replace(metric, weights=weights))

    def _posed(
        self, state: State, anchor: Iterate, view: CacheView, weights: tuple[float, float]
    ) -> SubProblem:
        gradient = anchor.modelled_gradient
        arguments = view, anchor.point, gradient, self.penalty, self.at(state, view)
        return SubProblem(*arguments, *weights, 0, self.curvature(state, view).inner_steps)

    def sub_problem(
        self, state: State, anchor: Iterate, centre: Tensor, view: CacheView
    ) -> SubProblem:
        assert state.metric is not None
        problem = self._posed(state, anchor, view, state.metric.weights or (0.0, 1.0))
        if problem.cache_weight or state.history.pairs is None:
            return problem
        # L-BFGS's usual scaling: match the curvature along the latest step.
        change = state.history.pairs.latest_change
        return replace(problem, prox=float(change @ problem.metric.solve(change)) or 1.0)

    def is_settled(self, state: State, view: CacheView) -> bool:
        """Whether steps are too small to leave the parabola, so that there is no need to check."""
        return not self._keeps_up(state, view) and state.gap < tuning.SETTLED_GAP * state.gain

    def _sees_all_rows(self, view: CacheView) -> bool:
        return view.cache.whole

    def _keeps_up(self, state: State, view: CacheView) -> bool:
        """Whether to rebuild at every step.

        On all rows that is Newton's method. Under L1, a rare column may lose its curvature unseen.
        """
        pays = view.cache.whole or not self.penalty.smooth
        return pays and self.curvature(state, view).build < tuning.CHEAP_BUILD

    def _drift(self, state: State, point: Tensor, view: CacheView) -> float:
        if view.cache.objective.quadratic:
            return 0.0
        return self._drifts.get(_drift, view.at(point), self.curvature(state, view).local)

    def detail(self, state: State, point: Tensor, view: CacheView) -> int:
        if state.metric is None or state.failures > 1 or self._keeps_up(state, view):
            return MOMENTS
        curvature = self.curvature(state, view)
        outgrown = state.metric.rough and _progress(state) < tuning.LATE_GAP
        if outgrown or state.metric.age >= curvature.lifetime:
            return MOMENTS
        if self.is_settled(state, view):
            return GRADIENT
        return MOMENTS if self._drift(state, point, view) > curvature.drift_limit else GRADIENT

    def gather(self, state: State, point: Tensor, view: CacheView) -> Gather | None:
        if state.metric is None or not state.metric.gathers:
            return None
        moments = self.moments(state, view)
        assert moments is not None
        return gathered.request(
            Budget(view.cache, self.rows), view.at(point), moments, _progress(state)
        )


def _drift(now: LocalLoss, then: LocalLoss) -> float:
    """The relative change in the cached rows' curvature."""
    sums = (now.curvature - then.curvature).abs().sum(), now.curvature.sum()
    change, size = torch.stack(sums).tolist()
    return change / size if 0 < size < math.inf else math.inf if change else 0.0


def _progress(state: State) -> float:
    """The relative gap, as far as it is known."""
    return state.gap / state.gain if 0 < state.gap < state.gain else 1.0


def _best_weights(problem: SubProblem, step: Tensor, change: Tensor) -> tuple[float, float] | None:
    """The mix of cache and metric that best explains a change of gradient, by least squares.

    Further inner steps follow the cache more closely, sampling error included. So they pay only if
    the cache has just predicted the full data clearly better than the metric alone.
    """
    metric, cached = problem.metric, problem.hvp(step)
    vectors = torch.stack([cached, metric.multiply(step), change])
    solved = torch.stack([metric.solve(cached), step, metric.solve(change)])
    (cc, cm, _), (_, mm, _), (cy, my, yy) = (vectors @ solved.T).tolist()
    determinant = cc * mm - cm**2
    if not determinant > tuning.PARALLEL * cc * mm > 0:
        return None
    of_cache, of_metric = (cy * mm - my * cm) / determinant, (my * cc - cy * cm) / determinant
    unexplained = yy - of_cache * cy - of_metric * my
    if of_cache <= 0 or unexplained > tuning.MOST_UNEXPLAINED * (yy - my**2 / mm):
        return None
    # What is left unexplained measures the sampling error, which the proximal term must cover.
    least = max(unexplained / yy, tuning.PARALLEL) * my / mm
    return min(of_cache, tuning.MOST_CACHE_WEIGHT), max(of_metric, least)
