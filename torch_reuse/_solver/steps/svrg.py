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
from torch_reuse._solver import tuning
from torch_reuse._solver.nonsmooth.step import nonsmooth_step
from torch_reuse._solver.steps.krylov import Operator, conjugate_gradients
from torch_reuse._solver.steps.lbfgs import Pairs
from torch_reuse._solver.sub_problem import Change, SubProblem

Batch = TypeVar("Batch")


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

    def solve(self, problem: SubProblem, pairs: Pairs | None) -> tuple[Tensor, float]:
        """Under a penalty with kinks, each step is a proximal one in the metric."""
        if problem.penalty.smooth:
            return super().solve(problem, pairs)
        first_step, decrease = nonsmooth_step(problem, pairs)
        anchor, gradient, move = problem.anchor, problem.gradient, first_step
        halves, order, smoothness = self._schedule(problem, first_step)
        for batch in order[1:]:
            estimate = gradient + halves.difference(batch, move)
            posed = replace(problem, anchor=anchor + move, gradient=estimate, prox=smoothness)
            move = posed.anchor + nonsmooth_step(posed, pairs)[0] - anchor
        # Sampling error must not undo what the pairs have learnt of all the rows.
        product = (problem.hvp if pairs is None else pairs.corrected(problem.hvp))(move)
        fall = -float(move @ (gradient + product / 2)) - problem.penalty.change(anchor, move)
        return move if fall > decrease / 2 else first_step, decrease

    def _schedule(
        self, problem: SubProblem, probe: Tensor
    ) -> tuple[SubProblem, list[Change], float]:
        """The sub-problem that the steps follow, their batches, and one over their size."""
        cache, smoothness = problem.view.cache, problem.prox
        problem = replace(problem, cache_weight=smoothness / 2, prox=smoothness / 2)
        parts = min(tuning.MINI_BATCHES, max(len(part.targets) for part in cache.parts))
        batches = [cache.every(parts, first).at(problem.anchor) for first in range(parts)]
        for batch in batches:  # a few power iterations find the largest safe step size
            probe, before = problem.metric.solve(problem.hvp(probe, batch)), probe
            smoothness = max(smoothness, float(probe.norm() / before.norm()))
        return (
            problem,
            [change_from(batches[step % parts]) for step in range(self.count)],
            smoothness,
        )

    def epoch(self, problem: SubProblem, gradient: Tensor) -> Tensor:
        first_step = problem.metric.solve(-gradient) / problem.prox
        problem, order, smoothness = self._schedule(problem, first_step)
        move = self.steps(problem, gradient, order, 1 / smoothness)
        return move if -math.inf < float(move @ gradient) < 0 else first_step
