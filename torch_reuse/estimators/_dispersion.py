"""The negative binomial's dispersion of greatest likelihood, for given means."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from torch_reuse.estimators._glm import Glm, blocks, sized_for
from torch_reuse.estimators._warnings import warn

# Below the first, rounding hides the likelihood's slope.
_LEAST, _MOST = 1e-6, 1e6


def without_features(glm: Glm) -> float:
    """That of a model with only an intercept."""
    if glm.y.min() < 0 or not glm.y.any():
        return 1.0  # the fit will say what is wrong
    exposure = np.ones((len(glm.y), 1)) if glm.offset is None else np.exp(glm.offset)
    rate = np.average(glm.y, 0, glm.weight) / np.average(exposure, 0, glm.weight)
    return _likeliest(glm, rate * exposure)


def given(glm: Glm, weights: np.ndarray, bias: Any) -> float:
    with sized_for(glm.X):
        z = np.vstack([products for _, _, products in blocks(glm.X, glm.schema, weights)]) + bias
    return _likeliest(glm, np.exp(z if glm.offset is None else z + glm.offset))


def _likeliest(glm: Glm, mean: np.ndarray) -> float:
    y = glm.y.astype(np.float64)
    weight = np.broadcast_to(1.0 if glm.weight is None else glm.weight.reshape(len(y), -1), y.shape)
    counts, places = np.unique(y.ravel(), return_inverse=True)
    totals = np.bincount(places, weight.ravel())

    def slope(log_dispersion: float) -> float:
        """Of the log-likelihood, in the dispersion's inverse."""
        size = np.exp(-log_dispersion)
        of_means = (mean - y) / (size + mean) - np.log1p(mean / size)
        return totals @ (digamma(counts + size) - digamma(size)) + (weight * of_means).sum()

    low, high = np.log([_LEAST, _MOST])
    if slope(low) >= 0:
        return _LEAST
    return _MOST if slope(high) <= 0 else float(np.exp(brentq(slope, low, high, xtol=1e-9)))


def warn_if_least(dispersion: float) -> None:
    if dispersion == _LEAST:
        warn(
            "The counts vary no more than Poisson counts do, so dispersion_ is at its lower limit "
            f"of {_LEAST:g}. Use loss='poisson'."
        )
