"""Many labels, targets and folds."""

from __future__ import annotations

import numpy as np
from harness import data
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, Ridge
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler

from jobs.gaps import logistic_gap, ridge_gap
from jobs.job import Job, job
from torch_reuse.estimators import ReuseClassifier, ReuseClassifierCV, ReuseRegressor


def some(count: int, total: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(total)[:count]


def standardised(X: np.ndarray) -> np.ndarray:
    return StandardScaler().fit_transform(X)


def hypernym_labels(rows: np.ndarray, fewest: int = 10, most: int = 3000) -> np.ndarray:
    """A column for each synset that is at or above so many of the rows."""
    parent, places, level, pairs = data.nouns()["parent"], np.arange(len(rows)), rows, []
    while len(level):
        pairs.append((places, level))
        places, level = places[parent[level] >= 0], parent[level][parent[level] >= 0]
    places, synsets = map(np.concatenate, zip(*pairs, strict=True))
    counts = np.bincount(synsets)
    kept = np.flatnonzero((fewest <= counts) & (counts <= most))
    Y, chosen = np.zeros((len(rows), len(kept)), bool), np.isin(synsets, kept)
    Y[places[chosen], np.searchsorted(kept, synsets[chosen])] = True
    return Y


def _worst_label(X: np.ndarray, Y: np.ndarray):
    def describe(model) -> tuple[str, float]:
        alphas = np.broadcast_to(
            model.alpha_ if hasattr(model, "alpha_") else model.alpha, Y.shape[1]
        )
        fits = zip(Y.T, alphas, model.coef_, model.intercept_, strict=True)
        return model.solver_, max(logistic_gap(X.astype(float), *fit) for fit in fits)

    return describe


@job
def labels() -> Job:
    X = data.gloss_embeddings()
    rows, alpha = some(6000, len(X)), 1e-5
    X, Y = X[rows], hypernym_labels(rows)
    peer = LogisticRegression(C=1 / (alpha * len(X)), tol=1e-6, max_iter=1000)
    return Job(
        lambda: ReuseClassifier(alpha=alpha, random_state=0).fit(X, Y),
        "LogisticRegression a label",
        lambda: [peer.fit(X, y) for y in Y.T],
        _worst_label(X, Y),
        repeats=1,
    )


@job
def concepts() -> Job:
    X, files = data.gloss_embeddings(), data.nouns()["file"]
    rows, alphas, folds = some(3000, len(X)), np.logspace(0, -4, 10), KFold(5)
    X, files = standardised(X[rows]), files[rows]
    Y = files[:, None] == np.argsort(-np.bincount(files), kind="stable")[:20]
    ours = ReuseClassifierCV(alphas=alphas, cv=folds, alpha_per_target=True, random_state=0)
    strengths = 1 / (alphas * 0.8 * len(X))
    peer = LogisticRegressionCV(Cs=strengths, cv=folds, scoring="neg_log_loss", max_iter=1000)
    return Job(
        lambda: ours.fit(X, Y),
        "LogisticRegressionCV a label",
        lambda: [peer.fit(X, y) for y in Y.T],
        _worst_label(X, Y),
        repeats=1,
    )


@job
def small() -> Job:
    X, y = load_breast_cancer(return_X_y=True)
    X = standardised(X)
    return Job(
        lambda: ReuseClassifier(alpha=1 / len(y), random_state=0).fit(X, y),
        "newton-cholesky",
        lambda: LogisticRegression(solver="newton-cholesky").fit(X, y),
        _worst_label(X, y[:, None]),
        repeats=21,
    )


def _targets(width: int) -> Job:
    random = np.random.default_rng(0)
    X = random.standard_normal((1500, width), np.float32)
    Y = X @ random.standard_normal((width, 2000), np.float32) / width**0.5
    Y += random.standard_normal(Y.shape, np.float32)

    def describe(model) -> tuple[str, float]:
        exact = X.astype(float), Y.astype(float)
        return model.solver_, ridge_gap(*exact, 1.0, model.coef_, model.intercept_)

    return Job(
        lambda: ReuseRegressor(alpha=1.0, random_state=0).fit(X, Y),
        "Ridge",
        lambda: Ridge(alpha=len(X)).fit(X, Y),
        describe,
        repeats=7,
    )


@job
def targets() -> Job:
    return _targets(1000)


@job
def targets_wide() -> Job:
    return _targets(5000)
