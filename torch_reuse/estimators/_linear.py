"""What all the estimators share: the options, the fit, the linear predictor and the pickle."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import check_is_fitted, check_random_state
from torch import Tensor, nn
from torch.utils.data import Dataset
from typing_extensions import Self

from torch_reuse._checks import check_count, check_number, check_strength
from torch_reuse._data.lazy import LazyArray
from torch_reuse._data.numeric import column_names
from torch_reuse._data.readers.tables import as_table
from torch_reuse._fit.assemble import assemble
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.parameters import Groups, assign
from torch_reuse._fit.settings import Settings
from torch_reuse.estimators import _inputs, _tables, _warnings
from torch_reuse.estimators._family import Family
from torch_reuse.estimators._formula import Design
from torch_reuse.estimators._glm import Glm, as_array, blocks, sized_for
from torch_reuse.estimators._per_column import PerColumn
from torch_reuse.estimators._reference import reference_first
from torch_reuse.estimators._roles import resolve
from torch_reuse.estimators._schema import Schema

_FORMAT_VERSION = 3
_DEFAULT_TOL, _POLISHED_TOL = 1e-6, 1e-22
_TINY_VALUES = 1 << 13
_POLISHING_PASSES = 50


@dataclass(kw_only=True, repr=False, eq=False)
class _Options:
    """scikit-learn reads the options from the signature that ``dataclass`` writes.

    Args:
        l1_ratio: the L1 penalty's share, from 0 (ridge) to 1 (lasso).
        formula: such as ``"claims ~ bs(age, df=4) + region * fuel + offset(log(years))"``, in
            formulaic's grammar. ``X`` is then a table, and ``y`` may be left out. It is run as
            Python code, also after unpickling, so take none from a source that you do not trust.
        penalty_factor: multiplies each column's penalty; 0 leaves it free. This and the next three
            take one value, one a column, one a feature, or a dictionary. Its keys are a column's
            name or position, which sets all its levels, or a feature's name, which overrides that.
            Each term of a formula counts as a column.
        positive: keeps coefficients at or above 0. Also takes a list of names.
        lower_bounds: on the coefficients.
        upper_bounds: on the coefficients.
        groups: makes the L1 penalty a group lasso, so it warns if ``l1_ratio`` is 0. Lists of
            columns, or one label a column. A column in no list is a group of its own, so
            ``"columns"`` keeps or drops each categorical column whole. It cannot be combined with
            bounds, ``positive`` or ``standardize``.
        standardize: penalise each feature, a category's indicators included, as if it had unit
            variance under the rows' weights. ``penalty_factor`` applies on top, a constant feature
            is left as it is, and each fold uses its own rows. ``coef_`` and the bounds stay in the
            columns' own units. Without an intercept, features are scaled but not centred.
        fit_intercept: whether there is an intercept. It is never penalised.
        drop_first: give the first level of each categorical column no coefficient. A formula codes
            categories as R does, whatever this says.
        reference_levels: the level that each named column has first, such as ``{"region":
            "west"}``. It implies ``drop_first``.
        device: where to compute. By default, where ``X`` is.
        tol: the gap to the optimum at which to stop, as a share of the intercept-only model's gap.
            None is 1e-6; tiny data and fits without a penalty then go on towards rounding error.
        certify: True demands a rigorous bound on the gap. By default one is computed when that is
            cheap or the estimate is in doubt; with False, only in doubt.
        max_passes: the most passes over the data that a fit may make.
        cache_size: how many rows to cache. By default as in ``ReuseCatalyst``.
        resident_bytes: the most bytes of rows to keep on a CUDA device between passes. By default
            as many as safely fit.
        random_state: seeds the draw of the cache. None draws from NumPy's global generator.

    Attributes:
        n_features_in_: the number of columns of ``X``.
        feature_names_in_: their names, if they are strings.
        categories_: the levels of each categorical column, with None for a missing value.
        n_iter_: the passes that the fit of all rows made.
        status_: the name of the ``Status`` that it ended with.
        solver_: the solver that ran, as in ``Result.solver``.
        certified_: whether a rigorous bound, not an estimate, showed the gap to be within ``tol``.
    """

    formula: str | None = None
    l1_ratio: float = 0.0
    penalty_factor: Any = None
    positive: Any = False
    lower_bounds: Any = None
    upper_bounds: Any = None
    groups: Any = None
    standardize: bool = False
    fit_intercept: bool = True
    drop_first: bool = False
    reference_levels: dict[Any, Any] | None = None
    device: str | torch.device | None = None
    tol: float | None = None
    certify: bool | None = None
    max_passes: int = 1000
    cache_size: int | None = None
    resident_bytes: float | None = None
    random_state: Any = None


class LinearEstimator(_Options, BaseEstimator):
    coef_: np.ndarray
    intercept_: Any
    n_features_in_: int
    categories_: dict[Any, list[Any]]

    # What a pickle from an earlier release lacks.
    _column_names: list[Any] | None = None
    _dropped_first = _fitted_with_offset = _weighed_by_output = False
    _design_state: dict[str, Any] | None = None
    _column_scales: np.ndarray | None = None
    _named_roles: dict[str, str] = {}  # the columns of X that the fit took as y, weights or offset

    # Set while a fold is scored: its X, and the predictor with the fold's offset.
    _held_out: tuple[Any, np.ndarray] | None = None

    # With metadata routing on, an offset reaches these methods unasked.
    __metadata_request__fit = {"offset": True}
    __metadata_request__predict = {"offset": True}
    __metadata_request__score = {"offset": True}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        # No scikit-learn version is stored: nothing here depends on it.
        device = None if self.device is None else str(self.device)
        return {**vars(self), "device": device, "_format_version": _FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("_format_version") > _FORMAT_VERSION:
            raise ValueError("this estimator was saved by a later torch_reuse; upgrade to load it")
        # Options and results that were added since the pickle was made take their defaults.
        defaults = {option.name: option.default for option in fields(self)}
        if "coef_" in state:
            names = state.get("feature_names_in_")
            defaults |= {"categories_": {}, "certified_": False, "solver_": "app"}
            defaults |= {"_column_names": None if names is None else list(names)}
        self.__dict__ = defaults | state

    @property
    def feature_names_(self) -> np.ndarray:
        """The name of each coefficient: a column's own, or ``column[level]``."""
        check_is_fitted(self)
        return np.array(self._schema.feature_names, object)

    @property
    def _design(self) -> Design | None:
        """What the fit made of its formula. It is stored as plain values, so that pickles last."""
        return None if self._design_state is None else Design(**self._design_state)

    @property
    def _schema(self) -> Schema:
        if design := self._design:
            return design.schema
        names, categories = self._column_names, self.categories_
        return Schema(self.n_features_in_, names, categories, self._dropped_first)

    @property
    def _fitted_alpha(self) -> Any:
        """A number, or one for each output."""
        raise NotImplementedError

    @property
    def _fitted_l1_ratio(self) -> Any:
        return self.l1_ratio

    @property
    def _l1_ratios(self) -> list[float]:
        """All that may be fitted."""
        return [self.l1_ratio]

    def _family(self) -> Family:
        raise NotImplementedError

    def _targets(
        self, y: Any, weight: np.ndarray | None, rows: int, reset: bool
    ) -> tuple[np.ndarray, np.ndarray | None, int]:
        """The criterion's targets, the rows' whole weights, and the number of outputs."""
        raise NotImplementedError

    def _keep(self, weights: np.ndarray, bias: np.ndarray) -> None:
        """Set ``coef_`` and ``intercept_`` from one row and one number an output."""
        raise NotImplementedError

    def _check_options(self) -> None:
        check_count("max_passes", self.max_passes)
        if any(check_number("l1_ratio", ratio) > 1 for ratio in self._l1_ratios):
            raise ValueError(f"l1_ratio must be between 0 and 1; got {self.l1_ratio!r}")
        for name in ("fit_intercept", "drop_first", "standardize"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {value!r}")
        if not isinstance(self.formula, str | None):
            raise ValueError(f"formula must be a string such as 'y ~ a + b'; got {self.formula!r}")
        if not isinstance(self.reference_levels, dict | None):
            raise ValueError(
                "reference_levels must be a dictionary of one level for each column that it names; "
                f"got {self.reference_levels!r}"
            )

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Checks the options, and undoes a fit that fails."""
        self._check_options()
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise
        if self.groups is not None and not any(self._l1_ratios):
            _warnings.warn("groups has no effect, since it shapes the L1 penalty. Set l1_ratio=1.")

    def _resolve(self, X: Any, reset: bool = False, **roles: Any) -> tuple[Any, ...]:
        """As ``resolve``; but a formula may use the columns that the roles name, so they stay."""
        rest, *values = resolve(X, **roles)
        if reset:
            self._named_roles = {role: one for role, one in roles.items() if isinstance(one, str)}
        if (self.formula if reset else self._design_state) is None:
            return rest, *values
        return X if (table := as_table(X)) is None else table, *values

    def _response(self, X: Any, y: Any) -> Any:
        """``y``, or the left side of the formula."""
        return y if (design := self._design) is None else design.response(X, y)

    def _first_features(self, X: Any) -> tuple[_inputs.Features, np.ndarray | None]:
        """The features and the formula's offset. Keeps what later data must be read by."""
        references = self.reference_levels or {}
        if self.formula is not None:
            design, matrix, offset = Design.fit(
                self.formula, X, bool(self.fit_intercept), references
            )
            self.feature_names_in_ = np.array(column_names(X), object)
            self.n_features_in_ = len(self.feature_names_in_)
            self._design_state, self.categories_ = design.state(), design.levels()
            return matrix, offset
        x, schema = _inputs.first_features(self, X)
        self._design_state = None
        if references:
            categories = reference_first(schema.categories, references)
            schema = replace(schema, categories=categories, drop_first=True)
            x = _inputs.later_features(self, X, schema)
            x = _tables.decoded_once(x) if isinstance(x, LazyArray) else x
        self._column_names, self.categories_ = schema.names, schema.categories
        self._dropped_first = schema.drop_first
        return x, None

    def _later_features(self, X: Any) -> tuple[_inputs.Features, np.ndarray | None]:
        if design := self._design:
            return design.encode(X)
        return _inputs.later_features(self, X, self._schema), None

    def _read(self, X: Any, y: Any, sample_weight: Any, offset: Any, reset: bool) -> Glm:
        """Takes what :meth:`_resolve` gives."""
        x, in_formula = self._first_features(X) if reset else self._later_features(X)
        y = self._response(X, y)
        shape: Any = np.shape(y) if isinstance(y, list | tuple) else getattr(y, "shape", ())
        several = len(shape) == 2 and shape[1] > 1
        weight = _inputs.as_weights(sample_weight, len(x), shape[1] if several else None)
        y, weight, outputs = self._targets(y, weight, len(x), reset)
        offset = _inputs.as_offsets(offset, len(x), outputs)
        if reset:
            self._fitted_with_offset = offset is not None and bool(offset.any())
            self._weighed_by_output = weight is not None and weight.ndim > 1
        intercept = design.intercept if (design := self._design) else bool(self.fit_intercept)
        offset = _sum(offset, in_formula)
        return Glm(x, self._schema, y, weight, offset, self._family(), outputs, intercept)

    def _penalty_options(self) -> dict[str, Any]:
        """The options that differ by column, with one entry a feature."""
        per_column = PerColumn(self._schema)
        lower = per_column.numbers("lower_bounds", self.lower_bounds, -np.inf)
        if (positive := per_column.flags("positive", self.positive)) is not None:
            lower = np.maximum(-np.inf if lower is None else lower, np.where(positive, 0, -np.inf))
        return {
            "penalty_factor": per_column.numbers("penalty_factor", self.penalty_factor, 1.0),
            "lower_bounds": lower,
            "upper_bounds": per_column.numbers("upper_bounds", self.upper_bounds, np.inf),
            "groups": per_column.groups(self.groups),
        }

    def _new_fit(
        self, glm: Glm, model: nn.Linear, data: Dataset, groups: Groups, **changes: Any
    ) -> Fit:
        """Not through ReuseCatalyst: the first torch.optim.Optimizer costs seconds of imports."""
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        options: Any = {
            "tol": _DEFAULT_TOL if self.tol is None else self.tol,
            "certify": self.certify,
        }
        options |= {"resident_bytes": self.resident_bytes, "standardize": bool(self.standardize)}
        settings = Settings(cache_size=self.cache_size, seed=seed, **options | changes)
        return assemble(model, data, glm.family.criterion, groups, settings, None, False)

    def _groups(self, glm: Glm, model: nn.Linear, alpha: Any, l1_ratio: Any) -> Groups:
        """Both may have one entry an output."""
        l2, l1 = (
            glm.scale * np.multiply(alpha, share) for share in (1 - np.asarray(l1_ratio), l1_ratio)
        )
        group = {"params": list(model.parameters()), "decay_bias": False, **self._penalty_options()}
        group |= {"weight_decay": l2.tolist(), "l1": l1.tolist() if l1.any() else 0.0}
        return lambda: [group]

    def _solve(self, glm: Glm, alpha: Any, start: Tensor | None = None) -> None:
        """Sets the fitted attributes. ``start`` holds the flattened parameters to begin at."""
        if np.ndim(alpha) and (len(alpha) != glm.outputs or glm.softmax):
            each = f", or one for each column of y, of shape ({glm.outputs},)" * (not glm.softmax)
            raise ValueError(f"alpha must be one number{each}; got shape {np.shape(alpha)}")
        model, data = glm.zero_model(self.device), glm.dataset()
        if start is not None:
            assign(list(model.parameters()), start)
        groups = self._groups(glm, model, alpha, self._fitted_l1_ratio)
        fit = self._new_fit(glm, model, data, groups)
        result = fit.solve(self.max_passes)
        passes, scales = result.passes, fit.problem.objective.column_scales
        # The gap is the square of the coefficients' error. More digits cost tiny data little, and
        # a fit without a penalty is made for its coefficients.
        polish = not np.any(alpha) or len(glm.X) * model.weight.numel() <= _TINY_VALUES
        if self.tol is None and polish and result.converged and passes < self.max_passes:
            further = self._new_fit(glm, model, data, groups, tol=_POLISHED_TOL, certify=False)
            passes += further.solve(min(_POLISHING_PASSES, self.max_passes - passes)).passes
        bias = as_array(model.bias) if glm.fit_intercept else np.zeros(glm.outputs)
        self._keep(as_array(model.weight), bias)
        self.n_iter_, self.status_, self.solver_ = passes, result.status.value, result.solver
        self.certified_ = result.certified
        self._column_scales = None if scales is None else as_array(scales)
        _warnings.report(result)

    def _predictor(self, X: Any, offset: Any) -> np.ndarray:
        """Of shape (rows, outputs). It is computed where X is, a block at a time."""
        check_is_fitted(self)
        if self._held_out is not None and X is self._held_out[0]:
            return self._held_out[1]
        if self._fitted_with_offset and offset is None and _warnings.inside_scorer():
            _warnings.warn_of_lost_offset()
        elif self._fitted_with_offset and offset is None and _inside_cross_val_predict():
            _warnings.warn(
                "This model was fitted with an offset, but cross_val_predict gives none to "
                "predict, so these predictions are for an offset of 0. Write offset(...) in a "
                "formula, or apply the offset to them yourself."
            )
        X, offset = self._resolve(X, offset=offset)
        schema, weights = self._schema, np.atleast_2d(self.coef_)
        x, in_formula = self._later_features(X)
        offset = _sum(_inputs.as_offsets(offset, len(x), len(weights)), in_formula)
        z = np.empty((len(x), len(weights)))
        with sized_for(x):
            for rows, _, products in blocks(x, schema, weights):
                z[rows] = products + self.intercept_
        return z if offset is None else z + offset

    def _score(self, metric: Any, X: Any, y: Any, sample_weight: Any, offset: Any) -> float:
        if self._fitted_with_offset and offset is None and self._held_out is None:
            _warnings.warn_of_lost_offset()
            offset = 0.0
        if self._held_out is None:
            X, y, sample_weight, offset = self._resolve(
                X, y=y, sample_weight=sample_weight, offset=offset
            )
            y = self._response(X, y)
        y, weight = _inputs.as_numpy(y, "y"), _inputs.as_numpy(sample_weight, "sample_weight")
        if weight is not None:  # the metrics of scikit-learn 1.6 let NaN through
            assert_all_finite(np.asarray(weight, float), input_name="sample_weight")
        return metric(y, self.predict(X, offset), sample_weight=weight)


@dataclass(kw_only=True, repr=False, eq=False)
class SinglePenalty(LinearEstimator):
    """An estimator that is given its penalty.

    Args:
        alpha: the penalty is ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|^2)``, as in
            ``ElasticNet`` and glum. Over n rows, ``LogisticRegression``'s ``C`` is ``1 / (n *
            alpha)`` and ``Ridge``'s ``alpha`` is ``n * alpha``. If ``y`` has several columns, there
            may be one for each. 0 gives maximum likelihood.
    """

    alpha: Any = 1e-4

    @property
    def _fitted_alpha(self) -> Any:
        return self.alpha

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. An error leaves the estimator as it was.

        If ``X`` is a table, each other argument may be the name of one of its columns, which is
        then no feature.

        Args:
            X: an array, a tensor, a sparse matrix, an array on disk as for ``ArrayDataset``, or a
                table: a pandas, Polars or Arrow one, Parquet files or their folder, a
                ``pyarrow.dataset`` or a ``LazyFrame``. Categories and strings give one feature a
                level. Later, columns are matched by name and levels by value.
            y: the targets, or a list of their columns' names. A formula's left side stands in for
                it.
            sample_weight: one non-negative weight a row. If ``y`` has several columns it may have
                the same shape; each column's loss is then its own weighted mean, and 0 masks an
                entry.
            offset: added to the linear predictor. For an exposure, pass its logarithm.
        """
        with self._fitting():
            alpha = check_strength("alpha", self.alpha)
            X, y, sample_weight, offset = self._resolve(
                X, reset=True, y=y, sample_weight=sample_weight, offset=offset
            )
            self._solve(self._read(X, y, sample_weight, offset, reset=True), alpha)
        return self


def _sum(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return second if first is None else first if second is None else first + second


def _inside_cross_val_predict() -> bool:
    frames = traceback.walk_stack(None)
    return any(frame.f_code.co_name == "_fit_and_predict" for frame, _ in frames)
