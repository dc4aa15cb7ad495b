"""What the objective must know of all the rows before it can be evaluated."""

from __future__ import annotations

import torch

from torch_reuse._data.batch import Batch, row_count, take
from torch_reuse._data.ranks import Ranks
from torch_reuse._objective.objective import Objective

_BLOCK_VALUES = 1 << 20  # widened at a time
_CANCELLED = 1e-13  # of a column's mean square; a smaller variance is rounding


class Survey:
    """Watches a pass for each output's total weight, and for the columns' spreads."""

    def __init__(self, objective: Objective, sample: Batch, standardize: bool) -> None:
        if standardize and not objective.width:
            raise ValueError(
                "standardize=True needs a model that trains one linear map. Give only the last "
                "layer's parameters as params=, or scale the inputs yourself"
            )
        self._objective, self._standardize = objective, standardize
        self._by_output = sample.weight is not None and sample.weight.ndim == 2
        self.needed = standardize or self._by_output
        count = objective.outputs if self._by_output else 1
        self._shift = sample.inputs.typical_shift() if standardize else None
        self._totals = objective.zeros(count, 1)
        self._columns = objective.zeros(2, count, objective.width * standardize)

    def add(self, rows: Batch) -> None:
        objective = self._objective
        size = row_count(rows)
        if self._standardize:
            size = max(16, int(_BLOCK_VALUES / (1 + rows.inputs.stored_per_row)))
        for start in range(0, row_count(rows), size):
            x, y, weight, _ = take(rows, slice(start, start + size))
            counted = (objective.zeros(len(y)) + objective.loss.row_mass(y)).sign()[:, None]
            weight = counted if weight is None else counted * weight.reshape(len(y), -1)
            self._totals += weight.sum(0)[:, None]
            if self._standardize:
                x = x.shifted(self._shift, objective.wide)
                self._columns += torch.stack([x.rmatmul(weight), x.rmatmul(weight, squared=True)])

    def finish(self, ranks: Ranks) -> None:
        """Collective. Gives the objective its scales."""
        objective, totals = self._objective, self._totals
        ranks.add_up(lambda: None, [totals, self._columns])
        if self._by_output and objective.loss.averages:
            objective.weight_scales = (totals.mean() / totals).where(totals > 0, 0)[:, 0]
        if self._standardize:
            mean, square = self._columns / totals
            variance = square - mean**2
            # As in StandardScaler, a constant column is left as it is.
            objective.column_scales = variance.sqrt().where(variance > _CANCELLED * square, 1)
