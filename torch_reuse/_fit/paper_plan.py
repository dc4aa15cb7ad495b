"""Derives L, λ and the length of the index sequence for the paper's form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_reuse._data.batch import Batch, input_columns
from torch_reuse._data.matrices import as_matrix
from torch_reuse._data.sampling import draw_sequence
from torch_reuse._fit.problem import Problem
from torch_reuse._fit.sampler import CACHE_BYTES, RowSampler, automatic_size
from torch_reuse._fit.settings import Settings
from torch_reuse._losses.loss import Loss
from torch_reuse._losses.pointwise import Formula
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.app import APP
from torch_reuse._solver.newton.cost import newton_cost
from torch_reuse._solver.paper.epochs import EPOCHS, STEPS_PER_CONDITION, Epochs
from torch_reuse._solver.paper.parts import least_decay, paper_solver
from torch_reuse.framework import Loop

_LONGEST_SEQUENCE = 1 << 26
_USUAL_CONDITION = 400  # the most λ / μ that is chosen freely; it takes about 250 passes
_CURVATURE_MARGIN = 2.0  # over the curvature at the mean target, since the rows' means vary


@dataclass(frozen=True)
class PaperPlan:
    """``guess`` stands in for the bound on the loss's curvature, if there is none."""

    smoothness: float
    prox: float
    length: int
    guess: float | None = None


class MeanTarget:
    """Watches a pass, to guess the curvature of a loss that has no bound on it."""

    def __init__(self) -> None:
        self._total: Tensor | float = 0.0
        self._mass: Tensor | float = 0.0

    def add(self, loss: Loss, rows: Batch | None) -> None:
        if rows is not None and loss.smoothness is None and isinstance(loss, Formula):
            y, weight = rows.targets, rows.weight
            self._total = self._total + (y.sum(0) if weight is None else weight @ y)
            self._mass = self._mass + (len(y) if weight is None else weight.sum())

    def curvature(self, loss: Loss) -> float:
        if not (isinstance(loss, Formula) and isinstance(self._total, Tensor)):
            return 1.0
        mean = (self._total / self._mass)[None]
        found = float(loss.terms(loss.minimiser(mean), mean, True)[2].nan_to_num(0).max())
        return _CURVATURE_MARGIN * found if 0 < found < math.inf else 1.0


def _known_curvature(problem: Problem, settings: Settings) -> float | None:
    assert settings.paper is not None
    return settings.paper.smoothness or problem.objective.loss.smoothness


def _largest_row(sampler: RowSampler) -> float:
    """The largest squared norm of any row, weighted for its chance of being drawn."""
    weights, norms = sampler.measurements()
    assert norms is not None
    sizes = (norms if weights is None else weights * norms).numpy()
    scores = sampler.scores(weights, norms)
    scores = np.ones(len(sizes)) if scores is None else scores
    drawable = scores > 0
    return float((sizes[drawable] / scores[drawable]).max() * scores.sum())


def _usual_length(problem: Problem, longest: float) -> int:
    """The default solver's cache, or more if that would leave too many passes.

    ``longest`` is the length at which λ = μ.
    """
    objective = problem.objective
    x = as_matrix(input_columns(objective.encode(problem.sample))[0])
    most = CACHE_BYTES / (objective.wide.itemsize * (x.stored_per_row + objective.outputs))
    usual = automatic_size(problem.sizes[0], x.shape[1], most)
    wanted = min(max(usual, longest / _USUAL_CONDITION), longest, most)
    return max(EPOCHS, math.ceil(wanted))


def plan_paper(
    sampler: RowSampler,
    settings: Settings,
    penalty: Penalty,
    targets: MeanTarget,
    earlier: PaperPlan | None,
) -> PaperPlan:
    """L is the largest smoothness of any row's term. ``earlier`` is a plan for the same data."""
    assert settings.paper is not None
    problem, length, prox = sampler.problem, settings.cache_size, settings.paper.prox
    if length is not None and not EPOCHS <= length <= _LONGEST_SEQUENCE:
        raise ValueError(
            "in the paper's form cache_size is the length of the index sequence, which must be "
            f"from {EPOCHS} to {_LONGEST_SEQUENCE:,}; got {length}"
        )
    curvature, guess, decay = _known_curvature(problem, settings), None, least_decay(penalty)
    if curvature is None:
        curvature = guess = (earlier and earlier.guess) or targets.curvature(problem.objective.loss)
    smoothness = float(curvature) * _largest_row(sampler) / problem.divisor
    smoothness += float(penalty.l2.max())
    steps = EPOCHS * STEPS_PER_CONDITION * smoothness
    if prox is None:
        length = length or (earlier.length if earlier else _usual_length(problem, steps / decay))
        prox = max(decay, steps / length)
    length = length or max(EPOCHS, math.ceil(steps / prox))
    if length > _LONGEST_SEQUENCE:
        raise ValueError(
            f"L = {smoothness:.3g} and prox = {prox:.3g} call for {length:,} steps a sub-problem. "
            "Raise prox, scale the features down, or use sampling='smoothness'"
        )
    return PaperPlan(smoothness, float(prox), int(length), guess)


def follow_plan(
    plan: PaperPlan, sampler: RowSampler, settings: Settings, penalty: Penalty, loop: Loop
) -> APP:
    """Have the sampler draw the plan's sequences, and give the solver that uses them."""
    assert settings.paper is not None
    problem, size = sampler.problem, sampler.problem.sizes[0]
    sampler.plan = lambda scores, random: draw_sequence(size, scores, plan.length, random)
    curvature = plan.guess or _known_curvature(problem, settings)
    assert curvature is not None
    inner = Epochs(
        plan.smoothness,
        plan.prox,
        float(curvature),
        decay=float(penalty.l2.max()),
        reweighted=settings.sampling != "uniform",
        batch_size=settings.paper.batch_size,
    )
    guessed = plan.guess is not None or not problem.objective.width
    solver = paper_solver(problem.objective, penalty, settings.tol, loop, inner, guessed)
    certifier = solver.stopping.certifier
    cost = newton_cost(certifier.objective, size) if certifier and certifier.needs_factoring else 0
    if cost == math.inf:
        raise ValueError(
            "the paper's form cannot bound the gap of so large a model if some weights have no "
            "penalty. Give every weight a little weight_decay, or use ReuseCatalyst itself"
        )
    return solver
