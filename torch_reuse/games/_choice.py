"""Picks the faster method, by the cost of a product against that of the samples.

Costs are times in units of one value of a dense product, fitted to one CPU core.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_reuse._matrix import CountedMatrix, Rows, draw
from torch_reuse.games._estimators import ENTRIES, ROWS
from torch_reuse.games._prox_method import Method

# What a full query and a sampled estimate of the field cost besides their products: on the smallest
# matrix, and for each coordinate of the strategies.
_QUERY_OVERHEAD, _QUERY_COORDINATE = 500_000, 60
_ESTIMATE_OVERHEAD, _ESTIMATE_COORDINATE = 70_000, 15
# An estimate on the simplex gathers and clips its entries, and copies and sums fresh rows.
_ENTRY_COST, _FRESH_ROWS = 15, 240
# This many estimates do the work of one of mirror-prox's queries.
_ESTIMATES = {"ball": 3, "simplex": 6}
# How many times fewer queries the samples take at stable rank 1. It falls with that rank's root.
_SAVING = {"ball": 10, "simplex": 5}


def faster_method(matrix: CountedMatrix, y_domain: str) -> Method:
    """An oracle's products are taken to be costly, since their price cannot be seen."""
    if matrix.stored is None:
        return "variance_reduced"
    height, width, row = matrix.height, matrix.width, matrix.stored.row_cost
    query = _QUERY_OVERHEAD + _QUERY_COORDINATE * (height + width) + 2 * height * row
    estimate: float = _ESTIMATE_OVERHEAD + _ESTIMATE_COORDINATE * (height + width)
    if y_domain == "ball":
        estimate += ROWS * row * (1 + height / width)
    else:
        estimate += _ENTRY_COST * ENTRIES * height + _FRESH_ROWS * row
    # The share of mirror-prox's time that the estimates leave for the sampled method's own queries.
    spare = 1 - _ESTIMATES[y_domain] * estimate / query
    best_gain = spare * _SAVING[y_domain]
    # The first test spares the sweep for norms.
    if best_gain > 1 and best_gain > math.sqrt(_stable_rank(matrix.stored, matrix.row_squares)):
        return "variance_reduced"
    return "mirror_prox"


def _stable_rank(stored: Rows, squares: Tensor) -> float:
    """An estimate of the squared Frobenius norm over the squared spectral norm."""
    if not squares.any():
        return math.inf
    # A fixed seed makes the choice depend on the matrix alone.
    indices = draw(squares, ROWS, torch.Generator().manual_seed(0))
    cosines = stored[indices].scaled(squares[indices].rsqrt()).inner_products()
    # Each row's product with itself adds 1, whatever the matrix.
    excess = float(torch.linalg.eigvalsh(cosines)[-1]) - 1
    return (ROWS - 1) / excess if excess > 0 else math.inf
