"""The paper's choice of parts for :class:`APP`, and its stopping rule."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_reuse._objective.objective import Objective
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.app import APP
from torch_reuse._solver.metric.proximal import ProximalTerm
from torch_reuse._solver.paper.backtracking import (
    Backtracking,
    InflatedTerm,
    WithinBounds,
    inflation,
)
from torch_reuse._solver.paper.epochs import Epochs
from torch_reuse._solver.state import Iterate, State
from torch_reuse._solver.steps.extrapolation import Momentum, Nesterov, RestartedNesterov
from torch_reuse._solver.stopping.rule import Stopping
from torch_reuse._solver.view import CacheView
from torch_reuse.framework import Loop, UniformNoise
from torch_reuse.framework._noise import apply_noise
from torch_reuse.framework._result import Status


def least_decay(penalty: Penalty) -> float:
    """μ. If some coordinate has no decay, it is only a guide to the strong convexity."""
    decay = float(penalty.l2.where(penalty.l2 > 0, math.inf).min())
    if decay == math.inf:
        raise ValueError(
            "the paper's form needs a positive weight_decay on some parameter. Use ReuseCatalyst "
            "itself to fit without one"
        )
    return decay


def paper_solver(
    objective: Objective, penalty: Penalty, tol: float, loop: Loop, inner: Epochs, guessed: bool
) -> APP:
    """APP-SVRG-Reuse: Euclidean. It has a safeguard only if L is a guess."""
    decay, prox = least_decay(penalty), inner.prox

    def noise(state: State, solution: Tensor) -> Tensor:
        """By default, as much as leaves the gradient small enough for the bound to reach tol."""
        if loop.noise is not None or loop.mode == "standard":
            return loop.perturb(solution)
        best, total = state.incumbent, (inner.smoothness + prox) * inflation(state)
        slope = penalty.least_subgradient(best.point, best.gradient)
        scale = state.gain or float(slope.norm()) ** 2 / (2 * total)
        width = math.sqrt(2 * decay * tol * scale / objective.size) / (4 * total)
        hook = UniformNoise(width if math.isfinite(width) else 0.0)
        return apply_noise(hook, solution, loop.generator)

    nesterov = Nesterov if (penalty.l2 > 0).all() else RestartedNesterov
    return APP(
        objective,
        penalty,
        InflatedTerm(penalty, prox) if guessed else ProximalTerm(penalty, prox),
        inner=inner,
        noise=noise,
        extrapolation=nesterov(Momentum(decay, prox), penalty, inner.step_size),
        acceptance=Backtracking(penalty) if guessed else WithinBounds(penalty),
        stopping=StrongConvexity(objective, penalty, tol, decay, inner.smoothness, prox),
    )


@dataclass(frozen=True)
class StrongConvexity(Stopping):
    """The paper's: the gap is at most ``|gradient|^2 / 2μ``.

    If some coordinate has no decay that is only an estimate, which a certificate must confirm.
    """

    decay: float
    smoothness: float
    prox: float

    def _gap(self, at: Iterate) -> float:
        bound = self.penalty.gap_bound(at.point, at.gradient)
        if bound is not None:
            return bound
        slope = self.penalty.least_subgradient(at.point, at.gradient)
        return float(slope @ slope) / (2 * self.decay)

    def check(
        self, state: State, anchor: Iterate, decrease: float, view: CacheView
    ) -> tuple[State, bool]:
        here = self._gap(anchor)
        best = here if anchor is state.best else self._gap(state.incumbent)
        state, status = self._counted(replace(state, gap=best), here), Status.RUNNING
        target, certifier = self.target(state, view), self.certifier
        memory = state.stopping
        unproved = certifier is not None and not (self.penalty.l2 > 0).all()
        # Overflow comes first: at an infinite objective the tolerance is infinite too.
        if not math.isfinite(anchor.value):
            status = Status.STALLED
        elif state.gap <= target and not unproved:
            status = Status.CONVERGED
        elif certifier and state.gap <= tuning.MARGIN * target and state.gap < memory.retry_below:
            return self._concluded(*certifier.start(state, target, certifier.needs_factoring), view)
        elif memory.idle > self._patience(state):
            eps = torch.finfo(self.objective.dtype).eps
            rounding = self.smoothness * eps * float(anchor.point.norm())
            limited = memory.lowest <= (tuning.CLEARLY * rounding) ** 2 / self.decay
            status = Status.PRECISION_LIMIT if limited else Status.STALLED
        return replace(state, status=status), status is not Status.RUNNING

    def _patience(self, state: State) -> float:
        return tuning.PAPER_PATIENCE * (2.5 + math.sqrt(self.prox / self.decay))
