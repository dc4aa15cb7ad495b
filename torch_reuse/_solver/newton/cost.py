"""What a step of Newton's method costs, in floating-point operations, and when it should begin."""

from __future__ import annotations

import math
from typing import cast

import torch

from torch_reuse._data.matrices.gram import WIDEST_DENSE
from torch_reuse._data.matrices.matrix import Layout
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Objective
from torch_reuse._objective.second_order import block_shape, dense_columns, keeps_sparse
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning

_LARGEST_BLOCK = WIDEST_DENSE  # the SVD then takes seconds


def newton_cost(objective: LinearObjective, rows: int) -> float:
    """Of gathering and factoring the Hessian. Infinite if a dense matrix could not hold it."""
    blocks, size = block_shape(objective)
    coupled = objective.outputs // blocks
    dense = coupled * dense_columns(objective)
    each, factoring = 2.0 * tuning.QR_COST * dense**2 + tuning.DUAL_COST, tuning.SVD_COST * dense**3
    if (layout := objective.layout) is not None:
        each += (
            tuning.PAIR_COST * (coupled + 1) / 2 * layout.pairs
            + 2 * tuning.PAIR_COST * dense * layout.pairs**0.5
        )
        factoring += tuning.CHOLESKY_COST * size**3
    cost = rows * objective.outputs * each + blocks * factoring
    fits = size <= _LARGEST_BLOCK and blocks * size**2 <= tuning.MOST_ROOT_VALUES
    # Long data may cost more, so long as that is in proportion to its passes.
    return (
        cost if fits and (cost <= tuning.DEAREST_NEWTON or size <= _LARGEST_BLOCK / 8) else math.inf
    )


def begins(objective: Objective, penalty: Penalty, rows: int) -> bool:
    """Whether Newton's method on all rows beats APP from the start, as it does on tables."""
    linear, layout = cast(LinearObjective, objective), objective.layout
    if layout is None or not objective.convex or objective.wide != torch.float64:
        return False
    if (
        newton_cost(linear, rows)
        <= tuning.DEAREST_NEWTON_ROW * rows * objective.outputs + tuning.AFFORDABLE_NEWTON
    ):
        return True
    # Ridge keeps APP's passes few. Without it they are hundreds, and end in no certificate.
    ridge = bool(linear.split(penalty.l2)[0].all())
    return (objective.quadratic or not ridge) and _is_within_reach(linear, layout, rows)


def _is_within_reach(objective: LinearObjective, layout: Layout, rows: int) -> bool:
    if layout.pairs > tuning.MOST_PAIRS_A_ROW or dense_columns(objective) > tuning.MOST_PAIRS_A_ROW:
        return False
    sparse = (
        keeps_sparse(objective)
        and rows * objective.outputs * layout.pairs <= tuning.MOST_GRAM_PAIRS
    )
    return sparse or newton_cost(objective, rows) < math.inf
