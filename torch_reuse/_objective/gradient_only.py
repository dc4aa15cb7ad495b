"""The passes of a model that gives products by its Jacobian, and gathers no curvature."""

from __future__ import annotations

from torch import Tensor

from torch_reuse._data.batch import Batch
from torch_reuse._objective.objective import Linearisation, Objective
from torch_reuse._objective.passes import Request, Sums


class GradientOnly(Objective):
    def new_sums(self, request: Request) -> Sums:
        return super().new_sums(request) | {"gradient": self.zeros(self.size)}

    def _add_linearised(self, sums: Sums, rows: Batch, model: Linearisation) -> None:
        total, magnitude, residual, _ = self.loss.derivatives(model.z, rows.targets, rows.weight)
        sums["loss"] += total
        sums["magnitude"] += magnitude
        sums["gradient"] += model.vjp(residual)

    def _finish(self, sums: Sums, request: Request, divisor: Tensor) -> tuple[Tensor, None]:
        return sums["gradient"] / divisor, None
