"""``ReuseClassifier``."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d
from torch import nn

from torch_reuse import losses
from torch_reuse._checks import check_number
from torch_reuse.estimators._inputs import as_features, as_targets, as_weights
from torch_reuse.estimators._linear import LinearEstimator


def _has_probabilities(classifier: ReuseClassifier) -> bool:
    return classifier.loss == "log_loss"


class ReuseClassifier(ClassifierMixin, LinearEstimator):
    """A linear classifier with an elastic-net penalty.

    It minimises the weighted mean loss plus
    ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|^2)``. The intercept is not penalised.
    ``y`` holds one label a row, or is a 0/1 matrix with one column a label.

    Args:
        loss: ``"log_loss"`` (logistic, or softmax for more than two classes) or
            ``"squared_hinge"`` (each class against the rest).
        class_weight: a weight for each label in a dictionary, or ``"balanced"`` to give all classes
            the same total weight. It multiplies ``sample_weight``.
        device: where to compute. By default, where ``X`` is.
        tol: as in :class:`ReuseCatalyst`. By default 1e-6, and tiny data is then solved further,
            towards rounding error.
        cache_size: as in :class:`ReuseCatalyst`.
        max_passes: the most sweeps of the data.
        random_state: seeds the draw of the cache.

    Attributes:
        classes_: the sorted labels.
        coef_: of shape (1, features) for two classes, else (classes, features).
        intercept_: one for each row of ``coef_``.
        multilabel_: whether ``y`` was a matrix.
        n_iter_: the passes made.
        status_: the name of the :class:`Status` that the fit ended with.
    """

    def __init__(
        self,
        loss: str = "log_loss",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        device: str | torch.device | None = None,
        tol: float | None = None,
        max_passes: int = 1000,
        cache_size: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.loss, self.alpha, self.l1_ratio = loss, alpha, l1_ratio
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.device, self.tol, self.max_passes = device, tol, max_passes
        self.cache_size, self.random_state = cache_size, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> ReuseClassifier:
        """``offset`` is added to :meth:`decision_function`, and has its shape."""
        with self._fitting(("log_loss", "squared_hinge")):
            X = as_features(self, X, reset=True)
            y, weight = as_targets(self, y, len(X), None), as_weights(sample_weight, len(X))
            self.multilabel_ = y.ndim == 2 and y.shape[1] > 1
            if self.multilabel_:
                y = self._indicators(y)
            else:
                check_classification_targets(y)
                self.classes_, y = np.unique(column_or_1d(y, warn=True), return_inverse=True)
                weight = self._row_weights(y, weight)
            outputs = len(self.classes_) if self.multilabel_ or len(self.classes_) > 2 else 1
            if self._is_softmax():
                self._solve(X, y, weight, offset, nn.CrossEntropyLoss(), outputs, 1.0)
                self.intercept_ -= self.intercept_.mean()  # only their differences matter
            else:
                y = y[:, None] == np.arange(outputs) if y.ndim == 1 and outputs > 1 else y
                criterion = (
                    nn.BCEWithLogitsLoss if self.loss == "log_loss" else losses.SquaredHingeLoss
                )
                self._solve(X, y, weight, offset, criterion(), outputs, 1 / outputs)
        return self

    def _is_softmax(self) -> bool:
        return self.loss == "log_loss" and len(self.classes_) > 2 and not self.multilabel_

    def _indicators(self, y: np.ndarray) -> np.ndarray:
        if not np.isin(y, (0, 1)).all():
            raise ValueError(
                "a y with several columns must hold only 0 and 1. For several multi-class targets, "
                "use sklearn.multioutput.MultiOutputClassifier"
            )
        if self.class_weight is not None:
            raise ValueError("class_weight needs one label a row; for a matrix use sample_weight")
        self.classes_ = np.arange(y.shape[1])
        return y == 1

    def _row_weights(self, y: np.ndarray, weight: np.ndarray | None) -> np.ndarray | None:
        totals = np.bincount(y, weight)
        if self.class_weight is not None:
            factors = self._class_factors(totals)
            totals, weight = totals * factors, factors[y] if weight is None else factors[y] * weight
        if np.count_nonzero(totals) < 2:
            raise ValueError(
                "a classifier needs at least two classes of positive weight, but y has "
                + ("only one class" if totals.any() else "none")
            )
        return weight

    def _class_factors(self, totals: np.ndarray) -> np.ndarray:
        given, labels = self.class_weight, self.classes_.tolist()
        if isinstance(given, str) and given == "balanced":
            return totals.mean() / np.where(totals > 0, totals, np.inf)
        if not isinstance(given, dict):
            raise ValueError(
                f"class_weight must be a dictionary, 'balanced' or None; got {given!r}"
            )
        # A fold may lack a class, so spare keys are a mistake only if some class has no key.
        if given.keys() - labels and labels - given.keys():
            raise ValueError(
                f"class_weight has the keys {list(given)}, but y's classes are {labels}"
            )
        return np.array([check_number("each class_weight", given.get(one, 1)) for one in labels])

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """One score a class; for two classes, one score that is positive for the second."""
        z = self._predictor(X, offset)
        return z[:, 0] if z.shape[1] == 1 else z

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The likeliest label, or a 0/1 matrix if ``y`` was one."""
        z = self.decision_function(X, offset)
        if self.multilabel_:
            return (z > 0).astype(int)
        return self.classes_[(z > 0).astype(int) if z.ndim == 1 else z.argmax(1)]

    def _logits(self, X: Any, offset: Any) -> np.ndarray:
        z = self.decision_function(X, offset)
        return np.c_[-z, z] if z.ndim == 1 else z

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The probability of each of ``classes_``."""
        z = self._logits(X, offset)
        return softmax(z, axis=1) if self._is_softmax() else expit(z)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm of :meth:`predict_proba`, without its underflow."""
        z = self._logits(X, offset)
        return log_softmax(z, axis=1) if self._is_softmax() else log_expit(z)
