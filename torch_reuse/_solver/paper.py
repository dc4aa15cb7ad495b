"""APP-SVRG-Reuse as the paper gives it: Euclidean, with fixed momentum and no safeguard."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import GRADIENT, Evaluation, Objective, Request
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver.baseline import Baseline, mean_output
from torch_reuse._solver.momentum import Momentum
from torch_reuse._solver.single_row import svrg_epoch
from torch_reuse._solver.solver import Iterate, Perturb, Solver, State
from torch_reuse.framework import UniformNoise
from torch_reuse.framework._result import Status

EPOCHS = 2
STEPS_PER_CONDITION = 4  # an epoch has this many steps for each unit of L / λ
_REWEIGHTED_LAPS = 3  # enough to all but minimise the cache's model of the sub-problem


@dataclass
class PaperState(State):
    """``x`` and ``v`` are the paper's iterates; ``epoch`` counts within a sub-problem."""

    smoothness: float = 0.0
    x: Tensor | None = None
    v: Tensor | None = None
    epoch: int = 0
    idle: int = 0
    lowest: float = math.inf


class PaperSolver(Solver):
    """Each pass anchors one SVRG epoch. It stops on the strong-convexity bound alone."""

    state: PaperState

    def __init__(
        self,
        objective: Objective,
        penalty: Penalty,
        tol: float,
        request: Request,
        prox: float,
        smoothness: float,
        reweighted: bool,
    ) -> None:
        super().__init__(objective, penalty, tol)
        self._decay, self._reweighted = float(penalty.l2[0]), reweighted
        if penalty.l1 is not None or not (self._decay > 0 and (penalty.l2 == self._decay).all()):
            raise ValueError(
                "the paper's form needs one positive weight_decay on every parameter, and no l1. "
                "Use ReuseCatalyst itself for other penalties"
            )
        start = request.point
        self.load(PaperState(request, prox=prox, smoothness=smoothness, x=start, v=start))

    def load(self, state: PaperState) -> None:
        self.state = state
        self._momentum = Momentum(self._decay, state.prox)

    def noise(self) -> UniformNoise:
        """As much noise as leaves the gradient small enough for the bound to reach ``tol``."""
        state = self.state
        if state.best is None:
            return UniformNoise(0.0)
        smoothness = state.smoothness + state.prox
        scale = self.baseline.scale(self.best.value)
        scale = scale or float(self.best.gradient.norm()) ** 2 / (2 * smoothness)
        width = math.sqrt(2 * self._decay * self.tol * scale / self.objective.size) / smoothness / 4
        return UniformNoise(width if math.isfinite(width) else 0.0)

    def advance(self, evaluation: Evaluation, cache: Cache, perturb: Perturb) -> None:
        state, anchor = self.state, self._iterate(evaluation)
        cache = cache.widened()
        if state.best is None:
            state.best = anchor
            state.baseline = Baseline.from_cache(cache, self.penalty, anchor.point)
        self._keep_score(anchor, evaluation)
        if state.status is not Status.RUNNING:
            return
        assert state.x is not None and state.v is not None and cache.sequence is not None
        centre = self._momentum.centre(state.x, state.v)
        if self._reweighted:
            order = cache.sequence.repeat(_REWEIGHTED_LAPS)
        else:
            order = cache.sequence.tensor_split(EPOCHS)[state.epoch]
        gradient = anchor.gradient + state.prox * (anchor.point - centre)
        step = 0.5 / (state.smoothness + state.prox)
        point = svrg_epoch(cache, order, anchor.point, gradient, step, self._decay + state.prox)
        state.epoch = (state.epoch + 1) % EPOCHS
        if state.epoch == 0:
            state.x = perturb(point)
            state.v = self._momentum.advance(state.v, centre, state.x)
            point = self._momentum.centre(state.x, state.v)
        point = self.objective.representable(point)
        if not isinstance(self.objective, LinearObjective):
            self.baseline.compare_with(mean_output(cache.at(point)))
        constant, draw = self.baseline.request, state.epoch == 0
        state.request = replace(
            state.request, point=point, detail=GRADIENT, constant=constant, draw=draw
        )

    def _keep_score(self, anchor: Iterate, evaluation: Evaluation) -> None:
        state = self.state
        gap = float(anchor.gradient.norm()) ** 2 / (2 * self._decay)
        tied = anchor.value <= self.best.value + anchor.noise < math.inf
        if anchor.value < self.best.value or (tied and gap < state.estimate):
            state.best, state.estimate = anchor, gap
        self.baseline.observe(evaluation, self.best.value)
        state.idle, state.lowest = (
            (0, gap) if gap < state.lowest else (state.idle + 1, state.lowest)
        )
        # Overflow comes first: at an infinite objective the tolerance is infinite too.
        if not math.isfinite(anchor.value):
            state.status = Status.STALLED
        elif state.estimate <= self.tol * self.scale():
            state.status = Status.CONVERGED
        elif state.idle > 50 + 20 * math.sqrt(state.prox / self._decay):
            rounding = (
                state.smoothness * torch.finfo(self.objective.dtype).eps * anchor.point.norm()
            )
            limited = state.lowest <= float(10 * rounding) ** 2 / self._decay
            state.status = Status.PRECISION_LIMIT if limited else Status.STALLED
