"""What a fit notes down, so that inference can tell whether it is asked about that fit."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from torch_reuse.estimators._glm import Glm

# The options that the objective depends on, and that inference reads.
_OPTIONS = (
    *("loss", "link", "power", "dispersion", "delta", "class_weight", "formula", "fit_intercept"),
    *("alpha", "l1_ratio", "penalty_factor", "positive", "lower_bounds", "upper_bounds"),
    "standardize",
)
# Leaves room for a copy in float32, or in another order.
_SAME = 1e-6


def options_of(estimator: Any) -> dict[str, Any]:
    return {
        name: copy.deepcopy(vars(estimator)[name]) for name in _OPTIONS if name in vars(estimator)
    }


def changed_options(estimator: Any, fitted: dict[str, Any]) -> list[str]:
    return [name for name, value in fitted.items() if repr(getattr(estimator, name)) != repr(value)]


def checksums(glm: Glm) -> dict[str, tuple[float, float]]:
    """By argument, a sum that ignores the rows' order, and how far rounding could move it."""
    rows = float(len(glm.X))
    sums = {"X": (rows, 0.0), "sample_weight": (rows, 0.0), "offset": (0.0, 0.0)}
    for name, values in ("y", glm.y), ("sample_weight", glm.weight), ("offset", glm.offset):
        if values is not None:
            total, lowest = float(values.sum(dtype=np.float64)), min(0.0, float(values.min()))
            sums[name] = total, _SAME * (total - 2 * lowest * values.size)
    return sums


def changed_data(glm: Glm, fitted: dict[str, tuple[float, float]]) -> list[str]:
    now = checksums(glm)
    changed = [name for name, (total, slack) in fitted.items() if abs(now[name][0] - total) > slack]
    return ["X"] if "X" in changed else changed
