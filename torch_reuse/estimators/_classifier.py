"""``ReuseClassifier`` and ``ReuseClassifierCV``."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d
from torch import nn

from torch_reuse import losses
from torch_reuse._checks import check_number
from torch_reuse._docstrings import inherits_docs
from torch_reuse.estimators._family import Family, binomial, choose_link
from torch_reuse.estimators._inference import Inference
from torch_reuse.estimators._inputs import as_targets
from torch_reuse.estimators._linear import SinglePenalty
from torch_reuse.estimators._schema import listed
from torch_reuse.estimators._selection.estimator import CrossValidated

_LOSSES = ("log_loss", "squared_hinge")


def _has_probabilities(classifier: _Classifier) -> bool:
    return classifier.loss == "log_loss"


@dataclass(repr=False, eq=False)
class _Classifier(ClassifierMixin, Inference):
    """What the two classifiers share.

    Args:
        loss: ``"log_loss"`` (logistic, or softmax for more than two classes) or ``"squared_hinge"``
            (each class against the rest).
        link: for ``"log_loss"`` with two classes or a 0/1 matrix: ``"logit"``, which is the
            default, ``"probit"`` or ``"cloglog"``.
        class_weight: a weight for each label in a dictionary, or ``"balanced"`` to give all classes
            the same total weight. It multiplies ``sample_weight``. A 0/1 matrix takes only
            ``"balanced"``, which balances each column by itself.

    Attributes:
        classes_: the sorted labels.
        multilabel_: whether ``y`` was a matrix.
        coef_: in float64, of shape (1, features) for two classes, else (classes, features).
        intercept_: one for each row of ``coef_``.
    """

    loss: str = "log_loss"
    _: KW_ONLY
    link: str | None = None
    class_weight: dict[Any, float] | str | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _check_options(self) -> None:
        if self.loss not in _LOSSES:
            raise ValueError(f"loss must be one of {_LOSSES}; got {self.loss!r}")
        if self.loss == "squared_hinge":
            choose_link(self.link, self.loss, "identity")
        else:
            binomial(self.link, self.loss)
        super()._check_options()

    def _family(self) -> Family:
        if self.loss == "squared_hinge":
            many = self._is_multiclass()
            return Family(losses._OneAgainstRestLoss() if many else losses.SquaredHingeLoss(), None)
        family = binomial(self.link, self.loss)
        if self._is_softmax():
            if family.link.name != "logit":
                raise ValueError(
                    f"link={self.link!r} needs two classes, but y has {len(self.classes_)}. Leave "
                    "link out, or use sklearn.multiclass.OneVsRestClassifier"
                )
            family = Family(nn.CrossEntropyLoss(), "multinomial", family.link)
        return family if self.class_weight is None else replace(family, distribution=None)

    def _targets(
        self, y: Any, weight: np.ndarray | None, rows: int, reset: bool
    ) -> tuple[np.ndarray, np.ndarray | None, int]:
        y = as_targets(self, y, rows, None)
        if multilabel := y.ndim == 2 and y.shape[1] > 1:
            classes, y = np.arange(y.shape[1]), self._indicators(y)
        else:
            classes, y = _classes(y)
        if reset:
            self.classes_, self.multilabel_ = classes, multilabel
        elif not np.array_equal(classes, self.classes_):
            raise ValueError(
                f"y has the classes {listed(classes.tolist())}, but the model was fitted on "
                f"{listed(self.classes_.tolist())}. Pass the data of the fit"
            )
        if multilabel:
            return y, self._label_weights(y, weight), len(classes)
        weight = self._row_weights(y, weight)
        if len(classes) == 2:
            return y[:, None] == 1, weight, 1
        return y, weight, len(classes)

    def _keep(self, weights: np.ndarray, bias: np.ndarray) -> None:
        # Under a softmax only the differences between the intercepts matter.
        self.coef_, self.intercept_ = weights, bias - bias.mean() if self._is_softmax() else bias

    def _is_multiclass(self) -> bool:
        return len(self.classes_) > 2 and not self.multilabel_

    def _is_softmax(self) -> bool:
        return self.loss == "log_loss" and self._is_multiclass()

    def _indicators(self, y: np.ndarray) -> np.ndarray:
        if y.dtype != bool and not ((y == 0) | (y == 1)).all():
            raise ValueError(
                "a y with several columns must hold only 0 and 1. For several multi-class targets, "
                "use sklearn.multioutput.MultiOutputClassifier"
            )
        return y == 1

    def _label_weights(self, y: np.ndarray, weight: np.ndarray | None) -> np.ndarray | None:
        """Balances each column of a 0/1 matrix by itself."""
        if self.class_weight is None:
            return weight
        if not (isinstance(self.class_weight, str) and self.class_weight == "balanced"):
            raise ValueError(
                "for a 0/1 matrix class_weight must be 'balanced' or None. For other weights, "
                f"pass a sample_weight of shape {y.shape}"
            )
        weight = np.broadcast_to(1.0 if weight is None else weight.reshape(len(y), -1), y.shape)
        ones, zeros = (weight.sum(0, where=chosen) for chosen in (y, ~y))
        totals = np.where(y, ones, zeros)
        return np.divide(
            weight * (ones + zeros) / 2, totals, where=totals > 0, out=np.zeros(y.shape)
        )

    def _row_weights(self, y: np.ndarray, weight: np.ndarray | None) -> np.ndarray | None:
        if weight is None and self.class_weight is None and len(self.classes_) > 1:
            return None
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
        """The linear predictor of ``X``, plus ``offset``: one score a class, or one for two."""
        z = self._predictor(X, offset)
        return z[:, 0] if z.shape[1] == 1 else z

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The likeliest labels given ``X`` and ``offset``, or a 0/1 matrix if ``y`` was one."""
        z = self.decision_function(X, offset)
        if not self._is_multiclass() and self.loss == "log_loss":
            z = z - self._family().link.predictor(0.5)
        if self.multilabel_:
            return (z > 0).astype(int)
        return self.classes_[(z > 0).astype(int) if z.ndim == 1 else z.argmax(1)]

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The probability of each class given ``X`` and ``offset``. It needs ``"log_loss"``."""
        z, link = self.decision_function(X, offset), self._family().link
        if self._is_softmax():
            return softmax(z, axis=1)
        return np.c_[link.complement(z), link.mean(z)] if z.ndim == 1 else link.mean(z)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm of ``predict_proba`` for ``X`` and ``offset``, without its underflow."""
        z, link = self.decision_function(X, offset), self._family().link
        if self._is_softmax():
            return log_softmax(z, axis=1)
        return np.c_[link.log_complement(z), link.log_mean(z)] if z.ndim == 1 else link.log_mean(z)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None) -> float:
        """The accuracy on ``X`` and ``y``, weighted by ``sample_weight``.

        Warns if the fit had an ``offset`` and none is given here. Pass 0 if you mean that.
        """
        return self._score(accuracy_score, X, y, sample_weight, offset)


def _classes(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels, and each row's index into them."""
    if y.ndim == 1 and y.dtype.kind in "biuf":  # two numbers, the usual case, need no sorting
        ends = np.array([y.min(), y.max()])
        second = y == ends[1]
        if np.array_equal(second, y != ends[0]):
            check_classification_targets(ends)
            return ends, second.view(np.uint8)
    if y.ndim == 1 and y.dtype == object and isinstance(y[0], str):  # hashing beats sorting text
        labels = set(y)
        if all(isinstance(label, str) for label in labels) and 2 * len(labels) <= len(y):
            places = {label: place for place, label in enumerate(sorted(labels))}
            return np.array(list(places), object), np.fromiter(map(places.get, y), np.int64, len(y))
    check_classification_targets(y)
    return np.unique(column_or_1d(y, warn=True), return_inverse=True)


@inherits_docs()
@dataclass(repr=False, eq=False)
class ReuseClassifier(SinglePenalty, _Classifier):
    """A linear classifier, which minimises the weighted mean loss plus an elastic-net penalty.

    ``y`` holds one label a row, which may be a string, or is a 0/1 matrix with one column a label.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> ReuseClassifier(alpha=1e-2).fit(X, y).predict(X[::50])
        array([0, 1, 2])
    """


@inherits_docs()
@dataclass(repr=False, eq=False)
class ReuseClassifierCV(CrossValidated, _Classifier):
    """``ReuseClassifier``, which chooses ``alpha`` by cross-validation and then fits all rows.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> model = ReuseClassifierCV(alphas=[1, 1e-3, 1e-7]).fit(*load_iris(return_X_y=True))
        >>> model.alpha_, model.scores_.shape
        (0.001, (5, 3))
    """
