"""Checks that the user's loop differentiates the loss that is being minimised."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_reuse._fit.fit import Fit
from torch_reuse._objective.cache import Cache
from torch_reuse._training_loop.record import Record

_TF32_EPS = 2.0**-10
_LEAST_SCALER_FACTOR = 128
_DIFFERENT = (
    "the loss in the training loop differs from the criterion given to ReuseCatalyst, which is the "
    "one that gets minimised. Backpropagate criterion(model(x), y) on the loader's own targets, "
    "and put penalties in weight_decay or l1"
)


def gradient_matrix(records: Sequence[Record], parameters: Sequence[Tensor]) -> Tensor:
    """The loop's gradients, a row a record."""
    blocks = []
    for parameter in parameters:
        parts = (record.gradients.get(id(parameter)) for record in records)
        dense = [torch.zeros_like(parameter) if g is None else g.to_dense() for g in parts]
        blocks.append(torch.stack(dense).reshape(len(records), -1))
    return torch.cat(blocks, 1)


class Audit:
    """Adds up the loop's own gradients over an epoch, and compares them with the exact one."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._typical = 0.0
        self._warned = False
        self.reset()

    def reset(self) -> None:
        self._sum: Tensor | float = 0.0
        self._squares: Tensor | float = 0.0
        self._factor: Tensor | None = None
        self._accumulates = False
        self._eps, self._scaled_exactly = 0.0, True
        # With weights, or across ranks, the loop's batch means do not add up to the objective.
        self.possible = not self._fit.problem.weighted and self._fit.ranks.count == 1

    def add(self, records: list[Record], lengths: list[int], masses: Tensor | None) -> None:
        """``masses`` are each batch's share of the divisor, if its targets were seen."""
        problem, version = self._fit.problem, self._fit.parameters.version()
        objective = problem.objective
        if masses is None:  # without the targets, every row must count alike
            masses = objective.zeros().new_tensor(lengths) * (problem.divisor / problem.sizes[0])
            uneven = problem.structure.tokens or problem.divisor % problem.sizes[0] != 0
            self.possible = self.possible and not (objective.loss.averages and uneven)
        usable = all(r.gradients and r.version == version and not r.broadcast for r in records)
        self.possible = self.possible and usable
        if not self.possible:
            return
        gradients, self._factor = gradient_matrix(records, objective.parameters), records[-1].factor
        self._accumulates = self._accumulates or any(record.accumulated for record in records)
        factors = [record.factor for record in records if record.factor is not None]
        shares = masses / problem.divisor if objective.loss.averages else torch.ones_like(masses)
        scales = torch.ones_like(shares)
        if len(factors) == len(records):
            scales /= torch.stack(factors).abs().reshape(len(records), -1).sum(1)
        else:
            self._scaled_exactly = False
        self._sum = ((shares * scales).to(gradients.dtype) @ gradients).to(shares) + self._sum
        self._squares = self._squares + shares @ (scales * gradients.norm(dim=1)).square()
        for dtype in {record.dtype for record in records}:
            tf32 = dtype == torch.float32 and gradients.device.type != "cpu"
            self._eps = max(self._eps, _TF32_EPS if tf32 else torch.finfo(dtype).eps)

    def conclude(self) -> None:
        """Call after a whole epoch during which the model held the solver's best point."""
        fit, solver, report, found = self._fit, self._fit.solver, self._fit.report, self._sum
        if not (self.possible and isinstance(found, Tensor) and solver and report):
            return
        exact, size = solver.loss_gradient(fit.state), math.sqrt(self._squares)
        if exact is None or not fit.loop.current or not math.isfinite(size + report.objective):
            return
        (cache,) = fit.loop.current
        # Near the optimum both gradients are rounding noise, so judge against one from further off.
        self._typical = self._typical or float(cache.at(report.point / 2).gradient.norm()) / 10
        factor = 1.0
        if not self._scaled_exactly and float(exact @ found) > 0:
            factor = float(found @ found / (exact @ found))
        self._typical = max(self._typical, size / factor)
        error = float((found / factor - exact).norm())
        slight, gross = (max(least, 10 * self._eps) * self._typical for least in (1e-3, 0.1))
        if error > slight:
            error -= self._rounding(cache, report.point)
        if error > gross:
            raise ValueError(_DIFFERENT)
        if (error > slight or self._rescaled()) and not self._warned:
            self._warned = True
            warnings.warn(_DIFFERENT, stacklevel=2)

    def _rounding(self, cache: Cache, point: Tensor) -> float:
        """How far rounding in the loop's forward can move the gradient, as with large features."""
        generator, exact = torch.Generator().manual_seed(0), cache.at(point).gradient
        noise = torch.randn((8, len(point)), generator=generator, device="cpu").to(point)
        moved = (cache.at(point * (1 + self._eps * each)).gradient - exact for each in noise)
        largest = float(torch.stack([change.norm() for change in moved]).max())
        return 4 * largest if math.isfinite(largest) else math.inf

    def _rescaled(self) -> bool:
        """Whether a factor on the loss would shift its balance against the penalty."""
        # Loops that accumulate divide by the number of batches, or do not, as a matter of taste.
        if self._factor is None or self._accumulates or not any(map(any, self._fit.strengths)):
            return False
        factor = float(self._factor.sum())
        return abs(factor - 1) > 1e-2 and factor < _LEAST_SCALER_FACTOR
