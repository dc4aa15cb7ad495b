"""A problem, and the judge of its solutions: float64 NumPy that shares no code with any solver."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.special import logsumexp
from torch import nn

CRITERIA = {
    "squared": nn.MSELoss,
    "logistic": nn.BCEWithLogitsLoss,
    "softmax": nn.CrossEntropyLoss,
    "poisson": nn.PoissonNLLLoss,
}
TARGETS = (1e-4, 1e-6)  # relative gaps
_BLOCK_VALUES = 200_000  # a block of float64 rows stays in the processor's cache


@dataclass
class Point:
    """A solver's answer. For a path, ``weight`` and ``bias`` have one entry a penalty."""

    seconds: float
    passes: int | None
    weight: np.ndarray
    bias: np.ndarray


@dataclass
class Problem:
    """Mean loss + l2/2 * |weights|^2 + l1 * |weights|_1, with a free bias and float32 data."""

    name: str
    X: Any  # dense or CSR
    y: np.ndarray
    loss: str
    l2: float
    optimum: float | None = None
    l1: float = 0.0
    frame: Any = None  # the same columns as X, with categories in place of their indicators
    path: list[Problem] = field(default_factory=list)  # penalties to solve in one go

    @property
    def outputs(self) -> int:
        return int(self.y.max()) + 1 if self.loss == "softmax" else self.y[0].size

    @property
    def sparse(self) -> bool:
        return sp.issparse(self.X)

    def tensors(self) -> tuple[Any, torch.Tensor]:
        """Sparse features stay as they are."""
        X, y = self.X if self.sparse else torch.from_numpy(self.X), torch.from_numpy(self.y)
        return X, y if self.loss == "softmax" else y.view(len(y), -1)

    def model(self) -> nn.Linear:
        model = nn.Linear(self.X.shape[1], self.outputs)
        nn.init.zeros_(model.weight)
        nn.init.zeros_(model.bias)
        return model

    def criterion(self) -> nn.Module:
        return CRITERIA[self.loss]()

    def along(self, penalty: str, strengths) -> Problem:
        """The path through these values of "l1" or "l2", strongest first."""
        path = [
            replace(self, name=f"{self.name}-{index}", optimum=None, **{penalty: float(strength)})
            for index, strength in enumerate(strengths)
        ]
        return replace(path[-1], name=self.name, path=path)

    def rounded(self, dtype: str) -> Problem:
        """Features stored in fewer bits make another problem, with an optimum of its own."""
        X = torch.from_numpy(self.X).to(getattr(torch, dtype)).float().numpy()
        return replace(self, name=f"{self.name}-{dtype}", X=X, optimum=None)

    @cached_property
    def centred(self) -> tuple[Problem, np.ndarray]:
        """An equivalent problem whose columns have mean zero, and the means taken off."""
        means = self.X.mean(axis=0, dtype=np.float64).astype(self.X.dtype)
        return replace(self, X=self.X - means), means

    def evaluate(self, weight, bias, gradient: bool = False) -> tuple[float, np.ndarray]:
        """F and, if asked, the gradient of its smooth part, with the bias last."""
        (rows, width), outputs = self.X.shape, self.outputs
        weight = np.asarray(weight, dtype=np.float64).reshape(outputs, -1)
        bias = np.asarray(bias, dtype=np.float64).reshape(-1)
        total, slope = 0.0, np.zeros((outputs, width + 1))
        size = rows if self.sparse else max(1, _BLOCK_VALUES // width)
        for start in range(0, rows, size):
            x, y = self.X[start : start + size].astype(np.float64), self.y[start : start + size]
            y = y[:, None] == np.arange(outputs) if self.loss == "softmax" else y
            value, derivative = self._loss(x @ weight.T + bias, y.reshape(len(y), outputs))
            total += value
            if gradient:
                residual = derivative()
                slope += np.c_[residual.T @ x, residual.sum(axis=0)]
        slope /= rows
        slope[:, :-1] += self.l2 * weight
        penalty = self.l2 / 2 * (weight**2).sum() + self.l1 * np.abs(weight).sum()
        return float(total / rows + penalty), slope

    def _loss(self, z: np.ndarray, y: np.ndarray):
        """The sum over rows, and a function that gives the derivative in z."""
        if self.loss == "squared":
            return ((z - y) ** 2).sum() / y.shape[1], lambda: 2 * (z - y) / y.shape[1]
        if self.loss == "poisson":
            return (np.exp(z) - y * z).sum(), lambda: np.exp(z) - y
        many = self.loss == "softmax"
        partition = logsumexp(z, axis=1, keepdims=True) if many else np.logaddexp(0, z)
        return partition.sum() - (y * z).sum(), lambda: np.exp(z - partition) - y

    def certify(self, weight, bias) -> None:
        """Take a point as the optimum, if its gradient shows that it is one. Needs weight decay."""
        self.optimum, slope = self.evaluate(weight, bias, gradient=True)
        doubt = self.relative(self.optimum + (slope**2).sum() / (2 * self.l2))
        if not doubt < 1e-8:
            raise RuntimeError(
                f"{self.name}: the gradient leaves a relative gap of {doubt:.1e} open"
            )

    @property
    def at_zero(self) -> float:
        if self.loss == "squared":
            return float(np.square(self.y, dtype=np.float64).mean())
        return 1.0 if self.loss == "poisson" else float(np.log(max(2, self.outputs)))

    def relative(self, value: float) -> float:
        """(F - F*) / (F(0) - F*)."""
        return (value - self.optimum) / (self.at_zero - self.optimum)

    def gap(self, weight, bias) -> float:
        """For a path, the worst, on the weakest penalty's scale: the strongest may have none."""
        if not self.path:
            return self.relative(self.evaluate(weight, bias)[0])
        fits = zip(self.path, weight, bias, strict=True)
        excess = np.max([one.evaluate(w, b)[0] - one.optimum for one, w, b in fits])
        return float(excess / (self.at_zero - self.path[-1].optimum))
