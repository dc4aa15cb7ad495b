"""``ReuseRegressor``."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from sklearn.base import RegressorMixin
from torch import nn

from torch_reuse import losses
from torch_reuse._checks import check_number
from torch_reuse.estimators._inputs import as_features, as_targets, as_weights
from torch_reuse.estimators._linear import LinearEstimator

_LOG_LINK = ("poisson", "gamma", "tweedie", "negative_binomial")


class ReuseRegressor(RegressorMixin, LinearEstimator):
    """A generalised linear model with an elastic-net penalty.

    For each column of ``y`` it minimises the weighted mean loss plus
    ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|^2)``. The intercept is not penalised.

    Args:
        loss: ``"squared_error"`` (halved, as in ``ElasticNet``) or ``"huber"``; or, with a log
            link, ``"poisson"``, ``"gamma"``, ``"tweedie"`` or ``"negative_binomial"``.
        power: of the Tweedie variance.
        dispersion: of the negative binomial.
        delta: the error at which the Huber loss turns linear.
        device: where to compute. By default, where ``X`` is.
        tol: as in :class:`ReuseCatalyst`. By default 1e-6, and tiny data is then solved further,
            towards rounding error.
        cache_size: as in :class:`ReuseCatalyst`.
        max_passes: the most sweeps of the data.
        random_state: seeds the draw of the cache.

    Attributes:
        coef_: of shape (features,), or (outputs, features) for a two-dimensional ``y``.
        intercept_: a float, or one an output.
        n_iter_: the passes made.
        status_: the name of the :class:`Status` that the fit ended with.
    """

    def __init__(
        self,
        loss: str = "squared_error",
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        power: float = 1.5,
        dispersion: float = 1.0,
        delta: float = 1.0,
        device: str | torch.device | None = None,
        tol: float | None = None,
        max_passes: int = 1000,
        cache_size: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.loss, self.alpha, self.l1_ratio = loss, alpha, l1_ratio
        self.power, self.dispersion, self.delta = power, dispersion, delta
        self.fit_intercept, self.device, self.tol = fit_intercept, device, tol
        self.max_passes, self.cache_size, self.random_state = max_passes, cache_size, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss in _LOG_LINK
        return tags

    def _criterion(self) -> nn.Module:
        match self.loss:
            case "huber":
                return losses.HuberLoss(delta=check_number("delta", self.delta, positive=True))
            case "poisson":
                return nn.PoissonNLLLoss()
            case "gamma":
                return losses.GammaLoss()
            case "tweedie":
                return losses.TweedieLoss(check_number("power", self.power))
            case "negative_binomial":
                return losses.NegativeBinomialLoss(check_number("dispersion", self.dispersion))
        return nn.MSELoss()

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> ReuseRegressor:
        """``offset`` is added to the linear predictor: for an exposure, pass its logarithm."""
        with self._fitting(("squared_error", "huber", *_LOG_LINK)):
            criterion, X = self._criterion(), as_features(self, X, reset=True)
            y = as_targets(self, y, len(X), [np.float64, np.float32])
            weight, outputs = as_weights(sample_weight, len(X)), y[0].size
            scale = (2 if self.loss == "squared_error" else 1) / outputs
            self._solve(X, y, weight, offset, criterion, outputs, scale)
            if y.ndim == 1:
                self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])
        return self

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The expected target."""
        z = self._predictor(X, offset)
        z = z[:, 0] if self.coef_.ndim == 1 else z
        return np.exp(z) if self.loss in _LOG_LINK else z
