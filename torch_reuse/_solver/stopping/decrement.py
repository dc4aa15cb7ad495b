"""A second estimate of the gap, from the cache, and the signs that neither is to be believed.

The cached rows are among the data, so the Newton decrement under their undamped curvature cannot
hide a flat direction, as the metric can. Rows whose curvature is about to vanish are left out.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.curvature import Curvature
from torch_reuse._solver.metric.metric import Metric
from torch_reuse._solver.steps.krylov import conjugate_gradients


@dataclass(frozen=True)
class Decrement:
    """At one point, where the objective's least subgradient is ``slope``.

    ``first`` is the first estimate of the gap, and is near the ``target``. It has been corrected by
    the factor ``optimism``, which is large if the fit has slow directions.
    """

    local: LocalLoss
    slope: Tensor
    penalty: Penalty
    curvature: Curvature
    first: float
    target: float
    optimism: float

    def _refutes(self, energy: float, growth: float) -> bool:
        """Above the target, only the order of magnitude matters."""
        levelled = growth < tuning.LEVELLED * energy
        return energy / 2 > self.target * (1 if levelled else tuning.DOUBTFUL)

    def _newton(self, metric: Metric, kept: Tensor | None, floor: Tensor) -> tuple[Tensor, float]:
        face = self.penalty.face(self.local.point, self.slope)
        solve = (metric if face is None else metric.restricted(face)).solve

        def hvp(vector: Tensor) -> Tensor:
            product = self.local.hvp(vector, kept) + floor * vector
            return product if face is None else product * face

        headroom = self.target / self.first if self.first else 1.0
        reduction = min(tuning.CHECKING_RESIDUAL * headroom, tuning.INNER_REDUCTION)
        # Conjugate gradients reach the slow directions last.
        steps = self.curvature.checking_steps * max(1, self.optimism / tuning.USUAL_OPTIMISM)
        steps, energies = int(min(steps, tuning.MOST_CHECKING_STEPS)), []

        def enough(energy: float, growth: float) -> bool:
            energies.append(energy)
            return self._refutes(energy, growth)

        step, energy = conjugate_gradients(hvp, self.slope, solve, steps, reduction, enough)
        if len(energies) == steps:  # cut short: take the rest to add what the later half did
            energy += energy - energies[steps // 2]
        return step, energy / 2

    def estimate(self, metric: Metric) -> tuple[float, bool]:
        """The gap, too low if above the target; and whether any row's curvature would vanish."""
        local, trust, l2 = self.local, self.curvature.trust, self.penalty.l2
        floor = l2.where(l2 > 0, self.curvature.floor())
        step, gap = self._newton(metric, trust, floor)
        if gap > tuning.DOUBTFUL * self.target:
            return gap, False
        # Conjugate gradients pass over a column whose metric is far too large. These steps do not.
        by_column = self._by_column(local.curvature, floor)
        if local.cache.objective.quadratic:
            return max(gap, by_column[1]), False
        after = local.cache.at(local.point - step - by_column[0]).curvature
        lasting = after >= tuning.LASTING * local.curvature
        if lasting.all():
            return max(gap, by_column[1]), False
        kept = lasting.any(1, keepdim=True)
        if not kept.all():
            gap = self._newton(metric, kept if trust is None else kept * trust, floor)[1]
        return max(gap, self._by_column(local.curvature * lasting, floor)[1]), True

    def _by_column(self, h: Tensor, floor: Tensor) -> tuple[Tensor, float]:
        """Newton steps in one weight at a time, all added up, and the largest decrease of any."""
        cache, objective = self.local.cache, self.local.cache.linear
        if self.curvature.moments is None:
            return torch.zeros_like(self.slope), 0.0
        x, total, shift = cache.features, h.sum(0, dtype=floor.dtype)[:, None], cache.shift
        (slope, of_bias), (floor, on_bias) = objective.split(self.slope), objective.split(floor)
        mean = (x.rmatmul(h) / total).nan_to_num(0)
        spread = (x.rmatmul(h, squared=True) - total * mean**2).clamp(min=0)
        mean = mean if shift is None else mean + shift
        # The bias follows each weight as far as its own penalty lets it.
        follows = 0.0 if on_bias is None else total / (total + on_bias[:, None])
        if of_bias is not None:
            slope = (slope - follows * mean * of_bias[:, None]).where(slope != 0, 0)
        step = slope / (spread + (1 - follows) * total * mean**2 + floor)
        joined = objective.join(step, -(follows * mean * step).sum(1))
        return joined, float((slope * step).max()) / 2

    def looks_collinear(self) -> bool:
        """Whether some combination of columns has too little curvature for the cache to see."""
        moments, objective = self.curvature.moments, self.local.cache.linear
        assert moments is not None
        total = moments.total.mean()
        mean, spread = moments.total @ moments.mean / moments.total.sum(), moments.spread.mean(0)
        l2 = objective.split(self.penalty.l2)[0].amin(0)
        size = spread.where(spread > 0, total * mean**2)  # a constant column is like the bias
        if (l2 > tuning.COLLINEAR_PIVOT * size).all():
            return False
        if (gram := self.curvature.average_block) is None:
            x, shift = self.local.cache.features, self.local.cache.shift
            centre = mean if shift is None else mean - shift
            gram = x.gram(self.local.curvature.mean(1), centre, x.arithmetic(False))
        factor, failed = torch.linalg.cholesky_ex(gram + l2.diag())
        return bool(failed) or not (factor.diagonal() ** 2 > tuning.COLLINEAR_PIVOT * size).all()
