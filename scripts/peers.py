"""The other solvers, each run so as to give its earliest time at any accuracy.

A peer returns the iterates it went through. The benchmark picks the first good enough, which is
at least as generous as the loosest tolerance that would have sufficed.
"""

from __future__ import annotations

import ctypes
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np
import torch
from problems import Problem


@dataclass
class Point:
    seconds: float
    passes: int | None
    weight: np.ndarray
    bias: np.ndarray


class OutOfTime(Exception):
    pass


class Trace:
    """Iterates with their times. Copying them is not charged to the solver."""

    def __init__(self, cap: float) -> None:
        self.points: list[Point] = []
        self.passes, self._cap, self._start = 0, cap, time.perf_counter()

    def record(self, read: Callable[[], tuple[np.ndarray, np.ndarray]]) -> None:
        now = time.perf_counter()
        if now - self._start > self._cap:
            raise OutOfTime
        self.points.append(Point(now - self._start, self.passes, *map(np.array, read())))
        self._start += time.perf_counter() - now


def _sklearn_model(problem: Problem, solver: str, **options):
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    if problem.loss == "poisson":
        return PoissonRegressor(alpha=problem.l2, solver=solver, **options)
    return LogisticRegression(C=1 / (problem.l2 * len(problem.X)), solver=solver, **options)


def _arrays(problem: Problem, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    y = problem.y if problem.loss == "softmax" else problem.y.astype(dtype)
    return problem.X.astype(dtype, copy=False), y


def sklearn_traced(solver: str, problem: Problem, dtype: str, cap: float, **_) -> list[Point]:
    """scikit-learn has no per-iterate callback for all of these, so watch its loss object."""
    from sklearn.linear_model._linear_loss import LinearModelLoss

    def watched(name: str):
        original = getattr(LinearModelLoss, name)

        def method(self, coef, *args, **kwargs):
            table = coef.reshape(problem.outputs, -1, order="F")
            trace.record(lambda: (table[:, :-1], table[:, -1]))
            trace.passes += 1
            result = original(self, coef, *args, **kwargs)
            if name != "gradient_hessian_product":
                return result

            def product(vector):
                trace.passes += 1
                if time.perf_counter() > deadline:
                    raise OutOfTime
                return result[1](vector)

            return result[0], product

        return mock.patch.object(LinearModelLoss, name, method)

    X, y = _arrays(problem, dtype)
    model = _sklearn_model(problem, solver, tol=1e-10, max_iter=100_000)
    with ExitStack() as stack, suppress(OutOfTime):
        for name in ("loss", "loss_gradient", "gradient_hessian", "gradient_hessian_product"):
            stack.enter_context(watched(name))
        trace, deadline = Trace(cap), time.perf_counter() + cap
        model.fit(X, y)
    return trace.points


def _by_iterations(
    fit: Callable[[int], tuple], cap: float, reached: Callable[[Point], int]
) -> list[Point]:
    """For solvers that cannot be watched: refit with more iterations, then narrow down.

    ``reached`` counts the accuracy targets that a point meets.
    """
    points: dict[int, Point] = {}

    def level(iterations: int) -> int:
        if iterations not in points:
            start = time.perf_counter()
            weight, bias, passes = fit(iterations)
            points[iterations] = Point(time.perf_counter() - start, passes, weight, bias)
        return reached(points[iterations])

    iterations = 1
    while level(iterations) < 2 and points[iterations].seconds < 0.7 * cap and iterations < 1 << 14:
        iterations = max(iterations + 1, int(iterations * min(3, cap / points[iterations].seconds)))
    for wanted in range(1, level(iterations) + 1):
        enough = min(k for k in points if level(k) >= wanted)
        too_few = max((k for k in points if k < enough), default=0)
        while enough - too_few > max(1, enough // 8):
            middle = (enough + too_few) // 2
            too_few, enough = (too_few, middle) if level(middle) >= wanted else (middle, enough)
    return [points[k] for k in sorted(points)]


def saga(problem: Problem, dtype: str, cap: float, reached, **_) -> list[Point]:
    X, y = _arrays(problem, dtype)

    def fit(epochs: int):
        model = _sklearn_model(problem, "saga", tol=0, max_iter=epochs, random_state=0).fit(X, y)
        return model.coef_, model.intercept_, epochs

    return _by_iterations(fit, cap, reached)


def glum(problem: Problem, dtype: str, cap: float, reached, **_) -> list[Point]:
    from glum import GeneralizedLinearRegressor

    X, y = _arrays(problem, dtype)
    family = {"logistic": "binomial", "poisson": "poisson"}[problem.loss]

    def fit(iterations: int):
        options = {
            "alpha": problem.l2,
            "l1_ratio": 0,
            "gradient_tol": 1e-12,
            "max_iter": iterations,
        }
        model = GeneralizedLinearRegressor(family=family, **options).fit(X, y)
        return model.coef_, model.intercept_, None

    return _by_iterations(fit, cap, reached)


def _restore_openmp() -> None:
    """cyanure turns on dynamic teams, which would leave every later solver with one thread."""
    if sys.platform == "linux" and hasattr(ctypes.CDLL(None), "omp_set_dynamic"):
        ctypes.CDLL(None).omp_set_dynamic(0)


def cyanure(problem: Problem, dtype: str, cap: float, reached, **_) -> list[Point]:
    from cyanure.estimators import Classifier

    X, y = _arrays(problem, dtype)
    many = problem.loss == "softmax"

    def fit(epochs: int):
        model = Classifier(
            loss="multiclass-logistic" if many else "logistic",
            penalty="l2",
            lambda_1=problem.l2,
            fit_intercept=True,
            tol=1e-12,
            max_iter=epochs,
            duality_gap_interval=epochs + 1,
            n_threads=torch.get_num_threads(),
            verbose=False,
        )
        model.fit(X, y)
        _restore_openmp()
        return np.asarray(model.coef_).T, model.intercept_, epochs

    return _by_iterations(fit, cap, reached)


def _torch_setup(problem: Problem, dtype: str, device: str):
    kind = getattr(torch, dtype)
    X, y = (torch.from_numpy(array).to(device) for array in _arrays(problem, dtype))
    y = y if problem.loss == "softmax" else y[:, None]
    model, criterion = problem.model().to(device, kind), problem.criterion()

    def backward(rows=slice(None)):
        model.zero_grad()
        loss = criterion(model(X[rows]), y[rows]) + problem.l2 / 2 * model.weight.square().sum()
        loss.backward()
        return loss

    return model, backward, lambda: [p.detach().cpu().numpy() for p in model.parameters()]


def torch_lbfgs(
    problem: Problem, dtype: str, cap: float, device: str = "cpu", max_passes: int = 100_000, **_
) -> list[Point]:
    model, backward, read = _torch_setup(problem, dtype, device)
    optimizer = torch.optim.LBFGS(
        model.parameters(),
        max_iter=max_passes,
        max_eval=max_passes,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    trace = Trace(cap)

    def closure():
        trace.record(read)
        trace.passes += 1
        return backward()

    # The line search gives up with an error when the loss overflows.
    with suppress(OutOfTime, IndexError, RuntimeError):
        optimizer.step(closure)
    return trace.points


def adam(
    rate: float, problem: Problem, dtype: str, cap: float, device: str = "cpu", **_
) -> list[Point]:
    """Batches of 1024 by direct indexing, with the rate falling to zero at the time cap."""
    model, backward, read = _torch_setup(problem, dtype, device)
    optimizer, trace = torch.optim.Adam(model.parameters(), rate, fused=True), Trace(1.2 * cap)
    generator, start = torch.Generator().manual_seed(0), time.perf_counter()
    with suppress(OutOfTime):
        while (left := 1 - (time.perf_counter() - start) / cap) > 0:
            optimizer.param_groups[0]["lr"] = rate * left**2
            for rows in torch.randperm(len(problem.X), generator=generator).split(1024):
                backward(rows.to(device))
                optimizer.step()
            trace.passes += 1
            trace.record(read)
    return trace.points


BOTH = ("float32", "float64")
GLM, BINARY = {"logistic", "softmax", "poisson"}, {"logistic", "poisson"}
CLASSES = {"logistic", "softmax"}

# name: (losses it has, its variants)
PEERS = {
    **{
        f"scikit-learn {name}": (losses, {d: partial(sklearn_traced, name, dtype=d) for d in BOTH})
        for name, losses in (("newton-cholesky", GLM), ("newton-cg", CLASSES), ("lbfgs", GLM))
    },
    "scikit-learn saga": (CLASSES, {d: partial(saga, dtype=d) for d in BOTH}),
    "glum": (BINARY, {d: partial(glum, dtype=d) for d in BOTH}),
    "cyanure": (CLASSES, {d: partial(cyanure, dtype=d) for d in BOTH}),
    "torch.optim.LBFGS": (GLM, {d: partial(torch_lbfgs, dtype=d) for d in BOTH}),
    "Adam": (GLM, {f"lr {r:g}": partial(adam, r, dtype="float32") for r in (1e-1, 1e-2, 1e-3)}),
}
