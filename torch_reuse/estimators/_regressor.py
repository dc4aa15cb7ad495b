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
        """The expected target."""
        z = self._predictor(X, offset)
        z = z[:, 0] if self.coef_.ndim == 1 else z
        return self._family().link.mean(z)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None) -> float:
        """R². Warns if the fit had an offset and none is given here."""
        return self._score(r2_score, X, y, sample_weight, offset)


@dataclass(repr=False, eq=False)
class ReuseRegressor(SinglePenalty, _Regressor):
    """A generalised linear model with an elastic-net penalty.

    For each column of ``y`` it minimises the weighted mean loss plus
    ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|^2)``. The intercept is not penalised.
    ``X`` is an array, a tensor, a sparse matrix or a data frame, which may hold categories.

    Args:
        loss: ``"squared_error"`` (halved, as in ``ElasticNet``) or ``"huber"``;
            ``"binomial"``, for proportions with their trials as ``sample_weight``; or, with a log
            link, ``"poisson"``, ``"gamma"``, ``"tweedie"`` or ``"negative_binomial"``.
        link: by default the loss's usual one. ``"binomial"`` takes ``"logit"``, ``"probit"`` or
            ``"cloglog"``. ``"squared_error"`` takes ``"log"``, which is never certified.
        formula: such as ``"claims ~ bs(age, df=4) + region * fuel + offset(log(years))"``. ``X`` is
            then a data frame, and ``y`` may be left out. It is run as Python code.
        power: of the Tweedie variance.
        dispersion: of the negative binomial, or ``"auto"`` to fit it by maximum likelihood.
        delta: the error at which the Huber loss turns linear.
        penalty_factor: multiplies each column's penalty. This and the next three take one value,
            one a column, one a feature, or a dictionary by the name of a column or a feature.
        positive: keeps coefficients at or above 0. Also takes a list of names.
        lower_bounds, upper_bounds: on the coefficients.
        groups: makes the L1 penalty a group lasso. Lists of columns, one label a column, or
            ``"columns"``. A column that is in no list is a group of its own.
        drop_first: give the first level of each categorical column no coefficient.
        reference_levels: a dictionary of the level that each named column has first. It implies
            ``drop_first``.
        device: where to compute. By default, where ``X`` is.
        tol: as in :class:`ReuseCatalyst`. By default 1e-6; tiny data and fits without a penalty
            are then solved further, towards rounding error.
        certify, cache_size, resident_bytes: as in :class:`ReuseCatalyst`.
        max_passes: the most sweeps of the data.
        random_state: seeds the draw of the cache.

    Attributes:
        coef_: of shape (features,), or (outputs, features) for a two-dimensional ``y``.
        intercept_: a float, or one an output.
        feature_names_: the name of each coefficient.
        categories_: the levels of each categorical column, with None for a missing value.
        dispersion_: with ``dispersion="auto"``, the one that was found.
        n_iter_: the passes made.
        status_: the name of the :class:`Status` that the fit ended with.
        certified_: whether a rigorous bound, and not an estimate, showed the gap to be within tol.
    """


@dataclass(repr=False, eq=False)
class ReuseRegressorCV(CrossValidated, _Regressor):
    """:class:`ReuseRegressor`, which chooses ``alpha`` by cross-validation and then fits all rows.

    Args:
        alphas: those to try, or how many. With an L1 penalty the grid runs down from the one that
            zeroes every coefficient; without, it follows the scale of the features.
        eps: the grid's smallest alpha over its largest. By default 1e-3 with an L1 penalty.
        cv: the folds, as in ``sklearn.model_selection.check_cv``.
        scoring: a scorer of scikit-learn, or its name. By default, minus the mean loss. Scores
            take in the weights and the offsets.

    Attributes:
        alpha_: the alpha with the highest mean score.
        alphas_: those that were tried, in descending order.
        scores_: of shape (folds, alphas).
        coef_path_: each fold's ``coef_`` at each alpha, of shape (folds, alphas, ...).
    """
