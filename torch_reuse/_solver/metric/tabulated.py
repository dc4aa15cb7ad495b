"""A small softmax metric as two plain matrices, for devices where each operation has a price.

Applying that metric takes dozens of tiny operations. As many apply it to all the axes at once,
after which each use is one product.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.metric import Metric, SoftmaxMetric


class Tabulated(Metric):
    def __init__(self, metric: Metric, axes: Tensor) -> None:
        self._metric, self._axes, self.smallest_pivot = metric, axes, metric.smallest_pivot

    @cached_property
    def _matrix(self) -> Tensor:
        return self._metric.multiply(self._axes)

    @cached_property
    def _inverse(self) -> Tensor:
        return self._metric.solve(self._axes)

    def multiply(self, vector: Tensor) -> Tensor:
        return self._matrix.T @ vector

    def solve(self, vector: Tensor) -> Tensor:
        return self._inverse.T @ vector

    def restricted(self, free: Tensor) -> Metric:
        return self._metric.restricted(free)


def tabulated(metric: Metric, cache: Cache) -> Metric:
    """The same metric, as tables if that pays and is accurate."""
    objective = cache.objective
    small = objective.size <= tuning.SMALL_MODEL
    if objective.device.type == "cpu" or not (small and type(metric) is SoftmaxMetric):
        return metric
    # A table does not centre the columns, so their means must be known to be small.
    centred = cache.features.strided is not None and cache.shift is None
    if not (centred and metric.smallest_pivot >= tuning.LEAST_TABLE_PIVOT):
        return metric
    return Tabulated(
        metric, torch.eye(objective.size, dtype=objective.wide, device=objective.device)
    )
