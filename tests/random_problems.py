"""Well-posed but awkward problems, each fixed by a seed, and what a fit of one must satisfy."""

from dataclasses import dataclass

import numpy as np
import torch
from reference import CRITERIA, Case, draw_targets


@dataclass(frozen=True)
class Recipe:
    seed: int
    rows: int
    width: int
    loss: str
    scale_decades: float  # column scales span this many powers of ten
    correlation_decades: float  # and the spectrum this many
    mean: float  # in standard deviations
    columns: str
    l2: float
    decay_bias: bool
    double: bool
    batch_size: int
    cache_size: int | None
    tol: float


CHOICES = {
    "rows": [8, 30, 100, 400, 1500, 6000],
    "width": [1, 2, 5, 12, 30],
    "loss": list(CRITERIA),
    "scale_decades": [0, 2, 8],
    "correlation_decades": [0, 1, 3],
    "mean": [0, 3, 300],
    "columns": ["gaussian", "heavy_tailed", "rare", "duplicated"],
    "l2": [0, 1e-6, 1e-4, 1e-2, 1],
    "decay_bias": [False, True],
    "double": [False, True],
    "batch_size": [1, 7, 64, 1000],
    "cache_size": [None, None, 1, 3, 20, 200],
    "tol": [1e-3, 1e-6, 1e-6, 1e-8],
}


def random_recipe(seed):
    rng = np.random.default_rng([seed, 1])
    return Recipe(seed, **{name: c[rng.integers(len(c))] for name, c in CHOICES.items()})


def build(recipe):
    rng, n, d = np.random.default_rng(recipe.seed), recipe.rows, recipe.width
    classes = int(rng.integers(2, 6)) if recipe.loss == "softmax" else 1
    heavy = recipe.columns == "heavy_tailed"
    latent = rng.standard_t(2.5, (n, d)) if heavy else rng.standard_normal((n, d))
    z = latent @ rng.standard_normal((d, classes)) * rng.choice([0.2, 1, 2]) / d**0.5
    y = draw_targets(rng, np.clip(z, -6, 6) + rng.normal(size=classes), recipe.loss)
    basis = np.linalg.qr(rng.standard_normal((d, d)))[0]
    X = latent * np.logspace(0, -recipe.correlation_decades, d) @ basis
    X += recipe.mean * rng.standard_normal(d) * X.std(axis=0)
    if recipe.columns == "rare":
        X[:, 1::2] = rng.random((n, d // 2)) < 3 / n
    X *= 10 ** rng.uniform(-recipe.scale_decades / 2, recipe.scale_decades / 2, d)
    if recipe.columns == "duplicated":
        X[:, -1] = X[:, 0]
    l2 = recipe.l2
    if recipe.loss != "squared":
        # Every class occurs, and a penalty stands in wherever the rows might be separable.
        y[: max(classes, 2)] = np.arange(max(classes, 2))
        if n < 50 * d * classes or recipe.columns == "rare":
            l2 = max(l2, 1e-4)
    dtype = np.float64 if recipe.double else np.float32
    y = y if recipe.loss == "softmax" else y.astype(dtype)
    return Case(X.astype(dtype), y, recipe.loss, l2, recipe.decay_bias, classes)


@dataclass(frozen=True)
class Verdict:
    result: object
    gap: float
    false_convergence: bool
    bound_too_low: bool
    above_start: bool = False
    wrong_objective: bool = False
    outputs_above: int = 0  # tol, each on its own scale

    @property
    def sound(self):
        faults = self.false_convergence, self.bound_too_low, self.above_start, self.wrong_objective
        return not any(faults)


def judge(recipe, **options):
    case = build(recipe)
    model = case.model(seed=recipe.seed)
    start = case.objective(model)
    loader = case.loader(recipe.batch_size, shuffle=True, generator=torch.Generator())
    options = {"tol": recipe.tol, "cache_size": recipe.cache_size, "seed": recipe.seed, **options}
    model, result = case.fit(model, loader, **options)
    value = case.objective(model)
    rounding = 1e-11 * abs(value) + 1e-25
    excess, scale = value - case.optimum - rounding, case.bias_only - case.optimum
    bound = np.inf if result.gap_bound is None else result.gap_bound
    return Verdict(
        result,
        excess / scale if excess > 0 else 0.0,
        false_convergence=result.converged and excess > recipe.tol * scale,
        bound_too_low=excess > 0 and excess > 1.001 * bound * scale,
        above_start=value > start + rounding,
        wrong_objective=not abs(result.objective - value) <= 1e-6 * abs(value) + 1e-9 * scale,
    )
