"""What passes and metrics cost, in floating-point operations."""

from __future__ import annotations

from dataclasses import dataclass

from torch_reuse._objective.cache import Cache
from torch_reuse._solver import tuning


def pass_cost(cache: Cache, rows: int) -> float:
    x = cache.features
    values = rows * (x.row_cost + tuning.ROW_COST) + tuning.COLUMN_COST * x.shape[1]
    return values * max(tuning.READ_COST, 4 * cache.objective.outputs) + tuning.PASS_COST


@dataclass(frozen=True)
class Budget:
    """What a metric may cost, for a linear model on data of so many ``rows``."""

    cache: Cache
    rows: int

    @property
    def width(self) -> int:
        return self.cache.features.shape[1]

    @property
    def outputs(self) -> int:
        return self.cache.objective.outputs

    @property
    def matrices(self) -> int:
        """How many fit, in float64."""
        return tuning.METRIC_BYTES // (8 * self.width**2)

    def block(self, rows: float) -> float:
        """The cost of a Gram matrix of so many rows, and of factoring it."""
        return rows * self.width**2 + 2 * self.width**3

    def affords(self, cost: float) -> bool:
        return cost <= tuning.ALWAYS_AFFORDABLE or self.in_passes(cost) <= tuning.DEAREST_BUILD

    def in_passes(self, cost: float) -> float:
        return cost / pass_cost(self.cache, self.rows)
