"""What passes and metrics cost, in floating-point operations."""

from __future__ import annotations

from dataclasses import dataclass

from torch_reuse._objective.cache import Cache

METRIC_BYTES = 256 << 20  # of the matrices that come from the cache
# Reading one value; a pass's fixed overhead; and a few milliseconds.
_READ, _OVERHEAD, _ALWAYS_AFFORDABLE = 40, 2e7, 1e9
_PER_ROW, _PER_COLUMN = 50, 100  # a pass's other work, in values read
MOST_PASSES = 30  # a build that costs more is not won back


def pass_cost(cache: Cache, rows: int) -> float:
    x = cache.parts[0].inputs
    values = rows * (x.row_cost + _PER_ROW) + _PER_COLUMN * x.shape[1]
    return values * max(_READ, 4 * cache.objective.outputs) + _OVERHEAD


@dataclass(frozen=True)
class Budget:
    """What a metric may cost, for a linear model on data of so many ``rows``."""

    cache: Cache
    rows: int

    @property
    def width(self) -> int:
        return self.cache.parts[0].inputs.shape[1]

    @property
    def outputs(self) -> int:
        return self.cache.objective.outputs

    @property
    def matrices(self) -> int:
        """How many fit, in float64."""
        return METRIC_BYTES // (8 * self.width**2)

    def block(self, rows: float) -> float:
        """The cost of a Gram matrix of so many rows, and of factoring it."""
        return rows * self.width**2 + 2 * self.width**3

    def affords(self, cost: float) -> bool:
        return cost <= _ALWAYS_AFFORDABLE or self.in_passes(cost) <= MOST_PASSES

    def in_passes(self, cost: float) -> float:
        return cost / pass_cost(self.cache, self.rows)
