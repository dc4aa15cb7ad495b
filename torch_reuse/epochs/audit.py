"""Checks that the user's loop differentiates the loss that is being minimised."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from torch_reuse.epochs.recorder import Record
from torch_reuse.fitting.fit import Fit
from torch_reuse.objectives.objective import flatten

_DIFFERENT = (
    "the loss in the training loop differs from the criterion given to ReuseCatalyst, which is the "
    "one that gets minimised. Backpropagate criterion(model(x), y) on the loader's own targets, "
    "and put penalties in weight_decay or l1"
)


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
        self._factors: list[Tensor] | None = None
        self._eps, self._scaled_exactly = 0.0, True
        # With weights, or across ranks, the loop's batch means do not add up to the objective.
        self.possible = not self._fit.problem.weighted and self._fit.ranks.count == 1

    def note_factors(self, records: list[Record]) -> None:
        if self._factors is None:
            self._factors = [record.factor for record in records if record.factor is not None]

    def add(self, record: Record, mass: Tensor | float | None, rows: int) -> None:
        problem = self._fit.problem
        objective = problem.objective
        if mass is None:  # without the targets, every row must count alike
            mass = rows * problem.divisor / problem.sizes[0]
            uneven = objective.loss.averages and problem.divisor % problem.sizes[0] != 0
            self.possible = self.possible and not uneven
        if record.broadcast or not self.possible:
            self.possible = False
            return
        parts = [record.gradients.get(id(p), torch.zeros_like(p)) for p in objective.parameters]
        gradient = flatten(parts) / (1 if record.factor is None else record.factor.abs().sum())
        share = mass / problem.divisor if objective.loss.averages else 1.0
        self._sum = self._sum + share * gradient
        self._squares = self._squares + share * (gradient @ gradient)
        self._eps = max(self._eps, torch.finfo(record.dtype).eps)
        self._scaled_exactly = self._scaled_exactly and record.factor is not None

    def conclude(self) -> None:
        """Call after a whole epoch during which the model held the solver's best point."""
        fit, solver, found = self._fit, self._fit.solver, self._sum
        if not (self.possible and isinstance(found, Tensor) and solver and solver.state.best):
            return
        best, (cache,) = solver.best, fit.loop.current or []
        exact, size = best.gradient - solver.penalty.l2 * best.point, math.sqrt(self._squares)
        if not math.isfinite(size + best.value):
            return
        # Near the optimum both gradients are rounding noise, so judge against one from further off.
        self._typical = self._typical or float(cache.at(best.point / 2).gradient.norm()) / 10
        factor = 1.0
        if not self._scaled_exactly and float(exact @ found) > 0:
            factor = float(found @ found / (exact @ found))
        self._typical = max(self._typical, size / factor)
        error = float((found / factor - exact).norm()) / max(self._typical, 1e-300)
        if error > max(0.1, 30 * self._eps):
            raise ValueError(_DIFFERENT)
        if error > max(1e-3, 10 * self._eps) or self._rescaled():
            if not self._warned:
                warnings.warn(_DIFFERENT, stacklevel=2)
            self._warned = True

    def _rescaled(self) -> bool:
        """Whether a factor on the loss would shift its balance against the penalty."""
        factors = [float(factor.sum()) for factor in self._factors or ()]
        if not factors or not any(map(any, self._fit.strengths)):
            return False
        summed_or_averaged = abs(factors[0] - 1) < 1e-2 or abs(sum(factors) - 1) < 1e-2
        return not summed_or_averaged and sum(factors) < 128  # larger is a GradScaler's
