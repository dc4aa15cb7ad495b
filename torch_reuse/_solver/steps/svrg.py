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
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.metric import Metric
from torch_reuse._solver.nonsmooth.step import nonsmooth_step
from torch_reuse._solver.steps.krylov import Operator, conjugate_gradients
from torch_reuse._solver.steps.lbfgs import Pairs
from torch_reuse._solver.view import CacheView

Batch = TypeVar("Batch")
# A batch as SVRG sees it: how the gradient of its loss changes over a move from the anchor.
Change = Callable[[Tensor], Tensor]


def svrg_steps(
    anchor: Tensor,
    gradient: Tensor,
    difference: Callable[[Batch, Tensor], Tensor],
    batches: Iterable[Batch],
    step: float,
    precondition: Operator | None = None,
    average_from: int | None = None,
    prox: Operator | None = None,
) -> Tensor:
    """Take one variance-reduced step per batch, starting from the anchor.

    ``gradient`` is exact at the anchor. ``difference(batch, x)`` estimates how it changes from the
    anchor to ``x``, proximal term included. ``prox`` follows each step, for a penalty that is not
    smooth. Gives the last iterate, or the mean of the later ones.
    """
    point = output = anchor
    for count, batch in enumerate(batches):
        estimate = gradient + difference(batch, point) if count else gradient
        point = point.add(estimate if precondition is None else precondition(estimate), alpha=-step)
        point = point if prox is None else prox(point)
        averaged = 0 if average_from is None else count - average_from
        output = output.lerp(point, 1 / (1 + averaged)) if averaged > 0 else point
    return output


def change_from(anchor: LocalLoss) -> Change:
    return lambda move: anchor.cache.at(anchor.point + move).gradient - anchor.gradient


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
        cached = self.cache_weight * of_loss.addcmul(self.penalty.l2, move)
        return cached.add(self.metric.multiply(move), alpha=self.prox)

    def difference(self, batch: Change, move: Tensor) -> Tensor:
        """How the gradient changes over a move from the anchor, as one batch sees it."""
        return self._change(batch(move), move)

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
            return nonsmooth_step(problem, pairs)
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
        batches: Iterable[Change],
        size: float,
        average_from: int | None = None,
    ) -> Tensor:
        """Steps of one size. A penalty that is not smooth needs the Euclidean metric."""
        anchor, penalty = problem.anchor, problem.penalty
        prox = None if penalty.smooth else lambda move: penalty.prox(anchor + move, size) - anchor
        start = torch.zeros_like(gradient), gradient, problem.difference
        return svrg_steps(*start, batches, size, problem.metric.solve, average_from, prox)


class WholeCache(SVRG):
    """One step is exact if the sub-problem curves like the metric alone.

    Otherwise the steps follow the linearised estimate, with the lengths of conjugate gradients.
    """

    def epoch(self, problem: SubProblem, gradient: Tensor) -> Tensor:
        if problem.cache_weight:
            limits = problem.most_steps, tuning.INNER_REDUCTION
            return conjugate_gradients(problem.hvp, -gradient, problem.metric.solve, *limits)[0]

        def whole(move: Tensor) -> Tensor:  # a first step does not ask
            return change_from(problem.view.at(problem.anchor))(move)

        return self.steps(problem, gradient, [whole], 1 / problem.prox)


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
        order = [change_from(batches[step % parts]) for step in range(self.count)]
        move = self.steps(problem, gradient, order, 1 / smoothness)
        return move if -math.inf < float(move @ gradient) < 0 else first_step
