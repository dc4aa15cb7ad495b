"""The estimators' methods of inference, and the checks of what they are given."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted
from typing_extensions import Self

from torch_reuse._data.numeric import column_names
from torch_reuse._data.readers.tables import as_table
from torch_reuse._docstrings import inherits_docs
from torch_reuse.estimators._glm import Glm
from torch_reuse.estimators._inference import record, table
from torch_reuse.estimators._inference.analysis import Analysis, Question
from torch_reuse.estimators._inference.clusters import Clusters
from torch_reuse.estimators._inference.report import Report, check_confidence
from torch_reuse.estimators._inference.summary import Summary
from torch_reuse.estimators._inputs import as_weights
from torch_reuse.estimators._linear import LinearEstimator
from torch_reuse.estimators._schema import listed
from torch_reuse.estimators._warnings import warn


class Inference(LinearEstimator):
    # A pickle from an earlier release lacks these.
    _fitted_options: dict[str, Any] = {}
    _fitted_checksums: dict[str, tuple[float, float]] = {}

    def covariance(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        robust: bool = False,
        weight_type: str = "frequency",
        clusters: Any = None,
    ) -> np.ndarray:
        """The covariance of the intercept and the coefficients, from one pass over the fit's data.

        The intercept comes first, and with several outputs each follows the last in full. By
        default it comes from the Fisher information, as in statsmodels' ``GLM``. Under an L2
        penalty it is how much the shrunk coefficients vary between samples, and says nothing of
        their bias. An L1 penalty, a coefficient on its bound, and an alpha or weights for each
        output are refused. A separated coefficient has NaN.

        Args:
            X: the data of the fit. Any other gets a warning.
            y: as in the fit. This and the next two may be left out if the formula holds them, or if
                the fit was given a column's name.
            sample_weight: as in the fit.
            offset: as in the fit.
            robust: give the sandwich (HC0), which holds even if the loss has the variance wrong.
                Huber, the squared hinge and ``class_weight`` need this or ``clusters``.
            weight_type: a row of weight k stands for k rows (``"frequency"``), or is one mean of k
                observations (``"variance"``), as a rate weighted by its exposure is. The weights of
                binomial proportions are always trials.
            clusters: one or two columns of labels, or their names in ``X``. Gives the sandwich that
                lets rows with the same label be correlated, with a small-sample correction.
        """
        options = {"robust": robust, "weight_type": weight_type, "clusters": clusters}
        report = self._report("covariance", X, y, sample_weight, offset, **options)
        return report.analysis.variance()

    @inherits_docs(covariance)
    def std_errors(
        self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None, **options: Any
    ) -> np.ndarray:
        """The roots of the diagonal of ``covariance``. With several outputs, each has a row.

        Args:
            **options: ``robust``, ``weight_type`` and ``clusters``, as in ``covariance``.
        """
        errors = self._report("errors", X, y, sample_weight, offset, **options).errors()
        outputs = np.size(self.intercept_)
        return errors if outputs == 1 else errors.reshape(outputs, -1)

    @inherits_docs(std_errors)
    def coef_table(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        confidence: float = 0.95,
        use_t: bool = False,
        exponentiate: bool = False,
        **options: Any,
    ) -> Any:
        """A table of ``coef``, ``se``, ``z_value``, ``p_value``, ``ci_lower`` and ``ci_upper``.

        The table is of ``X``'s library if ``X`` is a frame, and otherwise a pandas one. pandas has
        the names as its index, and the others in the column ``feature``. If the fit was penalised,
        pandas says so above the index, and the others by a warning.

        Args:
            confidence: the level of the interval.
            use_t: test with the t distribution, in the column ``t_value``, and not the normal.
            exponentiate: give ``exp_coef``, such as rate or odds ratios, with its interval. ``se``
                is then by the delta method.
        """
        check_confidence(confidence)
        report = self._report("errors", X, y, sample_weight, offset, use_t, **options)
        columns, library = report.columns(confidence, use_t, exponentiate), table.library_of(X)
        if report.heading and library != "pandas":
            warn(report.penalty_note)
        return table.as_frame(columns, library, report.heading)

    @inherits_docs(coef_table)
    def summary(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        confidence: float = 0.95,
        use_t: bool | None = None,
        exponentiate: bool = False,
        **options: Any,
    ) -> Summary:
        """The table of ``coef_table`` and the fit's statistics, in a ``Summary`` to print or read.

        Collinear coefficients, which the other methods refuse, have NaN.

        Args:
            use_t: test with the t distribution. By default, where the dispersion is estimated.
        """
        check_confidence(confidence)
        report = self._report("summary", X, y, sample_weight, offset, True, **options)
        use_t = report.analysis.question.glm.family.has_dispersion if use_t is None else use_t
        columns = report.columns(confidence, use_t, exponentiate)
        return report.summary(columns, confidence, table.library_of(X))

    def _read(self, X: Any, y: Any, sample_weight: Any, offset: Any, reset: bool) -> Glm:
        glm = super()._read(X, y, sample_weight, offset, reset)
        if reset:
            self._fitted_options = record.options_of(self)
            self._fitted_checksums = record.checksums(glm)
        return glm

    def _as_fitted(self) -> Self:
        fitted = copy.copy(self)
        fitted.__dict__ |= self._fitted_options
        return fitted

    def _with_named_roles(self, X: Any, **roles: Any) -> dict[str, Any]:
        """Columns that the fit was given by name need not be named again."""
        columns = column_names(X) or ()
        named = {role: name for role, name in self._named_roles.items() if name in columns}
        return {role: named.get(role) if one is None else one for role, one in roles.items()}

    def _report(
        self,
        wanted: str,
        X: Any,
        y: Any,
        sample_weight: Any,
        offset: Any,
        counts_rows: bool = False,
        /,
        *,
        robust: bool = False,
        weight_type: str = "frequency",
        clusters: Any = None,
    ) -> Report:
        """``counts_rows`` says that the caller needs the number of observations."""
        check_is_fitted(self)
        model, X = self._as_fitted(), X if (opened := as_table(X)) is None else opened
        roles = self._with_named_roles(X, y=y, sample_weight=sample_weight, offset=offset)
        model._check_inference(roles["offset"], weight_type)
        features, y, sample_weight, offset = model._resolve(X, **roles)
        glm = model._read(features, y, sample_weight, offset, reset=False)
        clusters = None if clusters is None else Clusters.of(clusters, X, len(glm.X))
        if not (robust or clusters or glm.family.distribution):
            raise ValueError(
                "only a likelihood implies a variance, and neither Huber, the squared hinge nor a "
                "loss with class_weight is one. Pass robust=True"
            )
        counts = _counts(glm, sample_weight, weight_type)
        question = Question(
            glm,
            np.c_[np.atleast_1d(self.intercept_), np.atleast_2d(self.coef_)],
            model._decay(glm),
            self.tol or 0.0,
            counts,
            bool(robust),
            clusters,
            wanted,
        )
        report = Report(model, Analysis(question), [])
        report.check_determined()
        self._check_same_fit(report)
        if (counts % 1).any() and (robust or clusters or counts_rows or glm.family.has_dispersion):
            report.doubt(
                "sample_weight holds fractions, but weight_type='frequency' takes each weight for "
                "a number of identical rows. For exposures, or for means of several observations, "
                "pass weight_type='variance'."
            )
        return report

    def _check_same_fit(self, report: Report) -> None:
        if options := record.changed_options(self, self._fitted_options):
            report.doubt(
                f"{listed(options)} changed after the fit. These figures are for the options that "
                "it was made with; fit again for the new ones."
            )
        if arguments := record.changed_data(report.analysis.question.glm, self._fitted_checksums):
            report.doubt(
                f"The data is not that of the fit: it differs in {listed(arguments)}. Standard "
                "errors hold only for the fit's own rows, weights and offset."
            )
        elif not report.analysis.is_at_optimum():
            report.doubt(
                "The coefficients are over a standard error from the optimum for these rows. "
                "Either the data is not that of the fit, or the fit needs a lower tol."
            )

    def _decay(self, glm: Glm) -> np.ndarray:
        """Each feature's ridge penalty, times the rows' total weight."""
        factors = self._penalty_options()["penalty_factor"]
        if self._column_scales is not None:
            factors = self._column_scales[0] ** 2 * (1 if factors is None else factors)
        total = len(glm.X) if glm.weight is None else glm.weight.sum()
        return np.full(glm.X.shape[1], self._fitted_alpha * total) * (
            1 if factors is None else factors
        )

    def _check_inference(self, offset: Any, weight_type: str) -> None:
        if weight_type not in ("frequency", "variance"):
            raise ValueError(f"weight_type must be 'frequency' or 'variance'; got {weight_type!r}")
        if np.size(self._fitted_alpha) > 1 or self._weighed_by_output:
            raise ValueError(
                "standard errors need one alpha and one weight a row, but this fit had one for "
                "each output. Fit the outputs one at a time"
            )
        if self._fitted_alpha * self._fitted_l1_ratio > 0:
            raise ValueError(
                "standard errors do not hold under an L1 penalty, which chose the features from "
                "the same data. Fit with l1_ratio=0"
            )
        if self._fitted_with_offset and offset is None:
            raise ValueError("this model was fitted with an offset; pass the same offset= here")
        options, weights = self._penalty_options(), np.atleast_2d(self.coef_)
        bounds = [options[name] for name in ("lower_bounds", "upper_bounds")]
        held = sum((weights == bound).any(0) for bound in bounds if bound is not None)
        if np.any(held):
            raise ValueError(
                "standard errors do not hold for coefficients that lie on a bound, as those of "
                f"{listed(self.feature_names_[np.flatnonzero(held)].tolist())} do. Drop those "
                "columns or lift their bounds, and fit again"
            )


def _counts(glm: Glm, sample_weight: Any, weight_type: str) -> np.ndarray:
    """How many independent observations each row stands for."""
    weight = as_weights(sample_weight, len(glm.X))
    if weight is None:
        return np.ones(len(glm.X))
    # The trials behind a proportion did not all end alike, so they are no copies of its row.
    trials = glm.family.distribution == "binomial" and (glm.y % 1).any()
    return np.sign(weight) if trials or weight_type == "variance" else weight
