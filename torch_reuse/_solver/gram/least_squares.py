"""Least squares under an elastic net, solved from its Gram matrix without the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_reuse._solver import tuning
from torch_reuse._solver.nonsmooth.explicit import Kinks, minimise


@dataclass(frozen=True)
class LeastSquares:
    """For each output k, ``|y_k - X w_k|^2 / 2``. The measures give one number an output.

    They also take stacks of penalties.

    Attributes:
        gram, cross, total: ``X.T @ X``, ``y.T @ X`` and each output's ``|y|^2``.
    """

    gram: np.ndarray
    cross: np.ndarray
    total: np.ndarray

    def minimise(self, start: np.ndarray, l2: np.ndarray, l1: np.ndarray) -> np.ndarray:
        """``l2`` and ``l1`` have an entry a column, and one of the two is positive."""
        hessian = self.gram + np.diag(l2)
        if not l1.any():
            hessian.flat[:: len(hessian) + 1] *= 1 + tuning.GRAM_JITTER
            return np.linalg.solve(hessian, self.cross.T).T
        weights = start.copy()
        far = np.full_like(l1, np.inf)
        for w, slope in zip(weights, self.cross - weights @ hessian, strict=True):
            minimise(hessian, Kinks(l1, -far, far), w, slope)
        return weights

    def gain(self, weights: np.ndarray, l2: np.ndarray, l1: np.ndarray) -> np.ndarray:
        """How far the objective lies below that of zero weights."""
        slopes = self.cross - (weights @ self.gram + l2 * weights) / 2 - l1 * np.sign(weights)
        return (slopes * weights).sum(-1)

    def gap(self, weights: np.ndarray, l2: np.ndarray, l1: np.ndarray) -> np.ndarray:
        """The duality gap at the residuals, shrunk until the dual is finite."""
        slope = self.cross - weights @ self.gram
        residual = self.total - ((self.cross + slope) * weights).sum(-1)
        hard = l2 == 0
        share = 1 / (abs(slope) / np.where(hard, l1, np.inf)).max(-1, initial=1)
        dual = share[..., None] * slope
        conjugate = np.maximum(abs(dual) - l1, 0) ** 2 / np.where(hard, np.inf, 2 * l2)
        each = l2 / 2 * weights**2 + l1 * abs(weights) + conjugate - dual * weights
        return np.maximum((1 - share) ** 2 * residual / 2 + each.sum(-1), 0.0)

    def rounding(self, weights: np.ndarray) -> np.ndarray:
        """About the error of :meth:`gain`, which cancelling columns magnify."""
        size = abs(weights) @ np.sqrt(abs(self.gram.diagonal()))
        return tuning.GRAM_ROUNDING * size * (size + 2 * np.sqrt(abs(self.total)))
