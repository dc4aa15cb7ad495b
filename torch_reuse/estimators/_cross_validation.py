"""Chooses the penalty on held-out rows. Each fold is one regularisation path over the same data."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing
from torch.utils.data import Subset
from typing_extensions import Self

from torch_reuse._data.lazy import is_lazy
from torch_reuse._fit.parameters import Parameters
from torch_reuse._path.schedule import Path
from torch_reuse.estimators import _warnings
from torch_reuse.estimators._glm import Glm, blocks, sized_for
from torch_reuse.estimators._grid import choose_alphas
from torch_reuse.estimators._inputs import as_numpy, as_weights
from torch_reuse.estimators._linear import LinearEstimator, coefficients_at
from torch_reuse.framework._result import Result

# One reading of a fold's held-out rows serves as many penalties as have this many predictors.
_PREDICTOR_VALUES = 1 << 22


@dataclass(kw_only=True, repr=False, eq=False)
class CrossValidated(LinearEstimator):
    alphas: Any = 20
    eps: float | None = None
    cv: Any = None
    scoring: Any = None

    @property
    def _fitted_alpha(self) -> float:
        return self.alpha_

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
    ) -> Self:
        """``offset`` is added to the linear predictor. ``groups`` labels the rows for ``cv``."""
        if isinstance(self.alphas, Iterator):  # or a second fit would find it used up
            self.alphas = list(self.alphas)
        with self._fitting():
            X, y, sample_weight, offset, groups = self._resolve(
                X, reset=True, y=y, sample_weight=sample_weight, offset=offset, groups=groups
            )
            glm = self._read(X, y, sample_weight, offset, reset=True)
            y, groups = np.asarray(as_numpy(self._response(X, y), "y")), as_numpy(groups, "groups")
            X = glm.X if is_lazy(glm.X) else X
            scorer = _Scorer(self, glm, X, y, as_weights(sample_weight, len(y)))
            folds = check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, groups)
            with sized_for(glm.X):
                self.alphas_ = choose_alphas(
                    self.alphas, self.eps, self.l1_ratio, glm, lambda: self._largest_l1(glm)
                )
                self._cross_validate(glm, folds, scorer)
                self._solve(glm, self.alpha_)
        return self

    def _largest_l1(self, glm: Glm) -> float:
        model = glm.zero_model(self.device)
        shared = self._new_fit(glm, model, glm.dataset(), 0.0)
        with shared.working():
            path = Path(shared, self.max_passes, fits=1)
            return path.largest_l1(lambda l1: Parameters(model, self._groups(glm, model, 0, l1)))

    def _cross_validate(self, glm: Glm, folds: Iterator[Any], scorer: _Scorer) -> None:
        scores, paths = [], []
        results: list[tuple[float, Result]] = []
        for fold, split in enumerate(folds):
            train, test = (_counted(glm, rows, fold) for rows in split)
            fits, ended = self._path(glm, train)
            scored = list(scorer.fits(fits, test))
            scores.append([score for score, _ in scored])
            paths.append([coef for _, coef in scored])
            results += zip(self.alphas_, ended, strict=True)
        if not scores:
            raise ValueError("cv gave no folds. If it is a generator, it has been used up")
        self.scores_, self.coef_path_ = np.array(scores), np.array(paths)
        means = self.scores_.mean(0)
        if not (means > -np.inf).any():
            raise ValueError(
                "every alpha has a mean score of NaN or minus infinity. Check scoring, and that "
                "each fold has the rows and the classes that it needs"
            )
        self.alpha_ = float(self.alphas_[np.nanargmax(means)])
        if failed := [(alpha, result) for alpha, result in results if not result.converged]:
            count = f"{len(failed)} of the folds' {len(results)} fits did not converge"
            _warnings.report(failed[0][1], f"{count}, first that at {failed[0][0]:g}. ")

    def _path(self, glm: Glm, rows: np.ndarray) -> tuple[list[Any], tuple[Result, ...]]:
        """The weights and the bias at each alpha, and how each fit ended."""
        model, ratio = glm.zero_model(self.device), self.l1_ratio
        data = Subset(glm.dataset(), torch.from_numpy(rows))  # type: ignore[arg-type]
        shared = self._new_fit(glm, model, data, 0.0)
        penalties = [
            Parameters(model, self._groups(glm, model, alpha * (1 - ratio), alpha * ratio))
            for alpha in self.alphas_
        ]
        with shared.working():
            path = Path(shared, self.max_passes, len(penalties))
            points, results = path.solve(penalties, range(len(penalties)), lambda: None)
        return [coefficients_at(point, glm) for point in points], results


def _counted(glm: Glm, rows: Any, fold: int) -> np.ndarray:
    """The ascending indices of those rows that have weight."""
    rows = np.sort(np.arange(len(glm.X))[np.asarray(rows)]) if len(rows) else np.arange(0)
    rows = rows if glm.weight is None else rows[glm.weight[rows] > 0]
    if not len(rows):
        raise ValueError(
            f"fold {fold} has no row of positive weight to fit or to score. Use fewer folds, or "
            "shuffle them"
        )
    return rows


def _take(X: Any, rows: np.ndarray) -> Any:
    if isinstance(X, torch.Tensor):
        return X.index_select(0, torch.from_numpy(rows).to(X.device))
    return X[torch.from_numpy(rows)] if is_lazy(X) else _safe_indexing(X, rows)


class _Scorer:
    """Scores fits on held-out rows, with their weights and offsets."""

    def __init__(
        self, estimator: CrossValidated, glm: Glm, X: Any, y: np.ndarray, weight: np.ndarray | None
    ) -> None:
        scoring = estimator.scoring
        if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
            raise ValueError(f"scoring must be one scorer, its name or None; got {scoring!r}")
        self._estimator, self._glm, self._y, self._weight = estimator, glm, y, weight
        self._scorer = None if scoring is None else check_scoring(estimator, scoring)
        # scikit-learn's own scorers only hand X to the estimator, so they need no copy of it.
        theirs = type(self._scorer).__module__.startswith("sklearn.")
        self._X = None if theirs else X

    def fits(self, fits: list[Any], rows: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Each fit's score and ``coef_``."""
        X = rows if self._scorer is None or self._X is None else _take(self._X, rows)
        for (weights, bias), z in zip(fits, self._predictors(fits, rows), strict=True):
            fitted = copy.copy(self._estimator)
            fitted._keep(weights, bias)
            fitted._held_out = X, z
            yield self._score(fitted, X, z, rows), fitted.coef_

    def _predictors(self, fits: list[Any], rows: np.ndarray) -> Iterator[np.ndarray]:
        glm = self._glm
        offset = 0 if glm.offset is None else glm.offset[rows]
        size = max(1, _PREDICTOR_VALUES // (len(rows) * glm.outputs))
        for start in range(0, len(fits), size):
            weights, biases = zip(*fits[start : start + size], strict=True)
            z = np.vstack([z for _, _, z in blocks(glm.X, glm.schema, np.vstack(weights), rows)])
            for products, bias in zip(np.hsplit(z, len(biases)), biases, strict=True):
                yield products + bias + offset

    def _score(self, fitted: CrossValidated, X: Any, z: np.ndarray, rows: np.ndarray) -> float:
        glm = self._glm
        if self._scorer is None:
            losses = glm.losses(torch.from_numpy(z), glm.y[rows]).numpy()
            return -np.average(losses, weights=None if glm.weight is None else glm.weight[rows])
        weights = {} if self._weight is None else {"sample_weight": self._weight[rows]}
        with config_context(enable_metadata_routing=False):  # or the scorer would have to ask
            return float(self._scorer(fitted, X, self._y[rows], **weights))
