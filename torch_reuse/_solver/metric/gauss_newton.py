"""The curvature of a model that is not linear in its parameters, through autograd on the cache."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.curvature import Curvature
from torch_reuse._solver.metric.factors import Cholesky, Diagonal
from torch_reuse._solver.metric.metric import FlatMetric, Metric


def gauss_newton(local: LocalLoss, l2: Tensor, rows: int) -> Curvature:
    size = local.cache.objective.size
    form = WholeMatrix if size <= tuning.MOST_PRODUCTS else ProbedDiagonal
    return form(local, l2, min(size, tuning.MOST_PRODUCTS) * local.cache.rows / rows + 1)


def _left_out(local: LocalLoss) -> Tensor:
    """For each parameter, the size of the model's own curvature, which Gauss-Newton omits.

    Without it a factor that is near zero, such as a ``weight_norm``'s length, lets the other
    factor take steps so long that the linearised model no longer holds.
    """
    cache, point, residual = local.cache, local.point, local.residual / local.cache.scale
    length = torch.finfo(cache.objective.dtype).eps ** (1 / 3) * point.abs().max().clamp(min=0.1)
    fixed = torch.Generator().manual_seed(0)
    signs = (
        2 * torch.randint(2, (tuning.BEND_PROBES, len(point)), generator=fixed, device="cpu") - 1
    )
    changes = [cache.at(point + length * s).vjp(residual) - local.gradient for s in signs.to(point)]
    return (torch.stack(changes).square().mean(0).sqrt() / length).nan_to_num(0, 0, 0)


class _GaussNewton(Curvature):
    inner_steps = 100

    def __init__(self, local: LocalLoss, l2: Tensor, build: float, diagonal: Tensor) -> None:
        super().__init__(local, l2, build)
        # What the cache shows no curvature for is given a typical one.
        shown = diagonal > 0
        self._scale = torch.where(shown, diagonal, diagonal[shown].median() if shown.any() else 1.0)
        self._missed, self._bend = ~shown, _left_out(local)

    def diagonal(self) -> Tensor:
        return self._scale

    def floor(self) -> Tensor:
        return self._scale * torch.where(self._missed, tuning.MISSED, 1e-10)


class WholeMatrix(_GaussNewton):
    def __init__(self, local: LocalLoss, l2: Tensor, build: float) -> None:
        objective = local.cache.objective
        axes = torch.eye(objective.size, dtype=objective.wide, device=objective.device)
        columns = torch.stack([local.hvp(axis) for axis in axes])
        self._matrix, self.is_crude = (columns + columns.T) / 2, objective.loss.couples
        super().__init__(local, l2, build, self._matrix.diagonal().abs())

    def _row_weights(self) -> Tensor:
        return self.local.curvature

    def _metric(self, damping: float) -> Metric:
        extra = self._scale * torch.where(self._missed, 1.0, max(damping, 1e-7)) + self._l2
        return FlatMetric(Cholesky(self._matrix, extra + self._bend))


class ProbedDiagonal(_GaussNewton):
    first_weights = 1.0, 1e-3

    def __init__(self, local: LocalLoss, l2: Tensor, build: float) -> None:
        objective = local.cache.objective
        fixed, roots = torch.Generator().manual_seed(0), local.curvature.sqrt()
        diagonal = objective.zeros(objective.size)
        for _ in range(tuning.DIAGONAL_PROBES):
            signs = 2 * torch.randint(2, roots.shape, generator=fixed, device="cpu") - 1
            diagonal += (
                local.vjp(roots * signs.to(roots)) / local.cache.scale
            ) ** 2 / tuning.DIAGONAL_PROBES
        super().__init__(local, l2, build, diagonal)

    def _metric(self, damping: float) -> Metric:
        return FlatMetric(Diagonal(self._scale * (1 + damping) + self._l2 + self._bend))
