"""Scores fits on held-out rows, with their weights and offsets."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from sklearn import config_context
from sklearn.metrics import check_scoring
from sklearn.utils import _safe_indexing

from torch_reuse._data.lazy import is_lazy
from torch_reuse.estimators._glm import Glm, blocks
from torch_reuse.estimators._selection.folds import Fitted, Fold

# One reading of a fold's held-out rows serves as many penalties as have this many predictors.
_PREDICTOR_VALUES = 1 << 22


def _take(X: Any, rows: np.ndarray) -> Any:
    if isinstance(X, torch.Tensor):
        return X.index_select(0, torch.from_numpy(rows).to(X.device))
    return X[torch.from_numpy(rows)] if is_lazy(X) else _safe_indexing(X, rows)


class Scorer:
    """``y`` and ``weight`` are as the user gave them. Higher scores are better."""

    def __init__(
        self, estimator: Any, glm: Glm, X: Any, y: np.ndarray, weight: np.ndarray | None
    ) -> None:
        scoring = estimator.scoring
        if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
            raise ValueError(f"scoring must be one scorer, its name or None; got {scoring!r}")
        self._estimator, self._glm, self._y, self._weight = estimator, glm, y, weight
        self._scorer = None if scoring is None else check_scoring(estimator, scoring)
        # scikit-learn's own scorers only hand X to the estimator, so they need no copy of it.
        self._theirs = type(self._scorer).__module__.startswith("sklearn.")
        self._X, self._by_output = X, bool(estimator.alpha_per_target) and glm.outputs > 1

    def scores(self, fits: Sequence[Fitted], fold: Fold) -> Iterator[np.ndarray]:
        """For each fit, one score; or one an output, if each is to have its own alpha."""
        rows, y = fold.test, self._glm.y
        if y.ndim == 1:  # no penalty helps with a class that the fold never saw
            rows = rows[np.isin(y[rows], y[fold.train])]
        if not len(rows):
            yield from [np.full(1, np.nan)] * len(fits)
            return
        X = rows if self._scorer is None or self._theirs else _take(self._X, rows)
        for fit, z in zip(fits, self._predictors(fits, rows), strict=True):
            if self._scorer is None:
                each = self._by_loss(z, rows)
                yield each if self._by_output else np.nansum(each, keepdims=True)
            elif self._by_output or (self._weight is not None and self._weight.ndim == 2):
                each = np.array([self._of_output(fit, X, z, rows, k) for k in range(z.shape[1])])
                yield each if self._by_output else np.nanmean(each, keepdims=True)
            else:
                yield np.array([self._of_all(fit, X, z, rows)])

    def _predictors(self, fits: Sequence[Fitted], rows: np.ndarray) -> Iterator[np.ndarray]:
        glm = self._glm
        offset = 0 if glm.offset is None else glm.offset[rows]
        size = max(1, _PREDICTOR_VALUES // (len(rows) * glm.outputs))
        for start in range(0, len(fits), size):
            weights, biases, _ = zip(*fits[start : start + size], strict=True)
            z = np.vstack([z for _, _, z in blocks(glm.X, glm.schema, np.vstack(weights), rows)])
            for products, bias in zip(np.hsplit(z, len(biases)), biases, strict=True):
                yield products + bias + offset

    def _by_loss(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """NaN for an output that has no weight on these rows."""
        glm = self._glm
        losses = glm.losses_by_output(torch.from_numpy(z), glm.y[rows]).numpy()
        if glm.weight is None:
            return -losses.mean(0)
        weight = glm.weight[rows].reshape(len(rows), -1)
        with np.errstate(invalid="ignore"):
            return -(weight * np.where(weight > 0, losses, 0)).sum(0) / weight.sum(0)

    def _of_all(self, fit: Fitted, X: Any, z: np.ndarray, rows: np.ndarray) -> float:
        fitted, y = copy.copy(self._estimator), self._glm.y
        fitted._keep(fit.weights, fit.bias)
        fitted._held_out = X, z
        if self._theirs and y.ndim == 1 and len(held := np.unique(y[rows])) < z.shape[1]:
            fitted = _among(fitted, held, X, z)
        return self._score(
            fitted, X, self._y[rows], None if self._weight is None else self._weight[rows]
        )

    def _of_output(
        self, fit: Fitted, X: Any, z: np.ndarray, rows: np.ndarray, output: int
    ) -> float:
        weight = self._weight
        if weight is not None:
            weight = weight[rows] if weight.ndim == 1 else weight[rows, output]
            if not weight.any():
                return np.nan
        fitted, one = copy.copy(self._estimator), slice(output, output + 1)
        vars(fitted).update(_one_target=True, multilabel_=False)
        if hasattr(fitted, "classes_"):
            fitted.classes_ = np.arange(2)
        fitted._keep(fit.weights[one], fit.bias[one])
        fitted._held_out = X, z[:, one]
        if (
            hasattr(fitted, "classes_")
            and self._theirs
            and len(np.unique(self._y[rows, output])) < 2
        ):
            return np.nan  # most of their scores have no value on one class
        return self._score(fitted, X, self._y[rows, output], weight)

    def _score(self, fitted: Any, X: Any, y: np.ndarray, weight: np.ndarray | None) -> float:
        assert self._scorer is not None
        with config_context(enable_metadata_routing=False):  # or the scorer would have to ask
            weights = {} if weight is None else {"sample_weight": weight}
            return float(self._scorer(fitted, X, y, **weights))


def _among(fitted: Any, classes: np.ndarray, X: Any, z: np.ndarray) -> Any:
    """The classifier with probabilities for these classes alone, which scikit-learn insists on.

    It still predicts labels from all of them.
    """
    if len(classes) < 2:
        return fitted
    narrowed, z = copy.copy(fitted), z[:, classes]
    narrowed.classes_, narrowed.predict = fitted.classes_[classes], fitted.predict
    narrowed._held_out = X, z if len(classes) > 2 else np.diff(z)
    return narrowed
