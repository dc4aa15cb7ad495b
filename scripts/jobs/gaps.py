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


def softmax_gap(X: np.ndarray, y: np.ndarray, alpha: float, W: np.ndarray, b: np.ndarray) -> float:
    """The same, with the Newton step by conjugate gradients in the columns' principal axes."""
    rows, mean = len(y), X.mean(0)
    axes = np.linalg.eigh(np.cov(X.T))[1]
    A, point = np.c_[(X - mean) @ axes, np.ones(rows)], np.c_[W @ axes, b + W @ mean]
    decay, log_p = np.r_[np.full(X.shape[1], alpha), 0], log_softmax(A @ point.T, 1)
    p = np.exp(log_p)
    gradient = (p - np.eye(len(b))[y]).T @ A / rows + decay * point
    diagonal = (p * (1 - p)).T @ A**2 / rows + decay

    def multiply(vector: np.ndarray) -> np.ndarray:
        change = A @ vector.reshape(point.shape).T
        bent = p * (change - (p * change).sum(1, keepdims=True))
        return (bent.T @ A / rows + (decay + 1e-14) * vector.reshape(point.shape)).ravel()

    shape = (point.size,) * 2
    scaling = LinearOperator(shape, lambda vector: vector / diagonal.ravel())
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
