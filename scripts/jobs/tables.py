"""Tables of categories: the lasso, fixed effects and ridge."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp
from harness import data
from problems import flight_days
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from jobs.job import Job, job
from torch_reuse.estimators import ReuseClassifier, ReuseClassifierCV, ReuseRegressor

# Of a predictor and a target: the loss, its slope and its curvature.
LOSSES = {
    "logistic": lambda z, y: (np.logaddexp(0, z) - y * z, expit(z) - y, expit(z) * expit(-z)),
    "poisson": lambda z, y: (np.exp(z) - y * z, np.exp(z) - y, np.exp(z)),
    "squared": lambda z, y: ((z - y) ** 2 / 2, z - y, np.ones_like(z)),
}
LINKS = {"logistic": lambda mean: np.log(mean / (1 - mean)), "poisson": np.log, "squared": float}


def table_gap(X, y, loss: str, model, l1: float = 0.0, l2: float = 0.0) -> tuple[str, float]:
    """By Newton's decrement, in the weights that are not zero or that L1 fails to hold there."""
    A = sp.hstack([X, np.ones((len(y), 1))], "csr", float)
    point = np.r_[model.coef_.ravel(), model.intercept_]
    penalised = np.arange(len(point)) < X.shape[1]
    losses, slopes, curvatures = LOSSES[loss](A @ point, y)
    gradient, pull = A.T @ slopes / len(y) + l2 * penalised * point, l1 * penalised
    slope = np.where(
        point == 0, gradient - gradient.clip(-pull, pull), gradient + pull * np.sign(point)
    )
    face = (point != 0) | (slope != 0)
    hessian = (A[:, face].T @ (A[:, face].multiply(curvatures[:, None] / len(y)))).toarray()
    hessian += np.diag(l2 * penalised[face] + 1e-10 * hessian.diagonal())
    gap = slope[face] @ scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), slope[face]) / 2
    value = losses.mean() + pull @ abs(point) + l2 / 2 * penalised @ point**2
    baseline = LOSSES[loss](np.full(len(y), LINKS[loss](y.mean())), y)[0].mean()
    return model.solver_, gap / (baseline - value + gap)


@job
def frame_lasso() -> Job:
    from glum import GeneralizedLinearRegressor

    (frame, y), alpha = flight_days(), 1e-4
    peer = GeneralizedLinearRegressor(family="binomial", alpha=alpha, l1_ratio=1)
    return Job(
        lambda: ReuseClassifier(alpha=alpha, l1_ratio=1, random_state=0).fit(frame, y),
        "glum",
        lambda: peer.fit(frame, y),
        lambda model: table_gap(data.one_hot(frame), y, "logistic", model, l1=alpha),
        repeats=5,
    )


@job
def lasso_cv() -> Job:
    """The gap is that of the last fit, to all the rows."""
    from glum import GeneralizedLinearRegressorCV

    frame, y = flight_days()
    folds = KFold(3, shuffle=True, random_state=0)
    options = {"alphas": np.logspace(-2.5, -5, 10), "l1_ratio": 1, "cv": folds}
    return Job(
        lambda: ReuseClassifierCV(**options, random_state=0).fit(frame, y),
        "glum's GeneralizedLinearRegressorCV",
        lambda: GeneralizedLinearRegressorCV(family="binomial", **options).fit(frame, y),
        lambda model: table_gap(data.one_hot(frame), y, "logistic", model, l1=model.alpha_),
        repeats=1,
    )


def trade(countries: int = 100, years: int = 6) -> tuple[pd.DataFrame, np.ndarray]:
    """Overdispersed counts that fall with the distance between two countries."""
    random = np.random.default_rng(0)
    origin, destination, year = np.indices((countries, countries, years)).reshape(3, -1)
    distance = random.uniform(5, 9.5, (countries, countries))[origin, destination]
    exports, imports = random.normal(0, 1.5, (2, countries))
    cycle = random.normal(0, 0.3, (countries, years))[origin, year]
    mean = np.exp(9 + exports[origin] + cycle + imports[destination] - distance)
    effects = {"origin_year": origin * years + year, "destination": destination}
    frame = pd.DataFrame(effects).astype("category").assign(log_distance=distance)
    return frame, random.poisson(mean * random.gamma(2, 0.5, len(mean))).astype(float)


@job
def gravity() -> Job:
    from glum import GeneralizedLinearRegressor

    frame, y = trade()
    peer = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)

    def describe(model) -> tuple[str, float]:
        effects = [data.one_hot(frame[[name]])[:, 1:] for name in frame.columns[:2]]
        return table_gap(sp.hstack([*effects, frame[["log_distance"]]]), y, "poisson", model)

    return Job(
        lambda: ReuseRegressor("poisson", alpha=0, drop_first=True, random_state=0).fit(frame, y),
        "glum",
        lambda: peer.fit(frame, y),
        describe,
        repeats=5,
    )


@job
def ratings() -> Job:
    table, alpha = data.insteval(), 5e-5
    X, y = data.one_hot(table[["s", "d", "dept"]]), table["y"].to_numpy(float)
    return Job(
        lambda: ReuseRegressor(alpha=alpha, random_state=0).fit(X, y),
        "Ridge",
        lambda: Ridge(alpha * len(y)).fit(X, y),
        lambda model: table_gap(X, y, "squared", model, l2=alpha),
        repeats=5,
    )
