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

_LARGEST_BLOCK, _MOST_VALUES = WIDEST_DENSE, 1 << 24  # the SVD takes seconds; the roots 128 MiB
# Beside a float32 product's operations: one of QR's, the SVD's for each cube, and one dual value's.
_QR, _SVD, _DUAL = 8, 200, 5000
_PAIR, _CHOLESKY = 20, 1  # likewise for a pair of a sparse row's entries, and for each cube
_DEAREST = 1e13  # a minute or two on two cores
# For each row and output. APP makes several times as many passes, at about a tenth of this each.
_DEAREST_ROW = 5e4
_AFFORDABLE = 1e9  # some milliseconds
# A Gram matrix that is stored as sparse: eight categories a row, and at most 3 GiB if no two rows
# shared a pair. Text has many more pairs, and most of them occur once.
_MOST_PAIRS_A_ROW, _MOST_PAIRS = 64, 1 << 28


def newton_cost(objective: LinearObjective, rows: int) -> float:
    """Of gathering and factoring the Hessian. Infinite if a dense matrix could not hold it."""
    blocks, size = block_shape(objective)
    coupled = objective.outputs // blocks
    dense = coupled * dense_columns(objective)
    each, factoring = 2.0 * _QR * dense**2 + _DUAL, _SVD * dense**3
    if (layout := objective.layout) is not None:
        each += _PAIR * (coupled + 1) / 2 * layout.pairs + 2 * _PAIR * dense * layout.pairs**0.5
        factoring += _CHOLESKY * size**3
    cost = rows * objective.outputs * each + blocks * factoring
    fits = size <= _LARGEST_BLOCK and blocks * size**2 <= _MOST_VALUES
    # Long data may cost more, so long as that is in proportion to its passes.
    return cost if fits and (cost <= _DEAREST or size <= _LARGEST_BLOCK / 8) else math.inf


def begins(objective: Objective, penalty: Penalty, rows: int) -> bool:
    """Whether Newton's method on all rows beats APP from the start, as it does on tables."""
    linear, layout = cast(LinearObjective, objective), objective.layout
    if layout is None or not objective.convex or objective.wide != torch.float64:
        return False
    if newton_cost(linear, rows) <= _DEAREST_ROW * rows * objective.outputs + _AFFORDABLE:
        return True
    # Ridge keeps APP's passes few. Without it they are hundreds, and end in no certificate.
    ridge = bool(linear.split(penalty.l2)[0].all())
    return (objective.quadratic or not ridge) and _is_within_reach(linear, layout, rows)


def _is_within_reach(objective: LinearObjective, layout: Layout, rows: int) -> bool:
    if layout.pairs > _MOST_PAIRS_A_ROW or dense_columns(objective) > _MOST_PAIRS_A_ROW:
        return False
    sparse = keeps_sparse(objective) and rows * objective.outputs * layout.pairs <= _MOST_PAIRS
    return sparse or newton_cost(objective, rows) < math.inf
