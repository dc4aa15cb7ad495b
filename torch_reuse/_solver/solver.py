"""What all finite-sum solvers share: a state machine that asks for passes and is given them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.objective import Evaluation, Moments, Objective, Request
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver.baseline import Baseline
from torch_reuse.framework._result import Status

Perturb = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Iterate:
    """A point that a pass has evaluated. ``gradient`` includes weight decay, but not L1."""

    point: Tensor
    value: float
    gradient: Tensor
    noise: float
    moments: Moments | None = None


@dataclass
class State:
    """Everything a checkpoint needs. Whatever else a solver holds is derived from it.

    Attributes:
        request: the pass it is waiting for.
        best: the point that the model should hold.
        estimate: the absolute suboptimality of ``best``, as far as is known.
        prox: the proximal weight λ.
    """

    request: Request
    status: Status = Status.RUNNING
    best: Iterate | None = None
    baseline: Baseline | None = None
    estimate: float = math.inf
    prox: float = 0.0


@dataclass(frozen=True)
class Report:
    """What every rank is told after a pass. ``point`` is the best so far; gaps are relative."""

    request: Request
    point: Tensor
    status: Status = Status.RUNNING
    objective: float = math.nan
    gradient_norm: float = math.nan
    gap_estimate: float = math.inf
    gap_bound: float | None = None
    prox: float = 0.0
    rows_sampled: int = 0


class Solver(ABC):
    """Never reads data itself, so a user's epochs and ``solve()`` drive it alike."""

    state: State

    def __init__(self, objective: Objective, penalty: Penalty, tol: float) -> None:
        self.objective, self.penalty, self.tol = objective, penalty, tol

    @abstractmethod
    def advance(self, evaluation: Evaluation, cache: Cache, perturb: Perturb) -> None:
        """Take in the requested pass, then finish or request another."""

    @abstractmethod
    def load(self, state: Any) -> None:
        """Continue from a saved state."""

    def _iterate(self, evaluation: Evaluation) -> Iterate:
        point = self.state.request.point
        penalty = self.penalty.value(point)
        noise = evaluation.rounding + 4 * torch.finfo(point.dtype).eps * penalty
        gradient = evaluation.gradient + self.penalty.l2 * point
        return Iterate(point, evaluation.loss + penalty, gradient, noise, evaluation.moments)

    @property
    def best(self) -> Iterate:
        assert self.state.best is not None
        return self.state.best

    @property
    def baseline(self) -> Baseline:
        assert self.state.baseline is not None
        return self.state.baseline

    def resolution(self) -> float:
        """Differences in the objective that are too small to mean anything."""
        eps = torch.finfo(self.objective.dtype).eps
        return 8 * self.best.noise * self.state.request.precise + 100 * eps**2 * abs(
            self.best.value
        )

    def scale(self) -> float:
        """What gaps are relative to. 0 until the baseline is known."""
        scale, resolution = self.baseline.scale(self.best.value), self.resolution()
        # When the baseline is itself optimal, all that can be asked is to match it.
        return scale if scale > resolution else resolution / max(self.tol, 1e-12)

    def bound(self) -> float | None:
        """A rigorous bound on the absolute suboptimality."""
        if not self.objective.convex:
            return None
        return self.penalty.gap_bound(self.best.point, self.best.gradient)

    def report(self, rows_sampled: int) -> Report:
        state, best, bound = self.state, self.best, self.bound()
        converged = state.status is Status.CONVERGED
        scale = self.scale() if converged else self.baseline.scale(best.value)
        return Report(
            state.request,
            best.point,
            state.status,
            best.value,
            float(self.penalty.least_subgradient(best.point, best.gradient).norm()),
            _relative(state.estimate, scale, state.status),
            None if bound is None else _relative(bound, scale, state.status),
            state.prox,
            rows_sampled,
        )


def _relative(gap: float, scale: float, status: Status) -> float:
    if scale > 0 and gap >= 0:
        return gap / scale
    return 0.0 if status is Status.CONVERGED else math.inf
