"""An independent float64 solver in NumPy, and small problems to check fits against it."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import expit, log_softmax
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import ConvergenceWarning, ReuseCatalyst

CRITERIA = {
    "squared": nn.MSELoss,
    "logistic": nn.BCEWithLogitsLoss,
    "poisson": nn.PoissonNLLLoss,
    "softmax": nn.CrossEntropyLoss,
}


@dataclass
class Case:
    """Mean loss + l2/2 * |weights|^2, and the same on the bias if ``decay_bias``."""

    X: np.ndarray
    y: np.ndarray
    loss: str
    l2: float = 0.0
    decay_bias: bool = True
    classes: int = 1

    def model(self, dtype=None, seed=0):
        """With torch's default initialisation."""
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return nn.Linear(self.X.shape[1], self.classes, dtype=dtype or self.tensors()[0].dtype)

    def tensors(self):
        y = torch.from_numpy(self.y)
        return torch.from_numpy(self.X), y if self.loss == "softmax" else y[:, None]

    def dataset(self):
        return TensorDataset(*self.tensors())

    def loader(self, batch_size=64, **options):
        return DataLoader(self.dataset(), batch_size, **options)

    def criterion(self):
        return CRITERIA[self.loss]()

    def optimizer(self, model, loader=None, criterion=None, **options):
        options = {"weight_decay": self.l2, "decay_bias": self.decay_bias, "seed": 0, **options}
        loader = self.loader() if loader is None else loader
        return ReuseCatalyst(model, loader, criterion or self.criterion(), **options)

    def fit(self, model=None, loader=None, **options):
        """Returns the model and the result, converged or not."""
        model = self.model() if model is None else model
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", ".*(not be unique|not unique|quasi-separated)")
            return model, self.optimizer(model, loader, **options).solve()

    # The reference works on standardised columns and a column of ones. ``_raw`` maps its
    # coefficients back to the model's.

    @cached_property
    def _standardised(self):
        X = self.X.astype(np.float64)
        centre = np.median(X, axis=0)
        scale = np.sqrt(((X - centre) ** 2).mean(axis=0) + self.l2)
        scale[scale == 0] = 1
        return np.c_[(X - centre) / scale, np.ones(len(X))], centre, scale

    @cached_property
    def _raw(self):
        _, centre, scale = self._standardised
        raw = np.diag(np.r_[1 / scale, 1])
        raw[-1, :-1] = -centre / scale
        return raw

    @cached_property
    def _penalised(self):
        return np.sqrt(self.l2) * (self._raw if self.decay_bias else self._raw[:-1])

    def _terms(self, z):
        """The mean loss, and each row's gradient and Hessian."""
        if self.loss == "softmax":
            log_p, hot = log_softmax(z, axis=1), np.eye(self.classes)[self.y]
            p = np.exp(log_p)
            hessian = p[:, :, None] * (np.eye(self.classes) - p[:, None, :])
            return -(hot * log_p).sum(axis=1).mean(), p - hot, hessian
        y = self.y.astype(np.float64)[:, None]
        if self.loss == "squared":
            return ((z - y) ** 2).mean(), 2 * (z - y), np.full((len(z), 1, 1), 2.0)
        if self.loss == "poisson":
            return (np.exp(z) - y * z).mean(), np.exp(z) - y, np.exp(z)[:, None]
        loss = y * np.logaddexp(0, -z) + (1 - y) * np.logaddexp(0, z)
        return loss.mean(), (1 - y) * expit(z) - y * expit(-z), (expit(z) * expit(-z))[:, None]

    def _value(self, theta):
        with np.errstate(all="ignore"):
            value = self._terms(self._standardised[0] @ theta)[0]
            value += ((self._penalised @ theta) ** 2).sum() / 2
        return value if np.isfinite(value) else np.inf

    def _newton(self, columns):
        A, P, K = self._standardised[0][:, columns], self._penalised[:, columns], self.classes
        theta = np.zeros((len(self._raw), K))
        for _ in range(300):
            _, r, h = self._terms(A @ theta[columns])
            # Solved as least squares, which does not square the condition number.
            values, vectors = np.linalg.eigh(h)
            roots = np.sqrt(np.maximum(values, 0) / len(A))[:, :, None] * vectors.transpose(0, 2, 1)
            J = np.einsum("nak,nj->najk", roots, A).reshape(len(A) * K, -1)
            J = np.r_[J, np.kron(P, np.eye(K))]
            gradient = (A.T @ r / len(A) + P.T @ (P @ theta[columns])).ravel()
            norms = np.linalg.norm(J, axis=0) + 1e-150
            _, s, V = np.linalg.svd(np.linalg.qr(J / norms, mode="r"), full_matrices=False)
            V, s = V[s > 1e-10 * s[0]] if K == 1 else V[s > 1e-7 * s[0]], s
            step = np.zeros_like(theta)
            step[columns] = (V.T @ (V @ (gradient / norms) / s[: len(V)] ** 2) / norms).reshape(
                -1, K
            )
            value, length = self._value(theta), 1.0
            while length > 1e-30 and not self._value(theta - length * step) < value:
                length /= 2
            if length <= 1e-30 or 0 <= value < 1e-25:
                break
            theta = theta - length * step
        return theta

    @cached_property
    def _solution(self):
        return self._newton(slice(None))

    @cached_property
    def coefficients(self):
        """The optimal weight and bias."""
        raw = self._raw @ self._solution
        return raw[:-1].T, raw[-1]

    @cached_property
    def optimum(self):
        return self._value(self._solution)

    @cached_property
    def bias_only(self):
        return self._value(self._newton(slice(-1, None)))

    def objective(self, layer):
        _, centre, scale = self._standardised
        weight, bias = (p.detach().cpu().double().numpy() for p in (layer.weight, layer.bias))
        level = (weight.astype(np.longdouble) @ centre + bias).astype(np.float64)
        return self._value(np.c_[weight * scale, level].T)

    def gap(self, layer):
        """The suboptimality, relative to the bias-only model's."""
        return (self.objective(layer) - self.optimum) / (self.bias_only - self.optimum)


def draw_targets(rng, z, loss):
    """Targets from the model with predictors ``z``, of shape (rows, outputs)."""
    if loss == "softmax":
        return (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    if loss == "logistic":
        return (rng.random(len(z)) < expit(z[:, 0])).astype(float)
    if loss == "poisson":
        return rng.poisson(np.exp(z[:, 0])).astype(float)
    return z[:, 0] + rng.standard_normal(len(z))


def make_case(
    loss="logistic", rows=500, width=6, l2=1e-3, decay_bias=True, dtype=np.float32, seed=0
):
    """Mildly correlated Gaussian features."""
    rng = np.random.default_rng(seed)
    classes = 4 if loss == "softmax" else 1
    X = rng.standard_normal((rows, width)) + 0.5 * rng.standard_normal((rows, 1))
    y = draw_targets(rng, X @ rng.standard_normal((width, classes)) / width**0.5 + 0.3, loss)
    y = y if loss == "softmax" else y.astype(dtype)
    return Case(X.astype(dtype), y, loss, l2, decay_bias, classes)
