"""Deviances and log-likelihoods, by the conventions of statsmodels' ``GLM``."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import special
from scipy.optimize import minimize

from torch_reuse.estimators._glm import Glm

# Stands for an infinite predictor. Unlike infinity, it gives 0 when multiplied by 0.
_FAR = 1e30


class Likelihood:
    """Of the rows that have weight. Several outputs are taken as independent.

    Args:
        counts: how many observations each row stands for. The rest of its weight is precision.
    """

    def __init__(self, glm: Glm, z: np.ndarray, counts: np.ndarray) -> None:
        rows = np.flatnonzero(counts)
        self._glm, self._z, self._counts = glm, z[rows], counts[rows, None]
        self._y = glm.y[rows] if glm.softmax else glm.y[rows].astype(np.float64)
        self._weight = np.ones(len(rows)) if glm.weight is None else glm.weight[rows]
        self._offset = np.zeros((len(rows), 1)) if glm.offset is None else glm.offset[rows]
        self._least = np.zeros(len(rows))
        if glm.family.distribution not in ("normal", "multinomial"):
            with np.errstate(divide="ignore"):
                self._least = self._losses(glm.family.link.predictor(self._y).clip(-_FAR, _FAR))
        self.deviance = self._deviance(self._z)

    def _losses(self, z: np.ndarray) -> np.ndarray:
        return self._glm.losses(torch.from_numpy(z), self._y).numpy()

    def _deviance(self, z: np.ndarray) -> float:
        return 2 * float(self._weight @ (self._losses(z) - self._least))

    def null_deviance(self) -> float:
        """That of the best model with only an intercept and the offset."""
        glm, weight = self._glm, self._weight
        with np.errstate(divide="ignore", invalid="ignore"):
            if glm.softmax:
                start = np.log(np.bincount(self._y, weight, glm.outputs))
            else:
                start = glm.family.link.predictor(np.average(self._y, 0, weight))
        start = np.nan_to_num(start, nan=-_FAR).clip(-_FAR, _FAR)
        start = start - np.average(self._offset, 0, weight)
        first = self._deviance(self._offset + start)
        if glm.offset is None or first == 0:
            return first

        def relative(bias: np.ndarray) -> tuple[float, np.ndarray]:
            slopes = glm.derivatives(self._offset + bias, self._y, expected=False)[0].numpy()
            return self._deviance(self._offset + bias) / first, 2 * weight @ slopes / first

        return first * minimize(relative, start, jac=True, options={"gtol": 1e-7}).fun

    def log_likelihood(self, dispersion: np.ndarray) -> float:
        family, y, weight = self._glm.family, self._y, self._weight[:, None]
        if family.distribution == "multinomial":
            return -self.deviance / 2
        precision, mean = weight / self._counts, family.link.mean(self._z)
        if family.distribution == "normal" and not family.log_link:
            dispersion = (weight * (y - mean) ** 2).sum(0) / self._counts.sum()
        if family.has_dispersion:
            power = {"normal": 0, "gamma": 2}.get(str(family.distribution))
            power = family.criterion.power if power is None else power  # type: ignore[assignment]
            with np.errstate(all="ignore"):
                densities = _tweedie(y, mean, dispersion / precision, power)
            return float((self._counts * densities).sum())
        # What the loss leaves out of the negated log-likelihood.
        if family.distribution == "binomial":
            ways = -np.log1p(precision) - special.betaln(precision * y + 1, precision * (1 - y) + 1)
            constants = self._counts * ways
        elif family.distribution == "poisson":
            constants = -weight * special.gammaln(y + 1)
        else:
            size: Any = 1 / family.criterion.dispersion  # type: ignore[operator]
            ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
            constants = weight * (ways - y * np.log(size))
        return float(constants.sum() - self._weight @ self._losses(self._z))


def _tweedie(y: np.ndarray, mean: np.ndarray, dispersion: np.ndarray, power: Any) -> np.ndarray:
    """The log-density where the variance is ``dispersion * mean ** power``; NaN if unknown."""
    if power == 0:
        return -((y - mean) ** 2 / dispersion + np.log(2 * np.pi * dispersion)) / 2
    if power == 2:
        shape, ratio = 1 / dispersion, y / mean
        return shape * (np.log(shape * ratio) - ratio) - special.gammaln(shape) - np.log(y)
    if power == 3:
        misfit = (y - mean) ** 2 / (y * mean**2 * dispersion)
        return -(misfit + np.log(2 * np.pi * dispersion * y**3)) / 2
    if not 1 < power < 2:
        return np.full(y.shape, np.nan)
    # A Poisson number of gamma variables, each of this shape.
    shape = (2 - power) / (power - 1)
    exponent = y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
    argument = (y / ((power - 1) * dispersion)) ** shape / ((2 - power) * dispersion)
    series = special.log_wright_bessel(shape, 0, argument) - np.log(y)
    return exponent / dispersion + np.where(y > 0, series, 0)
