"""Least squares under an elastic net, solved from its Gram matrix without the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_reuse._kernels.coordinate import descend

# Sweeps find the support, and a Newton step on it then undoes the columns' correlation.
_SWEEPS, _MOST_ROUNDS = 10, 50
_JITTER = 1e-13  # of the diagonal; it turns a step along collinear columns into a long, finite one
_ROUNDING = 64 * np.finfo(np.float64).eps  # of a Gram matrix's entries, relative to its diagonal


@dataclass(frozen=True)
class LeastSquares:
    """For each output k, ``|y_k - X w_k|^2 / 2``.

    Attributes:
        gram, cross, total: ``X.T @ X``, ``y.T @ X`` and each output's ``|y|^2``.
    """

    gram: np.ndarray
    cross: np.ndarray
    total: np.ndarray

    def minimise(self, start: np.ndarray, l2: np.ndarray, l1: np.ndarray, tol: float) -> np.ndarray:
        """``l2`` and ``l1`` have an entry a column, and one of the two is positive."""
        hessian = self.gram + np.diag(l2)
        if not l1.any():
            return _solve(hessian, self.cross.T).T
        weights = start.copy()
        for _ in range(_MOST_ROUNDS):
            for w, cross in zip(weights, self.cross, strict=True):
                descend(hessian, l1, w, cross - hessian @ w, _SWEEPS)
                _newton_step(hessian, l1, w, cross - hessian @ w)
            if not self.gap(weights, l2, l1) > tol * self.gain(weights, l2, l1):
                break
        return weights

    def gain(self, weights: np.ndarray, l2: np.ndarray, l1: np.ndarray) -> float:
        """How far the objective lies below that of zero weights."""
        slopes = self.cross - (weights @ self.gram + l2 * weights) / 2 - l1 * np.sign(weights)
        return float(np.vdot(slopes, weights))

    def gap(self, weights: np.ndarray, l2: np.ndarray, l1: np.ndarray) -> float:
        """The duality gap at the residuals, shrunk until the dual is finite."""
        slope = self.cross - weights @ self.gram
        residual = self.total - ((self.cross + slope) * weights).sum(1)
        hard = l2 == 0
        share = 1 / (abs(slope[:, hard]) / l1[hard]).max(1, initial=1)
        dual = share[:, None] * slope
        conjugate = np.maximum(abs(dual) - l1, 0) ** 2 / np.where(hard, np.inf, 2 * l2)
        each = l2 / 2 * weights**2 + l1 * abs(weights) + conjugate - dual * weights
        return max(float((1 - share) ** 2 @ residual / 2 + each.sum()), 0.0)

    def rounding(self, weights: np.ndarray) -> float:
        """About the error of :meth:`gain`, which cancelling columns magnify."""
        size = abs(weights) @ np.sqrt(abs(self.gram.diagonal()))
        return _ROUNDING * float(size @ (size + 2 * np.sqrt(abs(self.total))))


def _solve(hessian: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.solve(hessian + np.diag(_JITTER * hessian.diagonal()), right)


def _newton_step(hessian: np.ndarray, l1: np.ndarray, w: np.ndarray, slope: np.ndarray) -> None:
    """Towards the minimum for the present signs, as far as the first weight that reaches zero."""
    (support,) = w.nonzero()
    now = w[support]
    step = _solve(hessian[support][:, support], slope[support] - l1[support] * np.sign(now))
    overshoot = np.where(l1[support] > 0, -step / now, 0)
    most = overshoot.max(initial=1)
    w[support] = np.where(overshoot == most, 0, now + step / most)
