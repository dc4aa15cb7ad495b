"""Derives L, λ and the length of the index sequence for the paper's form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_reuse._fit.sampler import RowSampler
from torch_reuse._fit.settings import Settings
from torch_reuse._solver.single_row import EPOCHS, STEPS_PER_CONDITION

_LONGEST_SEQUENCE = 1 << 26


@dataclass(frozen=True)
class PaperPlan:
    smoothness: float
    prox: float
    length: int


def plan_paper(sampler: RowSampler, settings: Settings, decay: float) -> PaperPlan:
    """L is the largest smoothness of any row's term, weighted for its chance of being drawn."""
    assert settings.paper is not None
    problem = sampler.problem
    if settings.cache_size is not None and not EPOCHS <= settings.cache_size <= _LONGEST_SEQUENCE:
        raise ValueError(
            "in the paper's form cache_size is the length of the index sequence, which must be "
            f"from {EPOCHS} to {_LONGEST_SEQUENCE:,}; got {settings.cache_size}"
        )
    curvature = settings.paper.smoothness or problem.objective.loss.smoothness
    if curvature is None:
        raise ValueError(
            "this loss has no known bound on its curvature, which the paper's step size needs. "
            "Pass smoothness= (for Poisson, the largest fitted mean), or use ReuseCatalyst itself"
        )
    weights, norms = sampler.measurements()
    assert norms is not None
    sizes = (norms if weights is None else weights * norms).numpy()
    scores = sampler.scores(weights, norms)
    scores = np.ones(len(sizes)) if scores is None else scores
    drawable = scores > 0
    largest = float((sizes[drawable] / scores[drawable]).max() * scores.sum())
    smoothness = float(curvature) * largest / problem.divisor + decay
    steps = EPOCHS * STEPS_PER_CONDITION * smoothness
    prox = float(settings.paper.prox or max(decay, steps / (settings.cache_size or 1)))
    length = int(settings.cache_size or max(EPOCHS, math.ceil(steps / prox)))
    if length > _LONGEST_SEQUENCE:
        raise ValueError(
            f"L = {smoothness:.3g} and prox = {prox:.3g} call for {length:,} steps a sub-problem. "
            "Raise prox, scale the features down, or use sampling='smoothness'"
        )
    return PaperPlan(smoothness, prox, length)
