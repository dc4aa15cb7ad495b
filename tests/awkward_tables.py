"""Tables as they really come, each fixed by a seed, and an independent judge of a fit to one.

The judge shares nothing with the solver. It takes Newton steps in NumPy from the
fit itself, from the bias-only model, and from fits that leave the far-out rows out.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst, losses

CRITERIA = {
    "squared": nn.MSELoss,
    "huber": nn.HuberLoss,
    "logistic": nn.BCEWithLogitsLoss,
    "hinge": losses.SquaredHingeLoss,
    "poisson": nn.PoissonNLLLoss,
    "gamma": losses.GammaLoss,
    "tweedie": losses.TweedieLoss,
    "negative_binomial": losses.NegativeBinomialLoss,
    "softmax": nn.CrossEntropyLoss,
}
KINDS = ["far_cell", "codes", "constant", "interaction", "powers", "huge_target", "huge_offset"]
CHOICES = {
    "kind": KINDS,
    "loss": list(CRITERIA),
    "rows": [200, 400, 1000, 4000],
    "sparse": [False, True],
    "l2": [0, 0, 1e-6, 1e-4],
    "l1": [0, 0, 0, 1e-3],
    "weighted": [False, False, True],
    "double": [True, True, True, False],
    "tol": [1e-4, 1e-6, 1e-6, 1e-8],
}


def terms(loss, z, y):
    """Each row's loss, gradient and a root of its Hessian. Huber's loss is less a constant."""
    if loss == "softmax":
        below, hot = z - z.max(1, keepdims=True), np.eye(z.shape[1])[y]
        partition = np.exp(below).sum(1, keepdims=True)
        p = np.exp(below) / partition
        others = p[:, None, :] * (1 - np.eye(z.shape[1]))
        centred = others.sum(2)[:, :, None] * np.eye(z.shape[1]) - others
        value = np.log(partition[:, 0]) - below[np.arange(len(y)), y]
        return value, -(hot[:, :, None] * centred).sum(1), np.sqrt(p)[:, :, None] * centred
    z = z[:, 0]
    if loss == "squared":
        value, slope, bend = (z - y) ** 2, 2 * (z - y), np.full_like(z, 2)
    elif loss == "huber":
        slope, near = np.clip(z - y, -1, 1), np.where(abs(y) > 1e5, np.sign(y) * 1e5, y)
        value = slope * (z - near - slope / 2) + (slope + np.sign(y)) * (near - y)
        bend = np.where(abs(z - y) < 1, 1, 1e-9 / np.maximum(abs(z - y), 1))
    elif loss in ("logistic", "negative_binomial"):
        rest, up, down = 1 - y if loss == "logistic" else 1, expit(z), expit(-z)
        value = y * np.logaddexp(0, -z) + rest * np.logaddexp(0, z)
        slope, bend = rest * up - y * down, (y + rest) * up * down
    elif loss == "hinge":
        slack = np.maximum(1 - (2 * y - 1) * z, 0)
        value, slope, bend = slack**2, -2 * (2 * y - 1) * slack, 2.0 * (slack > 0)
    elif loss == "poisson":
        value, slope, bend = np.exp(z) - y * z, np.exp(z) - y, np.exp(z)
    elif loss == "gamma":
        value, slope, bend = z + y * np.exp(-z), 1 - y * np.exp(-z), y * np.exp(-z)
    else:
        a, b = np.where(y > 0, y * np.exp(-z / 2), 0), np.exp(z / 2)
        value, slope, bend = 2 * (a + b), b - a, (a + b) / 2
    return value, slope[:, None], np.sqrt(bend)[:, None, None]


def draw_targets(rng, z, loss):
    if loss == "softmax":
        return (z + rng.gumbel(size=z.shape)).argmax(1)
    z = z[:, 0]
    if loss in ("logistic", "hinge"):
        return (z + rng.logistic(size=len(z)) > 0).astype(float)
    if loss in ("squared", "huber"):
        return z + rng.standard_normal(len(z))
    return rng.gamma(2, np.exp(z) / 2) if loss == "gamma" else rng.poisson(np.exp(z)).astype(float)


@dataclass(frozen=True)
class Table:
    seed: int
    kind: str
    loss: str
    rows: int = 2000
    sparse: bool = False
    l2: float = 0.0
    l1: float = 0.0
    weighted: bool = False
    double: bool = True
    tol: float = 1e-6

    @staticmethod
    def random(seed):
        rng = np.random.default_rng([seed, 2])
        return Table(seed, **{name: c[rng.integers(len(c))] for name, c in CHOICES.items()})

    @property
    def outputs(self):
        return 3 if self.loss == "softmax" else 1

    @property
    def has_bias(self):
        return self.kind != "constant" or self.seed % 2 == 0

    @cached_property
    def data(self):
        """The features, targets, weights and offsets."""
        rng, n, kind = np.random.default_rng(self.seed), self.rows, self.kind
        X = rng.standard_normal((n, 5)) * (rng.random((n, 5)) < (0.5 if self.sparse else 1))
        u, offset, signal = rng.uniform(-1, 1, n), None, X.copy()
        if kind == "constant":
            year = np.round(2015 + 5 * u)
            X[:, :3], signal[:, :3] = np.c_[np.ones(n), year, year**2], np.c_[0 * u, u, u**2]
        if kind == "powers":
            X[:, :4] = (rng.choice([0, 2, 20]) + u)[:, None] ** np.arange(1, 5)
            signal[:, :4] = np.cos(np.arange(1, 5) * np.arccos(u)[:, None])
        if kind == "interaction":
            rare, date = np.arange(n) < rng.choice([12, 30]), rng.choice([2e4, 2e7]) + 100 * u
            X[:, :2], signal[:, :2] = np.c_[rare, rare * date], np.c_[rare, 2 * rare * u]
        z = signal @ rng.standard_normal((5, self.outputs)) / 2
        y, sign = draw_targets(rng, np.clip(z, -4, 4), self.loss), rng.choice([-1, 1])
        if kind == "far_cell":
            for _ in range(rng.choice([1, 1, 2])):
                X[rng.integers(n), rng.integers(5)] = sign * 10 ** rng.uniform(4, 13)
        if kind == "codes":
            coded = rng.random(n) < rng.choice([0.005, 0.05, 0.3])
            coded &= y == 0 if rng.random() < 0.6 and (y == 0).any() else True
            X[coded, 0] = sign * rng.choice([9999, 99999999])
        if kind == "huge_target" and self.loss not in ("logistic", "hinge", "softmax"):
            y[rng.integers(n)] = 10 ** rng.uniform(
                6, 15 if self.loss in ("squared", "huber") else 10
            )
        if kind == "huge_offset":
            linear = self.loss in ("squared", "huber", "hinge")
            level = sign * rng.choice([1e3, 1e6] if linear else [50, 700])
            offset = np.zeros((n, self.outputs))
            offset[:, 0] = level + rng.standard_normal(n) / 4
            if rng.random() < 0.3:  # in one row alone
                offset[1:, 0] -= level
                offset[0, 0] = level if linear else 30 * sign
        weight = rng.uniform(0.2, 3, n) if self.weighted else None
        return X.astype(np.float64 if self.double else np.float32), y, weight, offset

    def fit(self, **options):
        """The model, the result, and the text of the warnings."""
        X, *rest = self.data
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.seed)
            model = nn.Linear(5, self.outputs, self.has_bias, dtype=torch.from_numpy(X).dtype)
        data = ArrayDataset(sparse.csr_matrix(X) if self.sparse else X, *rest)
        options = {"weight_decay": self.l2, "l1": self.l1, "tol": self.tol, **options}
        optimizer = ReuseCatalyst(
            model, data, CRITERIA[self.loss](), decay_bias=False, seed=self.seed, **options
        )
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            result = optimizer.solve(400)
        return model, result, " ".join(str(warning.message) for warning in seen)

    @cached_property
    def _design(self):
        return np.c_[self.data[0], np.full(self.rows, float(self.has_bias))]

    @cached_property
    def _shares(self):
        weight = np.ones(self.rows) if self.data[2] is None else self.data[2]
        return weight / weight.sum()

    def _evaluate(self, theta, rows=slice(None)):
        """The objective, and the rows' derivatives. Long double keeps large terms' difference."""
        z = self._design[rows].astype(np.longdouble) @ theta
        z = z + (0 if self.data[3] is None else self.data[3][rows])
        z = (z - z.max(1, keepdims=True) if self.loss == "softmax" else z).astype(float)
        values, *derivatives = terms(self.loss, z, self.data[1][rows])
        value = (self._shares[rows] * values).sum(dtype=np.longdouble)
        value += self.l2 / 2 * (theta[:5] ** 2).sum() + self.l1 * abs(theta[:5]).sum()
        return value if value < 1e100 else np.inf, *derivatives

    def _newton_step(self, theta, r, roots, movable, rows):
        A, shares, K = self._design[rows], self._shares[rows], self.outputs
        penalised, flat = np.repeat(np.arange(6) < 5, K), theta.ravel()
        gradient = (A.T @ (shares[:, None] * r)).ravel() + self.l2 * penalised * flat
        signs = np.where(flat == 0, -np.sign(gradient), np.sign(flat)) * penalised
        free = np.repeat(movable, K) & ((flat != 0) | (abs(gradient) >= self.l1 * penalised))
        J = roots[:, :, None, :] * (A * np.sqrt(shares)[:, None])[:, None, :, None]
        J = np.r_[J.reshape(len(A) * K, -1), np.diag(np.sqrt(self.l2) * penalised)][:, free]
        norms = np.linalg.norm(J, axis=0)
        norms[norms < 1e-100] = 1
        _, s, V = np.linalg.svd(np.linalg.qr(J / norms, mode="r"), full_matrices=False)
        inverse = np.where(s > (1e-14 if K == 1 else 1e-11), 1 / np.maximum(s, 1e-14) ** 2, 1)
        slope, step = gradient + self.l1 * signs, np.zeros_like(flat)
        step[free] = -V.T @ (inverse * (V @ (slope[free] / norms))) / norms
        signs = signs * (self.l1 > 0)
        return step.reshape(theta.shape), signs.reshape(theta.shape), -slope @ step

    def descend(self, theta, movable=(True,) * 6, rows=slice(None)):
        """Newton's method, with steps that stop at zero under L1. Gives the value and the point."""
        value, *derivatives = self._evaluate(theta, rows)
        for _ in range(40 if value < np.inf else 0):
            step, signs, decrease = self._newton_step(theta, *derivatives, np.array(movable), rows)
            for length in 4.0 ** -np.arange(12 if decrease > 1e-13 else 0):
                trial = np.where((theta + length * step) * signs < 0, 0, theta + length * step)
                lower, *derivatives = self._evaluate(trial, rows)
                if lower < value:
                    theta, value = trial, lower
                    break
            else:
                break
        return value, theta

    def gap(self, model):
        """The relative gap to the lowest point that the judge can find."""
        bias = model.bias if self.has_bias else torch.zeros(self.outputs)
        found = torch.cat([model.weight.T.double(), bias[None].double()]).detach().numpy()
        plain, (X, y, _, offset) = np.zeros((6, self.outputs)), self.data
        with np.errstate(all="ignore"):
            if self.has_bias:
                plain[5] = 0 if offset is None else -np.median(offset, 0)
                if self.loss in ("poisson", "gamma", "tweedie", "negative_binomial"):
                    plain[5] += np.log(self._shares @ y)
                plain = self.descend(plain, (False,) * 5 + (True,))[1]
            starts, tame = [found, plain], abs(X) < 1e3
            if self.kind in ("far_cell", "codes"):  # such rows can hold Newton's method back
                starts[1:] = [self.descend(found, rows=c)[1] for c in tame.T if not c.all()]
                starts += [self.descend(found, rows=tame.all(1))[1]] * (len(starts) > 2)
            reached, baseline = self._evaluate(found)[0], self._evaluate(plain)[0]
            lowest = min(self.descend(start)[0] for start in starts)
            excess = reached - lowest - 1e-14 * abs(lowest)
            return float(excess / (baseline - lowest)) if excess > 0 else 0.0
