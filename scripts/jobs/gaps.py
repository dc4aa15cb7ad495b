"""Relative gaps of fitted models, in NumPy and SciPy alone."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import entr, expit, log_softmax


def logistic_gap(X: np.ndarray, y: np.ndarray, alpha: float, w: np.ndarray, b: float) -> float:
    """By Newton's decrement, which this near the optimum is the gap to several digits."""
    A, point = np.c_[X, np.ones(len(X))], np.r_[w, b]
    decay, z = np.r_[np.full(len(w), alpha), 0], X @ w + b
    p = expit(z)
    gradient = A.T @ (p - y) / len(y) + decay * point
    roots = A * np.sqrt(p * (1 - p) / len(y))[:, None]
    gap = (
        gradient
        @ scipy.linalg.solve(roots.T @ roots + np.diag(decay), gradient, assume_a="pos")
        / 2
    )
    value = np.mean(np.logaddexp(0, z) - y * z) + alpha / 2 * w @ w
    return gap / (entr(y.mean()) + entr(1 - y.mean()) - value + gap)


def _block_inverse(A: np.ndarray, weights: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """Of one class's Hessian, from its heaviest rows and every tenth of the others."""
    order, count = np.argsort(-weights), 4 * len(decay)
    chosen = np.r_[order[:count], order[count + 5 :: 10]]
    roots = A[chosen] * np.sqrt(weights[chosen, None])
    roots[count:] *= np.sqrt(10)
    return np.linalg.inv(roots.T @ roots + np.diag(decay))


def softmax_gap(X: np.ndarray, y: np.ndarray, alpha: float, W: np.ndarray, b: np.ndarray) -> float:
    """The same, with the Newton step by conjugate gradients on the centred columns."""
    rows, mean = len(y), X.mean(0)
    A, point = np.c_[X - mean, np.ones(rows)], np.c_[W, b + W @ mean]
    decay, log_p = np.r_[np.full(X.shape[1], alpha), 0], log_softmax(A @ point.T, 1)
    p = np.exp(log_p).round(20)  # smaller numbers would only slow float32 down
    gradient = (p - np.eye(len(b))[y]).T @ A / rows + decay * point
    inverses = np.array([_block_inverse(A, own * (1 - own) / rows, decay) for own in p.T])
    A32 = np.float32(A)  # the curvature needs few digits, and its products take most of the time

    def multiply(vector: np.ndarray) -> np.ndarray:
        vector = vector.reshape(point.shape)
        change = A32 @ np.float32(vector - vector.mean(0)).T
        bent = np.float64(np.float32(p * (change - (p * change).sum(1, keepdims=True))).T @ A32)
        return ((bent - bent.mean(0)) / rows + (decay + 1e-14) * vector).ravel()

    shape = (point.size,) * 2
    scaling = LinearOperator(
        shape, lambda vector: (inverses @ vector.reshape(len(b), -1, 1)).ravel()
    )
    step, _ = cg(
        LinearOperator(shape, multiply), gradient.ravel(), rtol=1e-3, maxiter=1000, M=scaling
    )
    gap, value = (
        gradient.ravel() @ step / 2,
        -log_p[range(rows), y].mean() + alpha / 2 * (W**2).sum(),
    )
    return gap / (entr(np.bincount(y) / rows).sum() - value + gap)


def ridge_gap(X: np.ndarray, Y: np.ndarray, alpha: float, W: np.ndarray, b: np.ndarray) -> float:
    """The worst of any target's, beside the closed form."""
    A, B, rows = X - X.mean(0), Y - Y.mean(0), len(X)
    exact = np.linalg.solve(A @ A.T + rows * alpha * np.eye(rows), B).T @ A

    def value(W: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return (errors**2).mean(0) / 2 + alpha / 2 * (W**2).sum(1)

    least = value(exact, A @ exact.T - B)
    return ((value(W, X @ W.T + b - Y) - least) / (B.var(0) / 2 - least)).max()
