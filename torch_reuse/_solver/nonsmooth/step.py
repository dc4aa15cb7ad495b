"""Chooses how to solve a sub-problem whose penalty has kinks.

Products and solves serve any such problem (``composite.py``), but finding the face takes many.
Where the matrix can be spelt out, a cheaper method goes first, and mostly leaves nothing to do.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._data.devices import transfer
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._penalties.nonsmooth import ElasticNet
from torch_reuse._solver import tuning
from torch_reuse._solver.newton.hessian import Hessian
from torch_reuse._solver.nonsmooth import written
from torch_reuse._solver.nonsmooth.active_set import Model, Position
from torch_reuse._solver.nonsmooth.composite import composite_step
from torch_reuse._solver.nonsmooth.explicit import Kinks, minimise
from torch_reuse._solver.nonsmooth.working_set import coordinate_descent
from torch_reuse._solver.steps.krylov import Operator
from torch_reuse._solver.steps.lbfgs import Pairs
from torch_reuse._solver.sub_problem import SubProblem


class _Guess(NamedTuple):
    """``error`` is the part of the gradient there that its method could not deal with."""

    at: Position
    error: Tensor


def nonsmooth_step(problem: SubProblem, pairs: Pairs | None) -> tuple[Tensor, float]:
    """The step from the anchor, and the decrease that it predicts."""
    objective, guess = problem.view.cache.linear, None
    if isinstance(problem.penalty, ElasticNet):
        on_table = isinstance(problem.metric, Hessian) and objective.layout is not None
        if written.is_small_softmax(objective) and not on_table:
            problem, pairs = _following_the_cache(problem, pairs)
            if not problem.view.cache.whole:
                problem = _within(problem, _reach_by_column(problem, objective))
            guess = _by_explicit_matrix(problem, pairs)
        elif isinstance(problem.metric, Hessian) and objective.size <= tuning.LARGEST_EXPLICIT:
            guess = _by_explicit_matrix(problem, pairs)
        elif (parts := problem.metric.diagonal_and_factor()) is not None:
            if objective.loss.classifies:
                problem = _within(problem, _common_reach(problem, objective, parts[0]))
            guess = _by_coordinates(problem, pairs, *parts)
    anchor, metric, point = problem.anchor, problem.metric, None
    if guess is not None and 0 < (gain := guess.at.gain) < math.inf:
        point = guess.at.point
        if (
            isinstance(metric, Hessian)
            and (guess.error / metric.norms).nan_to_num(0).square().sum()
            <= tuning.GAIN_ROUNDING * gain
        ):
            return point - anchor, gain
        face = problem.penalty.face(point, guess.error)
        assert face is not None
        if (
            float(guess.error @ metric.restricted(face).solve(guess.error))
            <= tuning.GOOD_GUESS * gain
        ):
            return point - anchor, gain
    hvp = _product(problem, pairs)
    return composite_step(anchor, problem.gradient, hvp, metric, problem.penalty, guess=point)


def _product(problem: SubProblem, pairs: Pairs | None) -> Operator:
    return problem.hvp if pairs is None else pairs.corrected(problem.hvp)


def _following_the_cache(
    problem: SubProblem, pairs: Pairs | None
) -> tuple[SubProblem, Pairs | None]:
    """Newton's method on a rich cache. It keeps up as the classes part, and the pairs do not."""
    cache = problem.view.cache
    size, affordable = cache.objective.size, written.affordable_rows(cache.objective)
    rich = cache.whole or cache.rows >= tuning.FEWEST_HESSIAN_ROWS * size
    if isinstance(problem.metric, Hessian) or not (rich and cache.rows <= affordable):
        return problem, pairs
    if cache.whole:
        return replace(problem, cache_weight=1.0, prox=tuning.LEAST_KINKED_PROX), None
    prox = max(tuning.LEAST_KINKED_PROX, tuning.KINKED_PROX_PER_ERROR * size / cache.rows)
    fresh = pairs and pairs.latest(tuning.FRESH_PAIRS)
    return replace(problem, cache_weight=1.0, prox=prox), fresh


def _by_explicit_matrix(problem: SubProblem, pairs: Pairs | None) -> _Guess | None:
    metric, penalty, cache = problem.metric, problem.penalty, problem.view.cache
    if problem.cache_weight and cache.rows > written.affordable_rows(cache.objective):
        return None
    assert isinstance(penalty, ElasticNet)
    if isinstance(metric, Hessian):
        matrix = metric.explicit().mul_(problem.prox)
    else:
        matrix = problem.prox * metric.multiply(torch.ones_like(penalty.l2).diag())
    if problem.cache_weight:
        cached = written.cache_hessian(problem.view.at(problem.anchor)) + penalty.l2.diag()
        matrix += problem.cache_weight * cached
    if pairs is not None:
        gained, lost = pairs.update(lambda steps: steps @ matrix)
        matrix = matrix + gained.T @ gained - lost.T @ lost
    if not (matrix.sum().isfinite() & (matrix.diagonal() > 0).all()):
        return None
    vectors = torch.stack([problem.anchor, -problem.gradient, penalty.slopes, *penalty.bounds])
    point, slope, *kinks = on_host = vectors.cpu().double().numpy()
    minimise(
        matrix.cpu().double().contiguous().numpy(),
        Kinks(*kinks),
        point,
        slope,
        tuning.NEGLIGIBLE_ROUND,
    )
    found, believed = transfer(torch.from_numpy(on_host[:2]).to(vectors.dtype), vectors.device)
    # The entries lose digits to the columns' means, which products keep.
    model = Model(_product(problem, pairs), metric, penalty, 0.0)
    at = model.move(Position(problem.anchor, problem.gradient, 0.0), found - problem.anchor, found)
    true, expected = (penalty.least_subgradient(found, one) for one in (at.gradient, -believed))
    return _Guess(at, true - expected)


def _within(problem: SubProblem, reach: Tensor) -> SubProblem:
    """A trust region for the weights under L1.

    A rare column loses all its curvature when its few rows saturate, and no decay stands in. Its
    step would then be so long that the line search left nothing of all the others.
    """
    penalty, anchor = problem.penalty, problem.anchor
    assert isinstance(penalty, ElasticNet)
    reach = reach.where((penalty.slopes > 0) & (reach > 0), math.inf)
    return replace(problem, penalty=penalty.within(anchor - reach, anchor + reach))


def _reach_by_column(problem: SubProblem, objective: LinearObjective) -> Tensor:
    """A weight may double, or move the logits of its column's typical rows by a few units."""
    x = problem.view.cache.features.dense(objective.wide)
    # Unlike median(), quantiles are deterministic on CUDA.
    deviations = (x - x.quantile(0.5, 0, interpolation="lower")).abs()
    typical = deviations.where(deviations > 0, math.nan).nanquantile(0.5, 0, interpolation="lower")
    weights, bias = objective.split(problem.anchor)
    return objective.join(weights.abs().maximum(tuning.TRUSTED_LOGITS / typical), bias)


def _common_reach(problem: SubProblem, objective: LinearObjective, diagonal: Tensor) -> Tensor:
    """For columns that the cache may not show: the largest weight, or about a logit's worth."""
    largest = objective.split(problem.anchor)[0].abs().max()
    logit = (problem.view.at(problem.anchor).curvature.sum() / diagonal.max()).sqrt()
    return largest.maximum(logit) * (largest > 0)


def _by_coordinates(
    problem: SubProblem, pairs: Pairs | None, diagonal: Tensor, factor: Tensor
) -> _Guess | None:
    assert isinstance(problem.penalty, ElasticNet)
    if problem.cache_weight or not _kernels.worthwhile(diagonal.device):
        return None
    start, prox = Position(problem.anchor, problem.gradient, 0.0), problem.prox
    penalty, pairs = problem.penalty, pairs and pairs.latest(tuning.FRESH_PAIRS)
    at = coordinate_descent(start, prox * diagonal, prox**0.5 * factor, pairs, penalty)
    return None if at is None else _Guess(at, penalty.least_subgradient(at.point, at.gradient))
