"""Standard errors for the estimators."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe
from scipy.special import ndtr, ndtri
from sklearn.utils.validation import check_is_fitted

from torch_reuse._checks import check_number
from torch_reuse.estimators import _covariance
from torch_reuse.estimators._glm import Glm, sized_for
from torch_reuse.estimators._inputs import as_weights
from torch_reuse.estimators._linear import LinearEstimator
from torch_reuse.estimators._schema import listed

# About six matrices of this side are held at once: 5 GB.
_MOST_COEFFICIENTS = 10_000


class Inference(LinearEstimator):
    def covariance(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        robust: bool = False,
        weight_type: str = "frequency",
    ) -> np.ndarray:
        """The covariance of the intercept and the coefficients, from one pass over the fit's data.

        With several outputs, all of the first output's come first. Under an L2 penalty this is how
        much the shrunk coefficients vary between samples; it says nothing of their bias.

        Args:
            robust: give the sandwich (HC0), which holds even if the loss has the variance wrong.
            weight_type: a row of weight k stands for k rows (``"frequency"``), or is one mean of
                k observations (``"variance"``).
        """
        check_is_fitted(self)
        self._check_inference(offset, weight_type)
        glm = self._read(X, y, sample_weight, offset, reset=False)
        if not robust and glm.family.distribution is None:
            raise ValueError(
                "only a likelihood implies a variance, and neither Huber, the squared hinge nor a "
                "loss with class_weight is one. Pass robust=True"
            )
        counts = as_weights(sample_weight, len(glm.X))
        counts = np.ones(len(glm.X)) if counts is None else counts
        counts = counts if weight_type == "frequency" else np.sign(counts)
        coefficients = self._coefficients()
        with sized_for(glm.X):
            parts = _covariance.gather(
                glm, coefficients[:, 1:], coefficients[:, 0], counts if robust else None
            )
        kept = np.ones(coefficients.shape, bool)
        kept[:, 0] = self.fit_intercept
        square = np.ix_(kept.ravel(), kept.ravel())
        meat = _covariance.root(parts.meat[square])[0]
        hessian = self._penalised(glm, parts.bread)[square]
        factor = _covariance.solve(hessian, meat, self._coefficient_names())
        by_output = factor.reshape(glm.outputs, len(factor) // glm.outputs, -1)
        if not robust and glm.family.has_dispersion:
            # A shrunk coefficient uses up less than one degree of freedom.
            used = (factor * meat).reshape(glm.outputs, -1).sum(1)
            by_output = by_output * _dispersion(parts.pearson, counts.sum(), used) ** 0.5
        if self.fit_intercept:
            by_output[:, 0] -= parts.centre @ by_output[:, 1:]
        factor = by_output.reshape(factor.shape)
        return factor @ factor.T

    def std_errors(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, **options: Any
    ) -> np.ndarray:
        """The roots of :meth:`covariance`'s diagonal. With several outputs, each has a row."""
        errors = np.sqrt(self.covariance(X, y, sample_weight, offset, **options).diagonal())
        outputs = np.size(self.intercept_)
        return errors if outputs == 1 else errors.reshape(outputs, -1)

    def coef_table(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        confidence: float = 0.95,
        **options: Any,
    ) -> Any:
        """Each coefficient with its standard error, normal test and confidence interval.

        The table is of ``X``'s library if ``X`` is a frame, and otherwise a pandas one. pandas has
        the names as its index, and the others in the column ``feature``. Other options are those
        of :meth:`covariance`.
        """
        if check_number("confidence", confidence, positive=True) >= 1:
            raise ValueError(f"confidence must be below 1, such as 0.95; got {confidence!r}")
        se = self.std_errors(X, y, sample_weight, offset, **options).ravel()
        coef = self._coefficients()[:, not self.fit_intercept :].ravel()
        with np.errstate(divide="ignore", invalid="ignore"):  # a column of zeros has 0 / 0
            z, margin = coef / se, ndtri((1 + confidence) / 2) * se
        columns = {"feature": self._coefficient_names(), "coef": coef, "se": se, "z_value": z}
        columns |= {"p_value": 2 * ndtr(-abs(z)), "ci_lower": coef - margin}
        columns |= {"ci_upper": coef + margin}
        frame = nw.from_native(X, pass_through=True) if not is_pandas_dataframe(X) else None
        backend = frame.implementation if isinstance(frame, nw.DataFrame) else "pandas"
        table = nw.from_dict(columns, backend=backend).to_native()
        return table.set_index("feature") if is_pandas_dataframe(table) else table

    def _coefficients(self) -> np.ndarray:
        """One row an output, the intercept first."""
        return np.c_[np.atleast_1d(self.intercept_), np.atleast_2d(self.coef_)]

    def _coefficient_names(self) -> list[str]:
        names = ["intercept"] * bool(self.fit_intercept) + self._schema.feature_names
        if np.size(self.intercept_) == 1:
            return names
        outputs = getattr(self, "classes_", range(np.size(self.intercept_)))
        return [f"{output}: {name}" for output in outputs for name in names]

    def _penalised(self, glm: Glm, curvature: np.ndarray) -> np.ndarray:
        """The Hessian of the objective times the rows' total weight."""
        factors = self._penalty_options()["penalty_factor"]
        decay = np.r_[0, np.ones(glm.X.shape[1]) if factors is None else factors]
        decay *= self._fitted_alpha * (len(glm.X) if glm.weight is None else glm.weight.sum())
        hessian = curvature + np.diag(np.tile(decay, glm.outputs))
        if glm.softmax:  # the classes' coefficients sum to zero, and so cannot all move together
            typical = hessian.diagonal().reshape(glm.outputs, -1).mean(0)
            hessian += np.kron(np.ones((glm.outputs,) * 2), np.diag(typical))
        return hessian

    def _check_inference(self, offset: Any, weight_type: str) -> None:
        if weight_type not in ("frequency", "variance"):
            raise ValueError(f"weight_type must be 'frequency' or 'variance'; got {weight_type!r}")
        if self._fitted_alpha * self.l1_ratio > 0:
            raise ValueError(
                "standard errors do not hold under an L1 penalty, which chose the features from "
                "the same data. Fit with l1_ratio=0"
            )
        if self._fitted_with_offset and offset is None:
            raise ValueError("this model was fitted with an offset; pass the same offset= here")
        if self.coef_.size > _MOST_COEFFICIENTS:
            raise ValueError(
                f"the covariance of {self.coef_.size} coefficients is too large a matrix; the "
                f"limit is {_MOST_COEFFICIENTS}. Merge rare levels or drop columns"
            )
        options, weights = self._penalty_options(), np.atleast_2d(self.coef_)
        bounds = [options[name] for name in ("lower_bounds", "upper_bounds")]
        held = sum((weights == bound).any(0) for bound in bounds if bound is not None)
        if np.any(held):
            raise ValueError(
                "standard errors do not hold for coefficients that lie on a bound, as those of "
                f"{listed(self.feature_names_[np.flatnonzero(held)].tolist())} do. Drop those "
                "columns or lift their bounds, and fit again"
            )


def _dispersion(pearson: np.ndarray, observations: float, used: np.ndarray) -> np.ndarray:
    if observations - used.max() < 1e-6:
        raise ValueError(
            f"{observations:g} observations are too few to estimate the variance beside "
            f"{used.max():.0f} coefficients. If the weights are not counts of rows, pass "
            "weight_type='variance'"
        )
    return (pearson / (observations - used))[:, None, None]
