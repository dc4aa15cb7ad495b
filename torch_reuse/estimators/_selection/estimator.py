"""What the CV estimators share: the search over penalties, and the fit of all rows at the best."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from typing_extensions import Self

from torch_reuse._checks import check_count
from torch_reuse._data.lazy import is_lazy
from torch_reuse._docstrings import inherits_docs
from torch_reuse._fit.resident import for_all_folds
from torch_reuse._monitor import path_bar
from torch_reuse._path.patience import has_run_out
from torch_reuse.estimators import _warnings
from torch_reuse.estimators._glm import Glm, sized_for
from torch_reuse.estimators._inputs import as_numpy, as_weights
from torch_reuse.estimators._linear import LinearEstimator, SinglePenalty
from torch_reuse.estimators._selection import grid
from torch_reuse.estimators._selection.folds import (
    Fitted,
    Fold,
    checked_folds,
    fold_paths,
    largest_l1,
)
from torch_reuse.estimators._selection.scoring import Scorer


class _Search(NamedTuple):
    """One grid's fits, by fold and alpha. Alphas that were not reached have NaN.

    ``scores`` has a last axis with one entry for each choice that is to be made.
    """

    alphas: np.ndarray
    scores: np.ndarray
    weights: np.ndarray
    biases: np.ndarray
    failed: list[tuple[float, Any]]

    @property
    def means(self) -> np.ndarray:
        """Over the folds that could score anything."""
        counted = ~np.isnan(self.scores).all(1, keepdims=True)
        with np.errstate(invalid="ignore"):
            return np.where(counted, self.scores, 0).sum(0) / counted.sum(0)


def _best(means: np.ndarray) -> np.ndarray:
    """For each choice, its row. One that nothing could score gets the first."""
    if not (means > -np.inf).any():
        raise ValueError(
            "every alpha has a mean score of NaN or minus infinity. Check scoring, and that each "
            "fold has the rows and the classes that it needs"
        )
    return np.where(np.isnan(means), -np.inf, means).argmax(0)


@dataclass(kw_only=True, repr=False, eq=False)
class CrossValidated(LinearEstimator):
    """An estimator that chooses its penalty.

    Args:
        alphas: the values of ``alpha`` to try, or how many, evenly spaced in their logarithm. With
            an L1 penalty the grid starts at the alpha that zeroes every penalised coefficient.
            Without, it runs from 10 times the sum of the features' variances to a tenth of their
            median over the number of rows, and follows the weights, ``penalty_factor`` and a log
            link's curvature. While the best alpha is at an end, the grid reaches a thousandfold
            further, up to three times and with the same count. A list, or a grid with a given
            ``eps``, stays as it is and warns.
        eps: the grid's smallest alpha over its largest. By default 1e-3 with an L1 penalty.
        l1_ratio: the L1 penalty's share, from 0 (ridge) to 1 (lasso), or a list to choose from. A
            list gives ``alphas_``, ``alphas_fitted_``, ``scores_`` and ``coef_path_`` a first axis.
        cv: the folds, as in ``sklearn.model_selection.check_cv``. By default 5, stratified for a
            classifier.
        scoring: a scorer of scikit-learn or its name, where higher is better. By default minus the
            mean loss. Scores take in the held-out rows' weights and offsets, and the default one
            ``class_weight`` too. Rows of a class that the fold's fit never saw are left out.
        alpha_per_target: choose a penalty for each column of ``y``. ``alpha_`` and ``l1_ratio_``
            then have one entry a column, and ``scores_`` a last axis.
        patience: stop once the mean score has not improved for this many alphas. The count begins
            when the score has moved 1% from its first value. None fits them all.

    Attributes:
        alpha_: the alpha with the highest mean score.
        l1_ratio_: the ratio that goes with it.
        alphas_: the grid, in descending order.
        alphas_fitted_: for each, whether it was fitted before ``patience`` ran out.
        scores_: of shape (folds, alphas), with NaN for those not fitted.
        coef_path_: each fold's ``coef_`` at each alpha, of shape (folds, alphas, ...).
    """

    alphas: Any = 20
    eps: float | None = None
    cv: Any = None
    scoring: Any = None
    alpha_per_target: bool = False
    patience: int | None = None

    @property
    def _fitted_alpha(self) -> Any:
        return self.alpha_

    @property
    def _fitted_l1_ratio(self) -> Any:
        return vars(self).get("l1_ratio_", self.l1_ratio)

    @property
    def _l1_ratios(self) -> list[float]:
        ratios: Any = self.l1_ratio
        if np.ndim(ratios) and not len(ratios):
            raise ValueError("l1_ratio is empty; give one number or several")
        return list(ratios) if np.ndim(ratios) else [ratios]

    @inherits_docs(SinglePenalty.fit)
    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
    ) -> Self:
        """Fit a path on each fold, and then all the rows at the best penalty.

        If ``X`` is a table, each other argument may be the name of one of its columns.

        Args:
            groups: labels the rows for a splitter such as ``GroupKFold``.
        """
        if isinstance(self.alphas, Iterator):  # or a second fit would find it used up
            self.alphas = list(self.alphas)
        with self._fitting():
            if self.patience is not None:
                check_count("patience", self.patience)
            X, y, sample_weight, offset, groups = self._resolve(
                X, reset=True, y=y, sample_weight=sample_weight, offset=offset, groups=groups
            )
            glm = self._read(X, y, sample_weight, offset, reset=True)
            if self.alpha_per_target and glm.y.ndim < 2:
                raise ValueError(
                    "alpha_per_target needs a y with one column a target, but these classes share "
                    "one. Pass a 0/1 matrix with a column for each class, or leave it out"
                )
            y, groups = np.asarray(as_numpy(self._response(X, y), "y")), as_numpy(groups, "groups")
            X = glm.X if is_lazy(glm.X) else X
            scorer = Scorer(self, glm, X, y, as_weights(sample_weight, len(y), glm.outputs))
            splits = check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, groups)
            folds = checked_folds(glm, splits)
            with sized_for(glm.X):
                device = glm.zero_model(self.device).weight.device
                glm = replace(glm, X=for_all_folds(glm.X, device, self.resident_bytes))
                searches = [self._search(glm, folds, scorer, ratio) for ratio in self._l1_ratios]
                start = self._choose(glm, searches)
                self._solve(glm, self.alpha_, start)
        return self

    def _search(self, glm: Glm, folds: list[Fold], scorer: Scorer, l1_ratio: float) -> _Search:
        """An automatic grid is widened while the best alpha may lie beyond it."""
        factors = self._penalty_options()["penalty_factor"]
        alphas = grid.choose_alphas(
            self.alphas,
            self.eps,
            (lambda: largest_l1(self, glm) / l1_ratio) if l1_ratio else None,
            partial(grid.ridge_range, glm, factors, bool(self.standardize)),
        )
        searches: list[_Search] = []
        spread = 0.0
        for _ in range(1 + grid.MOST_WIDENINGS * grid.is_automatic(self.alphas, self.eps)):
            with path_bar(type(self).__name__, len(folds) * len(alphas)) as count:
                search = self._fit_folds(glm, folds, scorer, alphas, l1_ratio, count)
            means = np.where(np.isfinite(search.means), search.means, np.nan)
            chosen = alphas[_best(search.means)]
            spread = np.fmax(spread, np.fmax.reduce(means) - np.fmin.reduce(means))
            strong, weak = grid.open_ends(means, spread, search.weights, sparse=l1_ratio > 0)
            # An earlier grid that reached further has shown what lies beyond.
            strong = strong and all(alphas[0] >= one.alphas[0] for one in searches)
            weak = weak and all(alphas[-1] <= one.alphas[-1] for one in searches) and alphas[-1] > 0
            searches.append(search)
            if not (strong or weak):
                break
            alphas = grid.widened(alphas, chosen, strong, weak)
        else:
            end, other = ("smallest", "smaller") if weak else ("largest", "larger")
            _warnings.warn(
                f"The best alpha is at the end of the grid, whose {end} is "
                f"{search.alphas[-1 if weak else 0]:g}, so a {other} one may score better. Give "
                f"alphas as a list that has {other} ones."
            )
        return max(reversed(searches), key=lambda one: np.nansum(np.fmax.reduce(one.means)))

    def _fit_folds(
        self,
        glm: Glm,
        folds: list[Fold],
        scorer: Scorer,
        alphas: np.ndarray,
        l1_ratio: float,
        count: Callable[[], object],
    ) -> _Search:
        shape, choices = (len(folds), len(alphas)), glm.outputs if self.alpha_per_target else 1
        tails = (choices,), (glm.outputs, glm.X.shape[1]), (glm.outputs,)
        scores, weights, biases = (np.full(shape + tail, np.nan) for tail in tails)
        search = _Search(alphas, scores, weights, biases, [])

        def advance(
            first: int, group: list[Fold], fits: Iterator[list[Fitted]], span: range
        ) -> None:
            found = []
            for place in span:
                found.append(next(fits))
                for fitted in found[-1]:
                    if fitted.failure:
                        search.failed.append((alphas[place], fitted.failure))
                    count()
            for index, (fold, own) in enumerate(
                zip(group, zip(*found, strict=True), strict=True), first
            ):
                search.scores[index, span] = [*scorer.scores(own, fold)]
                search.weights[index, span], search.biases[index, span], _ = zip(*own, strict=True)

        # Patience needs all the folds' scores at each alpha. Otherwise one fold is held at a time.
        step = len(alphas) if self.patience is None else 1
        with ExitStack() as stack:
            paths = fold_paths(self, glm, folds, alphas, l1_ratio)
            for end in range(step, len(alphas) + 1, step):
                first = 0
                for group, fits in paths:
                    stack.callback(fits.close)
                    advance(first, group, fits, range(end - step, end))
                    first += len(group)
                    if end == len(alphas):
                        fits.close()
                if has_run_out(-search.means[:end], self.patience):
                    break
        return search

    def _choose(self, glm: Glm, searches: list[_Search]) -> torch.Tensor:
        """Sets what the search found, and gives the folds' mean fit there as a start."""
        count, listed = len(searches[0].alphas), np.ndim(self.l1_ratio) > 0
        ratios, places = np.divmod(_best(np.vstack([one.means for one in searches])), count)
        alphas = np.array([searches[i].alphas[j] for i, j in zip(ratios, places, strict=True)])
        per_target = self.alpha_per_target and glm.outputs > 1

        def shaped(values: np.ndarray) -> Any:
            return values if per_target else float(values[0])

        def gathered(part: Callable[[_Search], np.ndarray]) -> np.ndarray:
            return np.array([*map(part, searches)]) if listed else part(searches[0])

        self.alpha_, self.l1_ratio_ = shaped(alphas), shaped(np.array(self._l1_ratios)[ratios])
        self.alphas_ = gathered(lambda one: one.alphas)
        self.alphas_fitted_ = gathered(lambda one: ~np.isnan(one.biases[0, :, 0]))
        self.scores_ = gathered(lambda one: one.scores if per_target else one.scores[..., 0])
        flat = getattr(self, "_one_target", False)
        self.coef_path_ = gathered(lambda one: one.weights[:, :, 0] if flat else one.weights)
        if failed := [pair for one in searches for pair in one.failed]:
            total = sum(one.scores[..., 0].size for one in searches)
            preface = f"{len(failed)} of the folds' {total} fits did not converge"
            _warnings.report(failed[0][1], f"{preface}, first that at {failed[0][0]:g}. ")

        chosen = zip(
            *(np.broadcast_to(part, glm.outputs) for part in (ratios, places)), strict=True
        )
        fits = [
            (searches[i].weights[:, j, output], searches[i].biases[:, j, output])
            for output, (i, j) in enumerate(chosen)
        ]
        weights, biases = (np.mean(part, 1) for part in zip(*fits, strict=True))
        return torch.from_numpy(np.r_[weights.ravel(), biases[: glm.outputs * glm.fit_intercept]])
