"""Dirty problems of the sizes that users run, each fixed by a seed, and the judge of their fits."""

import time
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from polish import Reference
from random_problems import Verdict
from reference import CRITERIA, draw_targets

from torch_reuse import ArrayDataset, ReuseCatalyst
from torch_reuse._data.matrices.categorical import Categorical

MOST_PASSES = 400
_NUMBERS = 3  # the numeric columns of a sparse or categorical table

CHOICES = {
    "storage": ["dense", "dense", "sparse", "categorical"],
    "loss": ["squared", "logistic", "logistic", "poisson", "softmax", "softmax"],
    "weights": ["none", "none", "none", "lognormal", "heavy"],
    "far_cell": [0, 0, 0, 0, 0, 1e3, 99999, -1e9],
    "penalty": ["l2"] * 4 + ["none", "l1", "l1 and l2", "groups", "bounds"],
    "l2": [1e-6, 1e-5, 1e-4, 1e-3],
    "decay_bias": [False, True],
    "scale_decades": [0, 0, 3],
    "mean": [0, 0, 1, 30],
    "warm": [False] * 5 + [True],
    "tol": [1e-4, 1e-6, 1e-6, 1e-6],
}


@dataclass(frozen=True)
class Large:
    """``stored`` counts a row's values. A ``warm`` fit starts where one to ten times tol ended."""

    seed: int
    rows: int
    width: int
    stored: int
    outputs: int
    cache_size: int | None
    storage: str = "dense"
    loss: str = "logistic"
    weights: str = "none"
    far_cell: float = 0
    penalty: str = "l2"
    l2: float = 1e-4
    decay_bias: bool = True
    scale_decades: float = 0
    mean: float = 0
    warm: bool = False
    tol: float = 1e-6

    @staticmethod
    def random(seed, budget=1.0):
        """Even seeds have a partial cache. ``budget`` scales the work that a fit may take."""
        rng = np.random.default_rng([seed, 2])
        drawn = {name: c[rng.integers(len(c))] for name, c in CHOICES.items()}

        def between(low, high):
            return min(int(low * (1.2 * high / low) ** rng.random()), high)

        many, dense = drawn["loss"] == "softmax" or rng.random() < 0.25, drawn["storage"] == "dense"
        kinks = drawn["penalty"] not in ("l2", "none")
        faces = kinks and (many or dense)  # each needs a factorisation
        while True:
            rows, width = between(2000, 100_000), between(10, 5000)
            outputs = between(3, 200) if many else 1
            stored = width if dense else min(between(5, 30), width // 2)
            a_pass = rows * (stored * (1 if dense else 10) * (3 + outputs) + 60 * outputs)
            a_step = outputs * width * min(width, 200) * (2000 if faces else 20)
            # Without a penalty, few rows a parameter would be separable.
            enough = drawn["penalty"] != "none" or rows >= 10 * width * outputs
            if a_pass + a_step <= 4e7 * budget and enough:
                break
        cache_size = None if seed % 2 else rows // int(rng.choice([5, 10, 30]))
        return Large(seed, rows, width, stored, outputs, cache_size, **drawn)

    def _features(self, rng):
        """Correlated numbers, and beside them indicators of which most are rare."""
        n, d = self.rows, self.width
        count = d if self.storage == "dense" else _NUMBERS
        numbers = rng.standard_normal((n, count), dtype=np.float32)
        factors = rng.standard_normal((n, min(count, 8)), dtype=np.float32)
        numbers += factors @ np.float32(rng.standard_normal((len(factors.T), count)) * rng.random())
        numbers /= numbers.std(0)
        if self.storage == "dense":
            return numbers, None
        each = max(self.stored - _NUMBERS, 1)
        if self.storage == "sparse":
            return numbers, _NUMBERS + ((d - _NUMBERS) ** rng.random((n, each))).astype(int) - 1
        edges = np.linspace(_NUMBERS, d, min(each, 6) + 1).astype(int)
        levels = np.diff(edges) * rng.random((n, len(edges) - 1)) ** 2
        return numbers, edges[:-1] + levels.astype(int)

    def _matrix(self, numbers, codes):
        if codes is None:
            return numbers
        places = np.repeat(np.arange(self.rows), codes.shape[1]), codes.ravel() - _NUMBERS
        shape = self.rows, self.width - _NUMBERS
        indicators = sp.csr_matrix((np.ones(codes.size, np.float32), places), shape)
        return sp.hstack([numbers, indicators], format="csr")

    def build(self):
        """The dataset, the optimizer's options for the penalty, and the same as a reference."""
        rng, n, d = np.random.default_rng(self.seed), self.rows, self.width
        numbers, codes = self._features(rng)
        truth = rng.standard_normal((d, self.outputs)) * (rng.random((d, 1)) < 0.5)
        truth[0] = rng.standard_normal(self.outputs)
        z = self._matrix(numbers, codes) @ np.float32(truth)
        z = z / z.std(0) * rng.choice([0.5, 1, 2], self.outputs) + rng.normal(size=self.outputs) / 2
        if self.loss == "softmax":
            y = draw_targets(rng, z, "softmax")
            y[: self.outputs] = np.arange(self.outputs)
        else:
            y = np.float32(
                [draw_targets(rng, one[:, None], self.loss) for one in z.clip(-5, 4).T]
            ).T
        numbers += self.mean * rng.standard_normal(len(numbers.T))
        far = [(rng.integers(n), j) for j in range(rng.integers(1, 3) if self.far_cell else 0)]
        for cell in far:
            numbers[cell] = self.far_cell
        numbers *= 10 ** (self.scale_decades * rng.uniform(-0.5, 0.5, len(numbers.T)))
        weight = {
            "none": None,
            "lognormal": np.float32(rng.lognormal(0, 2, n)),
            "heavy": np.float32(np.where(rng.random(n) < 1e-3, rng.choice([1e3, 1e6]), 1)),
        }[self.weights]
        X = features = self._matrix(numbers, codes)
        if self.storage == "categorical":
            parts = torch.from_numpy(numbers), torch.arange(_NUMBERS), torch.tensor(codes).int()
            features = Categorical(*parts, d)
        options = self._penalty(rng)
        reference = Reference(X, y, weight, self.loss, self.outputs, far, **options)
        return ArrayDataset(features, np.ascontiguousarray(y), weight), options, reference

    def _penalty(self, rng):
        mean_of = 1 if self.loss == "softmax" else self.outputs
        l1 = float(rng.choice([1e-4, 1e-3])) / mean_of
        decay = {"weight_decay": self.l2 / mean_of, "decay_bias": self.decay_bias}
        return {
            "none": {},
            "l2": decay,
            "l1": {"l1": l1},
            "l1 and l2": {"l1": l1, **decay},
            "groups": {"l1": 3 * l1, "groups": np.arange(self.width) // 4, **decay},
            "bounds": {"lower_bounds": -0.125 * rng.integers(2), "upper_bounds": 0.5, **decay},
        }[self.penalty]

    def judge(self, seconds=np.inf):
        """A fit that has had so many seconds of the processor ends as ``max_passes``."""
        data, options, reference = self.build()
        deadline = time.process_time() + seconds
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            torch.manual_seed(self.seed)
            model = torch.nn.Linear(self.width, self.outputs)
            parts = model, data, CRITERIA[self.loss]()
            options |= {"cache_size": self.cache_size, "seed": self.seed}
            for tol in [10 * self.tol] * self.warm + [self.tol]:
                optimizer = ReuseCatalyst(*parts, tol=tol, **options)
                while (result := optimizer.solve(2)).status == "max_passes":
                    if result.passes >= MOST_PASSES or time.process_time() > deadline:
                        break
        point = torch.cat([model.weight.T, model.bias[None]]).detach().double().numpy()
        if not result.converged and not (result.gap_bound or np.inf) < 1:  # it claims nothing
            return Verdict(result, np.nan, False, False)
        excess, scales = reference.gaps(point, self.tol)
        gap = float(excess.sum() / max(scales.sum(), 1e-300))
        return Verdict(
            result,
            gap,
            false_convergence=result.converged and gap > self.tol,
            bound_too_low=result.gap_bound is not None and gap > 1.001 * result.gap_bound,
            outputs_above=int((excess > self.tol * scales).sum()) * result.converged,
        )
