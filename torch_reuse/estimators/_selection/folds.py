"""Fits every penalty on every fold. Folds that can share their passes are further outputs."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset, Subset

from torch_reuse._data.lazy import is_lazy
from torch_reuse._data.matrices.sparse import Sparse
from torch_reuse._fit.sampler import automatic_size
from torch_reuse._path.schedule import Path
from torch_reuse._solver import tuning
from torch_reuse.estimators._glm import Glm, as_array
from torch_reuse.estimators._linear import LinearEstimator
from torch_reuse.framework._result import Result


class Fold(NamedTuple):
    """Ascending indices of rows that have weight."""

    train: np.ndarray
    test: np.ndarray


class Fitted(NamedTuple):
    weights: np.ndarray
    bias: np.ndarray
    failure: Result | None  # if the fit did not converge


def checked_folds(glm: Glm, splits: Iterator[Any]) -> list[Fold]:
    weight = glm.row_weights()

    def counted(rows: Any, fold: int) -> np.ndarray:
        rows = np.sort(np.arange(len(glm.X))[np.asarray(rows)]) if len(rows) else np.arange(0)
        rows = rows if weight is None else rows[weight[rows] > 0]
        if not len(rows):
            raise ValueError(
                f"fold {fold} has no row of positive weight to fit or to score. Use fewer folds, "
                "or shuffle them"
            )
        return rows

    folds = [Fold(*(counted(rows, fold) for rows in split)) for fold, split in enumerate(splits)]
    if not folds:
        raise ValueError("cv gave no folds. If it is a generator, it has been used up")
    return folds


def largest_l1(estimator: LinearEstimator, glm: Glm) -> float:
    model = glm.zero_model(estimator.device)

    def with_l1(l1: float) -> Any:
        return estimator._groups(glm, model, l1, 1.0)

    shared = estimator._new_fit(glm, model, glm.dataset(), with_l1(1.0))
    with shared.working():
        path = Path(shared, estimator.max_passes, fits=1)
        return path.largest_l1(lambda l1: shared.parameters.with_groups(with_l1(l1)))


def _together(estimator: LinearEstimator, glm: Glm, l1_ratio: float, folds: int) -> int:
    """How many folds to fit as the outputs of one model."""
    options, rows = estimator._penalty_options(), len(glm.X)
    smooth = not l1_ratio and options["lower_bounds"] is None and options["upper_bounds"] is None
    # Least squares has one factorisation a fold for all its penalties, which stacking would lose.
    if not (smooth and glm.separates) or (glm.is_least_squares and not glm.weighs_outputs):
        return 1
    # Newton's method and coordinate descent take one output, and beat passes that are shared.
    if glm.outputs == 1 and isinstance(glm.X, Sparse):
        return 1
    most = min(folds, tuning.MOST_PREDICTORS // (rows * glm.outputs))
    dense = getattr(glm.X, "strided", None) is not None
    at_hand = dense and automatic_size(rows, glm.X.shape[1] + 1, math.inf) == rows
    pays = at_hand or is_lazy(glm.X) or most * glm.outputs > tuning.FEW_OUTPUTS
    return math.ceil(folds / math.ceil(folds / most)) if pays and most else 1


def _stacked(glm: Glm, folds: Sequence[Fold]) -> Glm:
    """A fold is a copy of the outputs, with weight 0 on its held-out rows."""
    rows, count = len(glm.X), len(folds)
    weight = np.ones((rows, 1)) if glm.weight is None else glm.weight.reshape(rows, -1)
    times = np.stack([np.bincount(fold.train, minlength=rows) for fold in folds], 1)
    weight = np.broadcast_to(times[:, :, None] * weight[:, None], (rows, count, glm.outputs))
    offset = glm.offset
    offset = offset if offset is None or offset.shape[1] == 1 else np.tile(offset, count)
    parts = {"y": np.tile(glm.y, count), "weight": weight.reshape(rows, -1), "offset": offset}
    return replace(glm, outputs=count * glm.outputs, **parts)  # type: ignore[arg-type]


def fold_paths(
    estimator: LinearEstimator, glm: Glm, folds: list[Fold], alphas: np.ndarray, l1_ratio: float
) -> list[tuple[list[Fold], Generator[list[Fitted], None, None]]]:
    """Groups of folds, each with an iterator that fits them at one more alpha."""
    size = _together(estimator, glm, l1_ratio, len(folds))
    latest: list[Any] = [None]  # the solutions of the group before, which guide the next

    def fits(group: list[Fold]) -> Generator[list[Fitted], None, None]:
        own = glm if len(group) == 1 else _stacked(glm, group)
        data: Dataset = own.dataset()
        if len(group) == 1:
            data = Subset(data, torch.from_numpy(group[0].train))  # type: ignore[arg-type]
        model = own.zero_model(estimator.device)
        penalties = [estimator._groups(own, model, alpha, l1_ratio) for alpha in alphas]
        shared = estimator._new_fit(own, model, data, penalties[0])
        with ExitStack() as stack:
            stack.callback(shared.problem.source.rest, keep=False)
            with shared.working():
                path = Path(
                    shared, estimator.max_passes, len(alphas), latest[0] if size == 1 else None
                )
                ended = path.fits([shared.parameters.with_groups(one) for one in penalties])
            latest[0] = path.starts
            for _ in alphas:
                with shared.working():  # not across a yield, since it sets torch's modes
                    _, point, result = next(ended)
                weights, bias = np.split(as_array(point), [own.outputs * glm.X.shape[1]])
                weights = weights.reshape(len(group), glm.outputs, -1)
                bias = bias.reshape(len(group), -1) if glm.fit_intercept else 0 * weights[:, :, 0]
                failed = {output // glm.outputs for output in result.unconverged_outputs}
                failed = failed or set(range(0 if result.converged else len(group)))
                yield [
                    Fitted(weights[fold], bias[fold], result if fold in failed else None)
                    for fold in range(len(group))
                ]

    groups = [folds[first : first + size] for first in range(0, len(folds), size)]
    return [(group, fits(group)) for group in groups]
