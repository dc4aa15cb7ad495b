"""The penalties that cross-validation tries."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import numpy as np
import torch

from torch_reuse._checks import check_count, check_number
from torch_reuse.estimators._glm import Glm, as_array, blocks

_LASSO_RANGE = 1e-3
# A ridge grid runs from this many times all the columns' curvature, which shrinks every direction
# to a tenth, down to this share of what one row gives a typical column.
_RIDGE_TOP, _RIDGE_BOTTOM = 10, 0.1


def choose_alphas(
    alphas: Any, eps: float | None, l1_ratio: float, glm: Glm, largest_l1: Callable[[], float]
) -> np.ndarray:
    """In descending order."""
    if eps is not None and check_number("eps", eps, positive=True) > 1:
        raise ValueError(f"eps must be at most 1, such as 1e-3; got {eps!r}")
    if not isinstance(alphas, Integral):
        if not isinstance(alphas, Iterable) or isinstance(alphas, str) or not len(list(alphas)):
            raise ValueError(
                f"alphas must be a list of penalties, or how many to try; got {alphas!r}"
            )
        return np.sort([check_number("each of alphas", alpha) for alpha in alphas])[::-1].copy()
    check_count("alphas", alphas)
    if l1_ratio > 0:
        top = largest_l1() / l1_ratio
        top, share = top if top > 0 else 1.0, _LASSO_RANGE
    else:
        top, share = _ridge_range(glm)
    return top * np.geomspace(1, share if eps is None else eps, int(alphas))


def _ridge_range(glm: Glm) -> tuple[float, float]:
    """No L2 penalty zeroes a weight, so the grid spans those that compete with the data."""
    weight = np.ones(len(glm.X)) if glm.weight is None else glm.weight
    variances = _variances(glm, weight / weight.sum())
    variances = variances[variances > 0] if (variances > 0).any() else np.ones(1)
    top = _RIDGE_TOP * variances.sum()
    share = _RIDGE_BOTTOM * np.median(variances) / max(weight.sum(), len(variances)) / top
    if glm.family.log_link and (mean := np.average(glm.y.mean(1), weights=weight)) > 0:
        y = np.full((1, 1), mean)
        top *= float(glm.derivatives(np.log(y), y, expected=False)[1])
    return top, share


def _variances(glm: Glm, shares: np.ndarray) -> np.ndarray:
    means, squares = np.zeros((2, glm.X.shape[1]))
    shift = None
    for index, (rows, x, _) in enumerate(
        blocks(glm.X, glm.schema, means[None], glm.counted_rows())
    ):
        shift = shift if index else x.typical_shift()
        x = x.shifted(shift, x.arithmetic(True))
        r = torch.from_numpy(shares[rows, None]).to(x.device, x.arithmetic(True))
        means += as_array(x.rmatmul(r))[0]
        squares += as_array(x.rmatmul(r, squared=True))[0]
    variances = squares - means**2
    return np.where(variances > 1e-12 * squares, variances, 0)  # the rest is rounding
