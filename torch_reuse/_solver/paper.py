"""The paper's choice of parts for :class:`APP`, and its stopping rule."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_reuse._objective.objective import Objective
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.acceptance import Acceptance
from torch_reuse._solver.app import APP
from torch_reuse._solver.extrapolation import Momentum, Nesterov
from torch_reuse._solver.proximal import ProximalTerm
from torch_reuse._solver.single_row import SingleRows
from torch_reuse._solver.state import Iterate, State
from torch_reuse._solver.stopping import Stopping
from torch_reuse._solver.view import CacheView
from torch_reuse.framework import Loop, UniformNoise
from torch_reuse.framework._noise import apply_noise
from torch_reuse.framework._result import Status


def paper_solver(
    objective: Objective,
    penalty: Penalty,
    tol: float,
    loop: Loop,
    prox: float,
    smoothness: float,
    reweighted: bool,
) -> APP:
    """APP-SVRG-Reuse: Euclidean, with fixed momentum and no safeguard."""
    decay, total = float(penalty.l2[0]), smoothness + prox
    if not (penalty.smooth and decay > 0 and (penalty.l2 == decay).all()):
        raise ValueError(
            "the paper's form needs one positive weight_decay on every parameter, and no l1. "
            "Use ReuseCatalyst itself for other penalties"
        )

    def noise(state: State, solution: Tensor) -> Tensor:
        """By default, as much as leaves the gradient small enough for the bound to reach tol."""
        if loop.noise is not None or loop.mode == "standard":
            return loop.perturb(solution)
        scale = state.gain or float(state.incumbent.gradient.norm()) ** 2 / (2 * total)
        width = math.sqrt(2 * decay * tol * scale / objective.size) / (4 * total)
        hook = UniformNoise(width if math.isfinite(width) else 0.0)
        return apply_noise(hook, solution, loop.generator)

    return APP(
        objective,
        penalty,
        ProximalTerm(penalty, prox),
        inner=SingleRows(1 / (2 * total), reweighted),
        noise=noise,
        extrapolation=Nesterov(Momentum(decay, prox)),
        acceptance=Acceptance(),
        stopping=StrongConvexity(objective, penalty, tol, smoothness, prox),
    )


@dataclass(frozen=True)
class StrongConvexity(Stopping):
    """The paper's: the gap is at most ``|gradient|^2 / 2μ``."""

    smoothness: float
    prox: float

    def check(
        self, state: State, anchor: Iterate, decrease: float, view: CacheView
    ) -> tuple[State, bool]:
        decay = float(self.penalty.l2[0])
        here, best = (
            float(at.gradient.norm()) ** 2 / (2 * decay) for at in (anchor, state.incumbent)
        )
        state, status = self._counted(replace(state, gap=best), here), Status.RUNNING
        # Overflow comes first: at an infinite objective the tolerance is infinite too.
        if not math.isfinite(anchor.value):
            status = Status.STALLED
        elif state.gap <= self.tol * self.scale(state, view):
            status = Status.CONVERGED
        elif state.stopping.idle > tuning.PAPER_PATIENCE * (2.5 + math.sqrt(self.prox / decay)):
            rounding = self.smoothness * torch.finfo(self.objective.dtype).eps * anchor.point.norm()
            limited = state.stopping.lowest <= float(tuning.CLEARLY * rounding) ** 2 / decay
            status = Status.PRECISION_LIMIT if limited else Status.STALLED
        return replace(state, status=status), status is not Status.RUNNING
