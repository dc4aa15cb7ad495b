"""One timed fit by torch_reuse, which is imported late: a worker first chooses its version."""

from __future__ import annotations

import time
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import numpy as np
import problems
import torch
from torch.utils.data import DataLoader, TensorDataset

from harness.problem import TARGETS, Point, Problem


@dataclass
class Fit(Point):
    status: str = "converged"
    rows_sampled: int = 0
    history: list[tuple[float, int, float]] = field(default_factory=list)  # seconds, passes, F
    cpu_seconds: float = 0.0
    solver: str = ""  # earlier releases do not say


def optimizer_for(problem: Problem, model, loader, criterion=None, **options):
    from torch_reuse import ReuseCatalyst

    options = {"weight_decay": problem.l2, "l1": problem.l1, "decay_bias": False} | options
    return ReuseCatalyst(model, loader, criterion or problem.criterion(), **options)


def _arrays(parameters) -> list[np.ndarray]:
    return [parameter.detach().cpu().numpy().copy() for parameter in parameters]


def _single(problem: Problem, model, loader, max_passes: int, **options) -> Fit:
    result = optimizer_for(problem, model, loader, **options).solve(max_passes)
    history = [(step.seconds, step.passes, step.objective) for step in result.history]
    weights = _arrays(model.parameters())
    facts = str(result.status), result.rows_sampled, history
    return Fit(0, result.passes, *weights, *facts, solver=getattr(result, "solver", ""))


def _path(problem: Problem, model, loader, **options) -> Fit:
    from torch_reuse import regularization_path

    l2s, l1s = [one.l2 for one in problem.path], [one.l1 for one in problem.path]
    found = regularization_path(
        model, loader, problem.criterion(), l2s, l1s=l1s, decay_bias=False, **options
    )
    weights = zip(*(_arrays(one.values()) for one in found.parameters), strict=True)
    facts = worst_status(found.results), found.rows_sampled
    return Fit(0, found.passes, *weights, *facts, solver=getattr(found.results[-1], "solver", ""))


def _one_at_a_time(problem: Problem, model, loader, warm: bool, **options) -> Fit:
    fits = []
    for one in problem.path:
        if not warm:
            model.load_state_dict(problem.model().state_dict())
        fits.append(_single(one, model, loader, **options))
    weights = [fit.weight for fit in fits], [fit.bias for fit in fits]
    return Fit(0, sum(fit.passes for fit in fits), *weights, worst_status(fits))


def _estimator(problem: Problem, X, seed: int, **options) -> Fit:
    from torch_reuse.estimators import ReuseClassifier, ReuseRegressor

    alpha = problem.l1 + problem.l2
    options |= {"l1_ratio": problem.l1 / alpha, "random_state": seed}
    if problem.loss == "squared":
        model = ReuseRegressor(alpha=alpha * problem.outputs / 2, **options)
    elif problem.loss == "poisson":
        model = ReuseRegressor("poisson", alpha=alpha, **options)
    else:
        model = ReuseClassifier(alpha=alpha, **options)
    model.fit(X, problem.y)
    facts = int(np.max(model.n_iter_)), model.coef_, model.intercept_, model.status_
    return Fit(0, *facts, solver=getattr(model, "solver_", ""))


def worst_status(fits) -> str:
    return next((str(fit.status) for fit in fits if fit.status != "converged"), "converged")


def fit(
    problem: Problem,
    *,
    features: str = "float32",
    dtype: str = "float32",
    estimator: bool = False,
    path: str = "shared",
    in_flight: int | None = None,
    **options,
) -> Fit:
    """Timed from the constructor to the result. The data stays on the host.

    Args:
        features: how they are stored: "float32", "float16", "bfloat16" or "frame".
        dtype: the model's.
        estimator: fit through ``torch_reuse.estimators``, as a frame always is.
        path: "shared" is ``regularization_path``. "warm" and "cold" make one fit a penalty.
        in_flight: the most fits that a shared path may advance in one pass.
        options: ``device``, ``max_passes``, and any of the optimizer's or the estimator's.
    """
    from torch_reuse import ArrayDataset

    options = {"tol": TARGETS[-1], "seed": 0, "max_passes": 1000, "device": "cpu"} | options
    X, y = problem.tensors()
    if features != "float32":
        X = problem.frame if features == "frame" else X.to(getattr(torch, features))
    if estimator or features == "frame":
        import torch_reuse.estimators  # noqa: F401  (before the clock starts)

        work = partial(_estimator, problem, X)
    else:
        model = problem.model().to(options.pop("device"), getattr(torch, dtype))
        data = ArrayDataset(X, y) if problem.sparse else TensorDataset(X, y)
        solve = _path if path == "shared" else partial(_one_at_a_time, warm=path == "warm")
        loader = DataLoader(data, batch_size=256, shuffle=True)
        work = partial(solve if problem.path else _single, problem, model, loader)
    limit = mock.patch("torch_reuse._path.schedule._MOST_IN_FLIGHT", in_flight)
    with limit if in_flight else nullcontext(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the status is reported instead
        start, cpu_start = time.perf_counter(), time.process_time()
        done = work(**options)
        done.seconds = time.perf_counter() - start
        done.cpu_seconds = time.process_time() - cpu_start
    # The optimizer's clock starts after its constructor.
    late = done.seconds - done.history[-1][0] if done.history else 0
    done.history = [(seconds + late, *rest) for seconds, *rest in done.history]
    return done


def fit_named(name: str, options: dict) -> Fit:
    """For a worker, which loads the data itself."""
    return fit(problems.load(name), **options)
