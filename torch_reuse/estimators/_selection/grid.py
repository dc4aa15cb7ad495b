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


# An automatic grid reaches this much further at a time, and at most so often.
_WIDENING, MOST_WIDENINGS = 1e3, 3
_KEPT_BEYOND = 30  # times the chosen penalty, on the side that is not widened
_FLAT = 1e-3  # of the scores' range; a smaller change is not worth following
_MOST_REPEATS = 100  # rows that one weighted row may count as


def is_automatic(alphas: Any, eps: float | None) -> bool:
    return isinstance(alphas, Integral) and eps is None


def choose_alphas(
    alphas: Any,
    eps: float | None,
    lasso_top: Callable[[], float] | None,
    ridge: Callable[[], tuple[float, float]],
) -> np.ndarray:
    """In descending order. ``lasso_top`` gives the alpha that zeroes every coefficient."""
    if eps is not None and check_number("eps", eps, positive=True) > 1:
        raise ValueError(f"eps must be at most 1, such as 1e-3; got {eps!r}")
    if not isinstance(alphas, Integral):
        if not isinstance(alphas, Iterable) or isinstance(alphas, str) or not len(list(alphas)):
            raise ValueError(
                f"alphas must be a list of penalties, or how many to try; got {alphas!r}"
            )
        return np.sort([check_number("each of alphas", alpha) for alpha in alphas])[::-1].copy()
    check_count("alphas", alphas)
    top, share = ridge() if lasso_top is None else (lasso_top() or 1.0, _LASSO_RANGE)
    return top * np.geomspace(1, share if eps is None else eps, int(alphas))


def open_ends(
    scores: np.ndarray, spread: np.ndarray, coefs: np.ndarray, sparse: bool
) -> tuple[bool, bool]:
    """Whether a better penalty may lie beyond the strong end, and beyond the weak one.

    ``scores`` has a row an alpha and a column for each choice. ``spread`` is each column's range,
    and ``coefs`` has the folds' coefficients at each alpha.
    """
    if len(scores) < 2:
        return False, False
    best, slack = np.fmax.reduce(scores), _FLAT * spread
    rising = [
        (scores[end] >= best) & (scores[end] - scores[inner] > slack)
        for end, inner in ((0, 1), (-1, -2))
    ]
    # On columns of unlike units, a lasso's score is level until the next column comes in.
    waiting = sparse and (coefs[:, -1] == 0).all(0).any()
    weak = rising[1] | (waiting & (scores[-1] >= best - slack) & (scores[-1] > scores[0]))
    return bool(rising[0].any() and coefs[:, 0].any()), bool(weak.any())


def widened(alphas: np.ndarray, chosen: np.ndarray, strong: bool, weak: bool) -> np.ndarray:
    """As many alphas, reaching further at the open ends and less far at the others."""
    top = alphas[0] * _WIDENING if strong else min(alphas[0], chosen.max() * _KEPT_BEYOND)
    bottom = alphas[-1] / _WIDENING if weak else max(alphas[-1], chosen.min() / _KEPT_BEYOND)
    return np.geomspace(top, bottom, len(alphas))


def ridge_range(glm: Glm, factors: np.ndarray | None, standardize: bool) -> tuple[float, float]:
    """No L2 penalty zeroes a weight, so the grid spans those that compete with the data.

    Gives its top, and its bottom as a share of that.
    """
    weight = glm.row_weights()
    weight = np.ones(len(glm.X)) if weight is None else weight
    variances = _variances(glm, weight / weight.sum())
    variances = np.sign(variances) if standardize else variances
    if factors is not None:
        variances = variances / np.where(factors > 0, factors, np.inf)
    variances = variances[variances > 0] if (variances > 0).any() else np.ones(1)
    # Counted in units of the lightest row, which holds for repeated rows and for any scale.
    rows = min(weight.sum() / weight[weight > 0].min(), _MOST_REPEATS * len(weight))
    top = _RIDGE_TOP * variances.sum()
    share = _RIDGE_BOTTOM * np.median(variances) / max(rows, len(variances)) / top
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
