"""``ReuseRegressor`` and ``ReuseRegressorCV``."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from torch import nn

from torch_reuse import losses
from torch_reuse._checks import check_number
from torch_reuse._docstrings import inherits_docs
from torch_reuse.estimators import _dispersion
from torch_reuse.estimators._family import Family, binomial, choose_link
from torch_reuse.estimators._glm import Glm
from torch_reuse.estimators._inference import Inference
from torch_reuse.estimators._inputs import as_targets
from torch_reuse.estimators._linear import SinglePenalty
from torch_reuse.estimators._selection.estimator import CrossValidated
from torch_reuse.estimators._warnings import ConvergenceWarning, warn

_LOG_LINK = ("poisson", "gamma", "tweedie", "negative_binomial")
_LOSSES = ("squared_error", "huber", "binomial", *_LOG_LINK)


@dataclass(repr=False, eq=False)
class _Regressor(RegressorMixin, Inference):
    """What the two regressors share.

    Args:
        loss: ``"squared_error"`` (halved, as in ``ElasticNet``) or ``"huber"``; ``"binomial"``, for
            proportions with their trials as ``sample_weight``; or, with a log link, ``"poisson"``,
            ``"gamma"``, ``"tweedie"`` or ``"negative_binomial"``.
        link: by default the loss's usual one. ``"binomial"`` takes ``"logit"``, ``"probit"`` or
            ``"cloglog"``. ``"squared_error"`` takes ``"identity"`` or ``"log"``. The last is not
            convex, so its fit may be a local minimum and is never certified.
        power: of the Tweedie variance, at least 1.
        dispersion: of the negative binomial. ``"auto"`` fits one for all outputs by maximum
            likelihood, in turn with the coefficients. Folds use that of the intercept-only model.
        delta: the error at which the Huber loss turns linear.

    Attributes:
        coef_: in float64, of shape (features,), or (outputs, features) for a two-dimensional ``y``.
        intercept_: a float, or one an output.
        dispersion_: with ``dispersion="auto"``, the one that was found.
    """

    loss: str = "squared_error"
    _: KW_ONLY
    link: str | None = None
    power: float = 1.5
    dispersion: float | str = 1.0
    delta: float = 1.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss in ("binomial", *_LOG_LINK)
        return tags

    def _check_options(self) -> None:
        self._family()
        super()._check_options()

    def _family(self) -> Family:
        if self.loss == "binomial":
            return binomial(self.link, self.loss)
        if self.loss == "squared_error":
            link = choose_link(self.link, self.loss, "identity", "log")
            criterion = losses.LogLinkMSELoss() if link.name == "log" else nn.MSELoss()
            return Family(criterion, "normal", link, factor=2)
        if self.loss == "huber":
            delta = check_number("delta", self.delta, positive=True)
            link = choose_link(self.link, self.loss, "identity")
            return Family(losses.HuberLoss(delta=delta), None, link)
        if self.loss not in _LOG_LINK:
            raise ValueError(f"loss must be one of {_LOSSES}; got {self.loss!r}")
        return Family(self._count_criterion(), self.loss, choose_link(self.link, self.loss, "log"))

    def _count_criterion(self) -> nn.Module:
        match self.loss:
            case "poisson":
                return nn.PoissonNLLLoss()
            case "gamma":
                return losses.GammaLoss()
            case "tweedie":
                return losses.TweedieLoss(check_number("power", self.power))
        if self._fits_dispersion():
            return losses.NegativeBinomialLoss(getattr(self, "dispersion_", 1.0))
        if isinstance(self.dispersion, str):
            raise ValueError(f"dispersion must be a number or 'auto'; got {self.dispersion!r}")
        return losses.NegativeBinomialLoss(check_number("dispersion", self.dispersion))

    def _fits_dispersion(self) -> bool:
        return self.loss == "negative_binomial" and self.dispersion == "auto"

    def _read(self, X: Any, y: Any, sample_weight: Any, offset: Any, reset: bool) -> Glm:
        glm = super()._read(X, y, sample_weight, offset, reset)
        if reset and self._fits_dispersion():
            self.dispersion_: float = _dispersion.without_features(glm)
            return replace(glm, family=self._family())
        if reset and hasattr(self, "dispersion_"):
            del self.dispersion_
        return glm

    def _solve(self, glm: Glm, alpha: Any, start: Any = None) -> None:
        """The coefficients and the dispersion are nearly independent, so fit them in turn."""
        super()._solve(glm, alpha, start)
        if not self._fits_dispersion():
            return
        # The dispersion can be no more exact than the coefficients, whose error is the gap's root.
        close = (
            1e-6 if self.tol is None and not np.any(alpha) else max(self.tol or 1e-6, 1e-12) ** 0.5
        )
        while self.status_ == "converged":
            best = _dispersion.given(glm, np.atleast_2d(self.coef_), self.intercept_)
            if abs(np.log(best / self.dispersion_)) <= close:
                _dispersion.warn_if_least(best)
                return
            if (passes := self.n_iter_ + 1) >= self.max_passes:
                self.status_, self.certified_ = "max_passes", False
                message = f"The dispersion had not settled after {passes} passes. Raise max_passes."
                warn(message, ConvergenceWarning)
                return
            self.dispersion_ = best
            super()._solve(replace(glm, family=self._family()), alpha)
            self.n_iter_ += passes

    def _targets(
        self, y: Any, weight: np.ndarray | None, rows: int, reset: bool
    ) -> tuple[np.ndarray, np.ndarray | None, int]:
        y = as_targets(self, y, rows, [np.float64, np.float32])
        if reset:
            self._one_target = y.ndim == 1
        elif y[0].size != np.size(self.intercept_):
            raise ValueError(
                f"y has {y[0].size} column(s), but the model has {np.size(self.intercept_)}"
            )
        return y.reshape(rows, -1), weight, y[0].size

    def _keep(self, weights: np.ndarray, bias: np.ndarray) -> None:
        one = self._one_target
        self.coef_, self.intercept_ = (weights[0], float(bias[0])) if one else (weights, bias)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The expected target given ``X``. Without an ``offset``, that for unit exposure."""
        z = self._predictor(X, offset)
        z = z[:, 0] if self.coef_.ndim == 1 else z
        return self._family().link.mean(z)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None) -> float:
        """R² on ``X`` and ``y``, weighted by ``sample_weight``.

        Warns if the fit had an ``offset`` and none is given here. Pass 0 if you mean that.
        """
        return self._score(r2_score, X, y, sample_weight, offset)


@inherits_docs()
@dataclass(repr=False, eq=False)
class ReuseRegressor(SinglePenalty, _Regressor):
    """A generalised linear model.

    For each column of ``y`` it minimises the weighted mean loss plus an elastic-net penalty.

    Examples:
        >>> X, counts = [[0], [0], [1], [1]], [1, 3, 5, 7]
        >>> ReuseRegressor("poisson", alpha=0).fit(X, counts).predict([[0], [1]]).round(3)
        array([2., 6.])
    """


@inherits_docs()
@dataclass(repr=False, eq=False)
class ReuseRegressorCV(CrossValidated, _Regressor):
    """``ReuseRegressor``, which chooses ``alpha`` by cross-validation and then fits all rows.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> model = ReuseRegressorCV(alphas=10).fit(*load_diabetes(return_X_y=True))
        >>> model.coef_path_.shape
        (5, 10, 10)
    """
