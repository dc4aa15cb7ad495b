"""The other solvers. A new one is a function from a ``Trial`` to its iterates, and one entry."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np
import torch
from harness.problem import Point, Problem
from harness.timing import Finished, Trace, Trial, by_iterations, by_tolerance


def _sklearn_model(problem: Problem, solver: str, **options):
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    if problem.loss == "poisson":
        return PoissonRegressor(alpha=problem.l2, solver=solver, **options)
    strength = problem.l1 + problem.l2
    options |= {"C": 1 / (strength * len(problem.y)), "l1_ratio": problem.l1 / strength}
    return LogisticRegression(solver=solver, **options)


def _fitted(model, X, y, passes: int | None = None) -> tuple:
    model.fit(X, y)
    return model.coef_, model.intercept_, passes


def sklearn_traced(solver: str, trial: Trial, dtype: str) -> list[Point]:
    """scikit-learn has no per-iterate callback for all of these, so watch its loss object."""
    from sklearn.linear_model._linear_loss import LinearModelLoss

    def watched(name: str):
        original = getattr(LinearModelLoss, name)

        def method(self, coef, *args, **kwargs):
            table = coef.reshape(outputs, -1, order="F")
            trace.record(lambda: (table[:, :-1], table[:, -1]))
            trace.passes += 1
            result = original(self, coef, *args, **kwargs)
            if name != "gradient_hessian_product":
                return result

            def product(vector):
                trace.passes += 1
                if trace.seconds > trial.cap:
                    raise Finished
                return result[1](vector)

            return result[0], product

        return mock.patch.object(LinearModelLoss, name, method)

    (X, y), outputs = trial.arrays(dtype), trial.problem.outputs
    model = _sklearn_model(trial.problem, solver, tol=1e-10, max_iter=100_000)
    with ExitStack() as stack, suppress(Finished):
        for name in ("loss", "loss_gradient", "gradient_hessian", "gradient_hessian_product"):
            stack.enter_context(watched(name))
        trace = Trace(trial)
        model.fit(X, y)
    return trace.points


def saga(trial: Trial, dtype: str) -> list[Point]:
    X, y = trial.arrays(dtype)
    model = partial(_sklearn_model, trial.problem, "saga", tol=0, random_state=0)
    return by_iterations(trial, lambda epochs: _fitted(model(max_iter=epochs), X, y, epochs))


def liblinear(trial: Trial, dual: bool, intercept_scaling: float) -> list[Point]:
    """It penalises the bias, but the less the larger ``intercept_scaling`` is."""
    from sklearn.svm import LinearSVR

    problem, (X, y) = trial.problem, trial.arrays("float64")
    if dual and problem.l1:
        return []
    options = {"dual": dual, "intercept_scaling": intercept_scaling, "random_state": 0}
    if problem.loss == "squared":
        options |= {"C": 1 / (len(y) * problem.l2), "loss": "squared_epsilon_insensitive"}
        model = partial(LinearSVR, **options)
    else:
        model = partial(_sklearn_model, problem, "liblinear", **options)
    return by_tolerance(trial, lambda tol: _fitted(model(tol=tol), X, y))


def ridge(trial: Trial, dtype: str) -> list[Point]:
    """Cholesky on dense data, conjugate gradients on sparse."""
    from sklearn.linear_model import Ridge

    X, y = trial.arrays(dtype)
    model = partial(Ridge, trial.problem.l2 * y.size / 2, copy_X=False)
    return by_tolerance(trial, lambda tol: _fitted(model(tol=tol), X, y))


def glum(trial: Trial, dtype: str) -> list[Point]:
    from glum import GeneralizedLinearRegressor

    problem, (X, y) = trial.problem, trial.arrays(dtype)
    if problem.frame is not None:
        X = problem.frame.astype(dict.fromkeys(problem.frame.select_dtypes("number"), dtype))
    family = {"logistic": "binomial", "poisson": "poisson"}[problem.loss]
    options = {"family": family, "alpha": problem.l2, "l1_ratio": 0, "gradient_tol": 1e-12}
    model = partial(GeneralizedLinearRegressor, **options)
    return by_iterations(trial, lambda count: _fitted(model(max_iter=count), X, y))


def cyanure(trial: Trial, dtype: str) -> list[Point]:
    from cyanure.estimators import Classifier

    problem, (X, y) = trial.problem, trial.arrays(dtype)

    def fit(epochs: int):
        model = Classifier(
            loss="multiclass-logistic" if problem.loss == "softmax" else "logistic",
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
        # cyanure turns on dynamic teams, which would leave every later solver with one thread.
        if sys.platform == "linux" and hasattr(ctypes.CDLL(None), "omp_set_dynamic"):
            ctypes.CDLL(None).omp_set_dynamic(0)
        return np.asarray(model.coef_).T, model.intercept_, epochs

    return by_iterations(trial, fit)


def _by_columns(trial: Trial, dtype: str):
    X, y = trial.arrays(dtype)
    return X.tocsc() if trial.problem.sparse else np.asfortranarray(X), y


def _lasso_path(trial: Trial, dtype: str, solve) -> list[Point]:
    """For functions shaped like ``lasso_path``. They fit no bias, so the targets are centred."""
    X, y = _by_columns(trial, dtype)
    alphas, mean = np.array([one.l1 / 2 for one in trial.problem.path]), y.mean()

    def fit(tol: float):
        weights = solve(X, y - mean, alphas=alphas, tol=tol)[1]
        return weights.T, np.full(len(alphas), mean), None

    return by_tolerance(trial, fit)


def lasso_path(trial: Trial, dtype: str) -> list[Point]:
    from sklearn.linear_model import lasso_path

    return _lasso_path(trial, dtype, partial(lasso_path, precompute=True, copy_X=False))


def celer(trial: Trial, dtype: str) -> list[Point]:
    from celer import celer_path

    return _lasso_path(trial, dtype, partial(celer_path, pb="lasso"))


def skglm(trial: Trial, dtype: str) -> list[Point]:
    from skglm import SparseLogisticRegression

    X, y = _by_columns(trial, dtype)
    model = partial(SparseLogisticRegression, trial.problem.l1, max_iter=100)
    model(max_iter=2, max_epochs=2).fit(X, y)  # compiles
    return by_tolerance(trial, lambda tol: _fitted(model(tol=tol), X, y))


def adelie(trial: Trial, dtype: str) -> list[Point]:
    import adelie
    import scipy.sparse as sp

    problem, (X, y) = trial.problem, _by_columns(trial, dtype)
    X = adelie.matrix.sparse(sp.csc_matrix(X)) if problem.sparse else X
    family, scale = {"squared": ("gaussian", 2), "logistic": ("binomial", 1)}[problem.loss]
    penalties = np.array([one.l1 / scale for one in problem.path or [problem]], dtype)
    options = {"lmda_path": penalties, "early_exit": False, "progress_bar": False}

    def fit(tol: float):
        state = adelie.grpnet(X, getattr(adelie.glm, family)(y), tol=tol, irls_tol=tol, **options)
        return state.betas.toarray(), state.intercepts, None

    return by_tolerance(trial, fit)


def _torch_setup(trial: Trial, dtype: str):
    problem, device = trial.problem, trial.device
    X, y = (torch.from_numpy(array).to(device) for array in trial.arrays(dtype))
    y = y if problem.loss == "softmax" else y.view(len(y), -1)
    model, criterion = problem.model().to(device, getattr(torch, dtype)), problem.criterion()

    def backward(rows=slice(None)):
        model.zero_grad()
        loss = criterion(model(X[rows]), y[rows]) + problem.l2 / 2 * model.weight.square().sum()
        loss.backward()
        return loss

    return model, backward, lambda: [p.detach().cpu().numpy() for p in model.parameters()]


def torch_lbfgs(trial: Trial, dtype: str, max_passes: int = 100_000) -> list[Point]:
    model, backward, read = _torch_setup(trial, dtype)
    optimizer = torch.optim.LBFGS(
        model.parameters(),
        max_iter=max_passes,
        max_eval=max_passes,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    trace = Trace(trial)

    def closure():
        trace.record(read)
        trace.passes += 1
        return backward()

    # The line search gives up with an error when the loss overflows.
    with suppress(Finished, IndexError, RuntimeError):
        optimizer.step(closure)
    return trace.points


def adam(trial: Trial, rate: float) -> list[Point]:
    """Batches of 1024 by direct indexing, with the rate falling to zero at the time cap."""
    model, backward, read = _torch_setup(trial, "float32")
    optimizer = torch.optim.Adam(model.parameters(), rate, fused=True)
    generator, trace = torch.Generator().manual_seed(0), Trace(trial)
    with suppress(Finished):
        while True:
            optimizer.param_groups[0]["lr"] = rate * (1 - trace.seconds / trial.cap) ** 2
            for rows in torch.randperm(len(trial.problem.y), generator=generator).split(1024):
                backward(rows.to(trial.device))
                optimizer.step()
            trace.passes += 1
            trace.record(read)
    return trace.points


@dataclass(frozen=True)
class Peer:
    package: str
    solves: str  # the kinds of problem, as ``kind`` names them
    variants: dict[str, Callable[[Trial], list[Point]]]
    sparse: bool = True  # whether it takes sparse data
    centre: bool = True  # whether it gains from centred dense columns
    factors: bool = False  # whether an iteration factorises the Hessian

    def suits(self, problem: Problem) -> bool:
        # Beyond this, one factorisation would outlast the cap several times.
        too_large = self.factors and problem.outputs * problem.X.shape[1] > 5000
        takes_data = self.sparse or not problem.sparse
        return kind(problem) in self.solves.split() and takes_data and not too_large


def kind(problem: Problem) -> str:
    return problem.loss + "-lasso" * bool(problem.l1) + "-path" * bool(problem.path)


def _dtypes(run, *dtypes: str) -> dict:
    return {dtype: partial(run, dtype=dtype) for dtype in dtypes or ("float32", "float64")}


def _traced(solver: str, solves: str, **settings) -> Peer:
    return Peer("sklearn", solves, _dtypes(partial(sklearn_traced, solver)), **settings)


GLM, CLASSES = "logistic softmax poisson", "logistic softmax"
LIBLINEAR = {
    f"{form}, bias scaled by {scale}": partial(
        liblinear, dual=form == "dual", intercept_scaling=scale
    )
    for form, scale in (("primal", 10), ("primal", 1), ("dual", 1))
}
ADAM = {f"lr {rate:g}": partial(adam, rate=rate) for rate in (1e-1, 1e-2, 1e-3)}

PEERS = {
    "scikit-learn newton-cholesky": _traced("newton-cholesky", GLM, factors=True),
    "scikit-learn newton-cg": _traced("newton-cg", CLASSES),
    "scikit-learn lbfgs": _traced("lbfgs", GLM),
    "scikit-learn saga": Peer("sklearn", f"{CLASSES} logistic-lasso softmax-lasso", _dtypes(saga)),
    "scikit-learn Ridge": Peer("sklearn", "squared", _dtypes(ridge)),
    "scikit-learn lasso_path": Peer("sklearn", "squared-lasso-path", _dtypes(lasso_path)),
    "liblinear": Peer("sklearn", "logistic logistic-lasso squared", LIBLINEAR),
    "glum": Peer("glum", "logistic poisson", _dtypes(glum), centre=False, factors=True),
    "cyanure": Peer("cyanure", CLASSES, _dtypes(cyanure), sparse=False),
    "skglm": Peer("skglm", "logistic-lasso", _dtypes(skglm, "float64")),
    "celer": Peer("celer", "squared-lasso-path", _dtypes(celer, "float64")),
    "adelie": Peer("adelie", "logistic-lasso squared-lasso-path", _dtypes(adelie, "float64")),
    "torch.optim.LBFGS": Peer("torch", GLM, _dtypes(torch_lbfgs), sparse=False),
    "Adam": Peer("torch", GLM, ADAM, sparse=False),
}
