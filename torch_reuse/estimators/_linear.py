"""What the two estimators share: the fit, the linear predictor and the pickle format."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, check_random_state
from torch import Tensor, nn

from torch_reuse._checks import check_count, check_number
from torch_reuse._data.arrays import ArrayDataset
from torch_reuse._data.batch import Column
from torch_reuse._data.devices import plain_arithmetic, wide_dtype
from torch_reuse._data.matrices import as_matrix
from torch_reuse._fit.assemble import assemble
from torch_reuse._fit.settings import Settings
from torch_reuse._fit.validation import check_features
from torch_reuse.estimators._inputs import as_features, as_offsets
from torch_reuse.framework import _result
from torch_reuse.framework._result import Result, Status

_FORMAT_VERSION = 1
_DEFAULT_TOL, _POLISHED_TOL = 1e-6, 1e-22
_TINY_VALUES = 1 << 13
_POLISHING_PASSES = 50
_BLOCK_VALUES = 1 << 18
_ADVICE = {
    Status.MAX_PASSES: "Raise max_passes, cache_size or alpha.",
    Status.PRECISION_LIMIT: "Raise tol, or centre features and targets with large means.",
    Status.SEPARABLE: "The classes are separable, so the loss has no minimum. Set alpha above 0.",
}


class ConvergenceWarning(_result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Answers to a filter for either library's warning."""


class LinearEstimator(BaseEstimator):
    loss: str
    alpha: float
    l1_ratio: float
    fit_intercept: bool
    device: str | torch.device | None
    tol: float | None
    max_passes: int
    cache_size: int | None
    random_state: Any

    coef_: np.ndarray
    intercept_: Any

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
        options = inspect.signature(type(self)).parameters.values()
        # Options added since the pickle was made take their defaults.
        defaults = {one.name: one.default for one in options if one.default is not one.empty}
        self.__dict__ = defaults | state

    @contextmanager
    def _fitting(self, losses: tuple[str, ...]) -> Iterator[None]:
        """Checks the options, and undoes a fit that fails."""
        if self.loss not in losses:
            raise ValueError(f"loss must be one of {losses}; got {self.loss!r}")
        check_number("alpha", self.alpha)
        check_count("max_passes", self.max_passes)
        if check_number("l1_ratio", self.l1_ratio) > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1; got {self.l1_ratio!r}")
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be True or False; got {self.fit_intercept!r}")
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _zero_model(self, X: Column, outputs: int) -> nn.Linear:
        try:
            device = torch.empty(0, device=X.device if self.device is None else self.device).device
        except (RuntimeError, AssertionError, ImportError, TypeError) as error:
            raise ValueError(f"device={self.device!r} cannot be used here; try 'cpu'") from error
        # Made on the meta device, so that torch's global random state is left alone.
        model = nn.Linear(X.shape[1], outputs, bool(self.fit_intercept), device="meta")
        with plain_arithmetic(device):
            for name, like in list(model.named_parameters()):
                zeros = torch.zeros(like.shape, dtype=wide_dtype(device), device=device)
                setattr(model, name, nn.Parameter(zeros))
        return model

    def _solve(
        self,
        X: Column,
        y: np.ndarray,
        weight: np.ndarray | None,
        offset: Any,
        criterion: nn.Module,
        outputs: int,
        scale: float,
    ) -> None:
        """Sets the fitted attributes. ``criterion`` is ``scale`` times the documented mean loss."""
        data = ArrayDataset(X, y, weight, as_offsets(offset, len(X), outputs))
        model, strength = self._zero_model(X, outputs), scale * self.alpha
        group = {
            "params": list(model.parameters()),
            "weight_decay": strength * (1 - self.l1_ratio),
            "l1": strength * self.l1_ratio,
            "decay_bias": False,
        }
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))

        def run(tol: float, max_passes: int) -> Result:
            # Not through ReuseCatalyst: the first torch.optim.Optimizer costs seconds of imports.
            settings = Settings(tol, self.cache_size, seed=seed)
            fit = assemble(model, data, criterion, lambda: [group], settings, None, False)
            return fit.solve(max_passes)

        result = run(_DEFAULT_TOL if self.tol is None else self.tol, self.max_passes)
        passes, tiny = result.passes, len(X) * X.shape[1] * outputs <= _TINY_VALUES
        if self.tol is None and tiny and result.converged and passes < self.max_passes:
            # The gap is the square of the coefficients' error, and here more digits cost little.
            passes += run(_POLISHED_TOL, min(_POLISHING_PASSES, self.max_passes - passes)).passes
        self.coef_ = _as_array(model.weight)
        self.intercept_ = _as_array(model.bias) if self.fit_intercept else np.zeros(outputs)
        self.n_iter_, self.status_ = passes, result.status.value
        _warn_unless_converged(result)

    def _predictor(self, X: Any, offset: Any) -> np.ndarray:
        """Of shape (rows, outputs). It is computed where X is, a block at a time."""
        check_is_fitted(self)
        X = as_matrix(as_features(self, X, reset=False))
        wide = wide_dtype(X.device)
        weights = torch.tensor(np.atleast_2d(self.coef_), dtype=wide, device=X.device)
        offset = as_offsets(offset, len(X), len(weights))
        z = np.empty((len(X), len(weights)))
        size = max(16, int(_BLOCK_VALUES / (1 + X.stored_per_row)))
        for start in range(0, len(X), size):
            block = X[start : start + size].shifted(None, wide)
            z[start : start + size] = _as_array(block.matmul(weights))
            if not np.isfinite(z[start : start + size]).all():
                check_features(block, start.__add__)
        return z + self.intercept_ if offset is None else z + self.intercept_ + offset


def _as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _warn_unless_converged(result: Result) -> None:
    if not result.converged:
        warnings.warn(
            f"The fit ended as {result.status} after {result.passes} passes, at an estimated "
            f"relative gap of {result.gap_estimate:.1e}. "
            + _ADVICE.get(result.status, "Raise alpha or tol."),
            ConvergenceWarning,
            stacklevel=4,
        )
