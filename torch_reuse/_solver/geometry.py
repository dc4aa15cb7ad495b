"""The solver's current view of the cache: the metric, and the cache around recent points."""

from __future__ import annotations

from functools import cached_property

from torch import Tensor

from torch_reuse._objective.cache import Cache, LocalLoss
from torch_reuse._solver.curvature import (
    Curvature,
    LinearCurvature,
    Plan,
    SampledCurvature,
    choose_plan,
)
from torch_reuse._solver.metric import Metric
from torch_reuse._solver.solver import Iterate


class Geometry:
    """A pure function of the cache and ``anchor``, so that a checkpoint need not store it."""

    def __init__(
        self, local: LocalLoss, anchor: Iterate, l2: Tensor, precise: bool, rows: int
    ) -> None:
        self.local, self.anchor = local, anchor
        self._l2, self._precise = l2, precise
        self.plan: Plan = choose_plan(local, rows)
        self._metric: tuple[float, Metric] | None = None

    @cached_property
    def curvature(self) -> Curvature:
        if self.anchor.moments is None:
            return SampledCurvature(self.local, self._l2, self.plan.form)
        return LinearCurvature(
            self.local, self.anchor.moments, self._l2, self.plan.form, self._precise
        )

    @cached_property
    def columns_per_row(self) -> float:
        """How thinly the cache is spread. Rows count by their share of the curvature."""
        h, objective = self.local.curvature, self.local.cache.objective
        if self.plan.form != "blocks":
            h = h.sum(1, keepdim=True)
        shares = h / h.sum(0)
        concentration = (shares**2).sum(0).nan_to_num(1).median()
        return objective.size / objective.outputs * float(concentration)

    def metric(self, prox: float) -> Metric:
        if self._metric is None or self._metric[0] != prox:
            self._metric = prox, self.curvature.metric(prox)
        return self._metric[1]


class View:
    """Remembers what has been computed from one cache, in one precision."""

    def __init__(self, cache: Cache, precise: bool, l2: Tensor, rows: int) -> None:
        self.source, self.precise = cache, precise
        self.cache = cache.widened() if precise else cache
        self._l2, self._rows = l2, rows
        self._locals: list[LocalLoss] = []
        self._geometry: Geometry | None = None

    def at(self, point: Tensor) -> LocalLoss:
        found = next((local for local in self._locals if local.point is point), None)
        found = found or self.cache.at(point)
        self._locals = [*(local for local in self._locals if local is not found), found][-2:]
        return found

    def geometry(self, anchor: Iterate) -> Geometry:
        if self._geometry is None or self._geometry.anchor is not anchor:
            self._geometry = None  # frees the old matrices before the new ones are made
            self._geometry = Geometry(
                self.at(anchor.point), anchor, self._l2, self.precise, self._rows
            )
        return self._geometry
