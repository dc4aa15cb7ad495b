"""The inner solver: SVRG on the cache, with a row, a mini-batch or the whole cache as its batch."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.composite import composite_step
from torch_reuse._solver.krylov import Operator, conjugate_gradients
from torch_reuse._solver.lbfgs import Pairs
from torch_reuse._solver.metric import Metric
from torch_reuse._solver.view import CacheView

Batch = TypeVar("Batch")


def svrg_steps(
    anchor: Tensor,
    gradient: Tensor,
    difference: Callable[[Batch, Tensor], Tensor],
    batches: Iterable[Batch],
    step: float,
    precondition: Operator | None = None,
    average_from: int | None = None,
) -> Tensor:
    """Take one variance-reduced step per batch, starting from the anchor.

    ``gradient`` is exact at the anchor. ``difference(batch, x)`` estimates how it changes from the
    anchor to ``x``, proximal term included. Gives the last iterate, or the mean of the later ones.
    """
    point = output = anchor
    for count, batch in enumerate(batches):
        estimate = gradient + difference(batch, point) if count else gradient
        point = point - step * (estimate if precondition is None else precondition(estimate))
        averaged = 0 if average_from is None else count - average_from
        output = output.lerp(point, 1 / (1 + averaged)) if averaged > 0 else point
    return output


@dataclass(frozen=True)
class SubProblem:
    """It has ``gradient`` at the anchor, and from there curves like the cache plus the metric.

    Attributes:
        cache_weight, prox: the weights of the two.
        epoch: how many SVRG epochs have been spent on it.
        most_steps: on the whole cache.
    """

    view: CacheView
    anchor: Tensor
    gradient: Tensor
    penalty: Penalty
    metric: Metric
    cache_weight: float
    prox: float
    epoch: int = 0
    most_steps: int = 1

    def _change(self, of_loss: Tensor, move: Tensor) -> Tensor:
        proximal = self.prox * self.metric.multiply(move)
        return self.cache_weight * (of_loss + self.penalty.l2 * move) + proximal

    def difference(self, batch: LocalLoss, move: Tensor) -> Tensor:
        """How the gradient changes over a move from the anchor, as one batch sees it."""
        return self._change(batch.cache.at(self.anchor + move).gradient - batch.gradient, move)

    def hvp(self, move: Tensor, batch: LocalLoss | None = None) -> Tensor:
        """The same to first order. By default the batch is the whole cache."""
        if not self.cache_weight:
            return self.prox * self.metric.multiply(move)
        return self._change((batch or self.view.at(self.anchor)).hvp(move), move)


class SVRG(ABC):
    """``epochs`` is the number of anchors, and so of passes, that one sub-problem gets."""

    epochs = 1

    def solve(self, problem: SubProblem, pairs: Pairs | None) -> tuple[Tensor, float]:
        """The step from the anchor and the decrease it predicts. ``pairs`` correct the cache."""
        gradient = problem.gradient
        if not problem.penalty.smooth:
            hvp = problem.hvp if pairs is None else pairs.corrected(problem.hvp)
            return composite_step(problem.anchor, gradient, hvp, problem.metric, problem.penalty)
        epoch = partial(self.epoch, problem)
        step = epoch(gradient) if pairs is None else pairs.solve(-gradient, lambda q: epoch(-q))
        return step, -float(gradient @ step) / 2

    @abstractmethod
    def epoch(self, problem: SubProblem, gradient: Tensor) -> Tensor:
        """The move from the anchor, if the gradient there were ``gradient``."""

    @staticmethod
    def steps(
        problem: SubProblem,
        gradient: Tensor,
        batches: Iterable[LocalLoss],
        size: float,
        average_from: int | None = None,
    ) -> Tensor:
        origin, solve = torch.zeros_like(gradient), problem.metric.solve
        return svrg_steps(origin, gradient, problem.difference, batches, size, solve, average_from)


class WholeCache(SVRG):
    """One step is exact if the sub-problem curves like the metric alone.

    Otherwise the steps follow the linearised estimate, with the lengths of conjugate gradients.
    """

    def epoch(self, problem: SubProblem, gradient: Tensor) -> Tensor:
        if problem.cache_weight:
            limits = problem.most_steps, tuning.INNER_REDUCTION
            return conjugate_gradients(problem.hvp, -gradient, problem.metric.solve, *limits)[0]
        return self.steps(problem, gradient, [problem.view.at(problem.anchor)], 1 / problem.prox)


@dataclass(frozen=True)
class MiniBatches(SVRG):
    """A fixed number of steps, which weigh the cache and the metric equally."""

    count: int

    def epoch(self, problem: SubProblem, gradient: Tensor) -> Tensor:
        cache, smoothness = problem.view.cache, problem.prox
        problem = replace(problem, cache_weight=smoothness / 2, prox=smoothness / 2)
        parts = min(tuning.MINI_BATCHES, max(len(part.targets) for part in cache.parts))
        batches = [cache.every(parts, first).at(problem.anchor) for first in range(parts)]
        first_step = probe = problem.metric.solve(-gradient) / smoothness
        for batch in batches:  # a few power iterations find the largest safe step size
            probe, before = problem.metric.solve(problem.hvp(probe, batch)), probe
            smoothness = max(smoothness, float(probe.norm() / before.norm()))
        order = [batches[step % parts] for step in range(self.count)]
        move = self.steps(problem, gradient, order, 1 / smoothness)
        return move if -math.inf < float(move @ gradient) < 0 else first_step
