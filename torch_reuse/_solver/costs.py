"""Chooses the best form of metric that the cache can give at an acceptable cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from torch_reuse._objective.cache import Cache

Form = Literal["per_output", "shared", "low_rank", "diagonal"]

METRIC_BYTES = 256 << 20
RANK = 128
BANDS = 5  # factorisations of a shared block, for outputs of different curvature
# In floating-point operations: reading one value; a pass's fixed overhead; and a few milliseconds.
_READ, _OVERHEAD, _ALWAYS_AFFORDABLE = 40, 2e7, 1e9
_PER_ROW, _PER_COLUMN = 50, 100  # a pass's other work, in values read
_MOST_PASSES = 30  # a build that costs more is not won back


@dataclass(frozen=True)
class Costs:
    """
    Attributes:
        build: of the metric, in passes.
        inner_steps: the most products with the cache for one sub-problem.
    """

    form: Form
    build: float
    inner_steps: int = 8


def pass_cost(cache: Cache, rows: int) -> float:
    x = cache.parts[0].inputs
    values = rows * (x.row_cost + _PER_ROW) + _PER_COLUMN * x.shape[1]
    return values * max(_READ, 4 * cache.objective.outputs) + _OVERHEAD


def linear_costs(cache: Cache, rows: int) -> Costs:
    x, cached, outputs = cache.parts[0].inputs, cache.rows, cache.objective.outputs
    width, alike = x.shape[1], cache.objective.loss.quadratic
    one_pass = pass_cost(cache, rows)
    block = cached * width**2 + 2 * width**3
    budget = max(_ALWAYS_AFFORDABLE, _MOST_PASSES * one_pass)
    matrices = METRIC_BYTES // (8 * width**2)  # each Gram matrix has a Cholesky factor beside it
    fits = 2 * outputs <= matrices
    separate = outputs == 1 or (not alike and cached >= outputs * width / 2)
    if separate and fits and outputs * block / 3 <= budget:  # thinning leaves a third of the rows
        return Costs("per_output", (1 + outputs / 3) * block / one_pass)
    if 1 + (1 if alike else min(outputs, BANDS)) <= matrices and block <= budget:
        return Costs("shared", block / one_pass)
    if x.stored_per_row == width and 16 * RANK * width <= METRIC_BYTES:
        return Costs("low_rank", 10 * RANK * cached * width / one_pass)
    return Costs("diagonal", 0.0)


def autograd_costs(cache: Cache, rows: int) -> Costs:
    """A dense matrix takes one product with the cache for each parameter."""
    size = cache.objective.size
    form: Form = "per_output" if size <= RANK else "diagonal"
    return Costs(form, min(size, RANK) * cache.rows / rows + 1, 100)
