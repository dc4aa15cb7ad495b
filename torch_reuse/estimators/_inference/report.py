"""Puts an analysis into words and figures: its doubts, its table and its summary."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torch_reuse._checks import check_number
from torch_reuse.estimators._inference import table
from torch_reuse.estimators._inference.analysis import Analysis
from torch_reuse.estimators._inference.likelihood import Likelihood
from torch_reuse.estimators._inference.moments import categorical_columns
from torch_reuse.estimators._inference.summary import Summary
from torch_reuse.estimators._schema import listed
from torch_reuse.estimators._warnings import warn

# A summary prints no categorical column with more features than this.
_MOST_PRINTED = 50


def check_confidence(confidence: float) -> None:
    if check_number("confidence", confidence, positive=True) >= 1:
        raise ValueError(f"confidence must be below 1, such as 0.95; got {confidence!r}")


@dataclass
class Report:
    """``model`` is the estimator, with the options of its fit."""

    model: Any
    analysis: Analysis
    doubts: list[str]

    def doubt(self, message: str) -> None:
        warn(message)
        self.doubts.append(message)

    @cached_property
    def names(self) -> list[str]:
        glm = self.analysis.question.glm
        names = ["intercept"] * glm.fit_intercept + glm.schema.feature_names
        if glm.outputs == 1:
            return names
        outputs = getattr(self.model, "classes_", range(glm.outputs))
        return [f"{output}: {name}" for output in outputs for name in names]

    def _named(self, chosen: np.ndarray) -> str:
        names = [self.names[index] for index in np.flatnonzero(chosen)]
        return listed(sorted(names, key=lambda name: name.endswith("intercept")))  # seldom at fault

    def check_determined(self) -> None:
        analysis, glm = self.analysis, self.analysis.question.glm
        in_summary = analysis.question.wanted == "summary"
        if analysis.collinear.any():
            message = (
                f"data does not determine the coefficients: {self._named(analysis.collinear)} "
                "can be written in terms of the other features. Drop such columns, set "
                "drop_first=True for categories, or raise alpha"
            )
            if not in_summary:
                raise ValueError(f"the {message}")
            self.doubt(f"The {message}. Their standard errors are NaN.")
        if analysis.separated.any():
            of_reference = glm.fit_intercept and analysis.separated[0] and glm.schema.categories
            self.doubt(
                f"The coefficients of {self._named(analysis.separated)} are separated: they rest "
                "only on rows that the fit predicts perfectly, such as those of a level with no "
                "events. They have no finite estimate, so their standard errors are NaN. "
                + "If a reference level is at fault, choose another. " * bool(of_reference)
                + "Merge such levels, or set alpha above 0."
            )
        if analysis.nested.any():
            # This is the usual way to use a fixed effect, so a summary only notes it.
            (self.doubts.append if in_summary else self.doubt)(
                f"The levels {self._named(analysis.nested)} each lie within one cluster, so their "
                "clustered errors, and the intercept's, are NaN. The others' are not affected."
            )

    def errors(self) -> np.ndarray:
        variances = self.analysis.variance()
        if (negative := variances < 0).any():
            self.doubt(
                f"Two-way clustering gives {self._named(negative)} a negative variance, as it can "
                "with few clusters, so their standard errors are NaN. Cluster one way."
            )
        return np.sqrt(np.where(negative, np.nan, variances))

    @property
    def heading(self) -> str | None:
        penalised = self.analysis.question.decay.any()
        return f"penalised, alpha={self.model._fitted_alpha:g}" if penalised else None

    @property
    def penalty_note(self) -> str:
        return (
            f"The fit was {self.heading}. Errors and tests are those of the shrunk coefficients, "
            "and leave out their bias. Set alpha=0 for maximum likelihood."
        )

    def _t_degrees(self) -> np.ndarray:
        """For each output."""
        analysis = self.analysis
        if analysis.cluster_counts:
            return np.full(len(analysis.used), min(analysis.cluster_counts) - 1.0)
        shared = analysis.question.glm.softmax
        return analysis.observations - np.where(shared, analysis.used.sum(), analysis.used)

    def columns(self, confidence: float, use_t: bool, exponentiate: bool) -> table.Columns:
        question = self.analysis.question
        coef = question.coefficients[:, not question.glm.fit_intercept :]
        df = self._t_degrees().repeat(coef.shape[1]) if use_t else None
        columns = table.tests(self.names, coef.ravel(), self.errors(), confidence, df)
        return table.exponentiated(columns) if exponentiate else columns

    def summary(self, columns: table.Columns, confidence: float, library: str) -> Summary:
        analysis, model, glm = self.analysis, self.model, self.analysis.question.glm
        used, observations = float(analysis.used.sum()), analysis.observations
        deviance = null_deviance = log_likelihood = np.nan
        if glm.family.distribution is not None and analysis.z is not None:
            likelihood = Likelihood(glm, analysis.z, analysis.question.counts)
            deviance, null_deviance = likelihood.deviance, likelihood.null_deviance()
            log_likelihood = likelihood.log_likelihood(analysis.dispersion)
        parameters = used + hasattr(model, "dispersion_")
        dispersion: Any = analysis.dispersion
        if glm.outputs == 1 or not glm.family.has_dispersion:
            dispersion = getattr(glm.family.criterion, "dispersion", float(dispersion[0]))
        printed, unprinted = self._printed()
        title = f"{type(model).__name__}: {model.loss} loss, {glm.family.link.name} link"
        notes = [self._method(confidence, "t_value" in columns), *unprinted, *self.doubts]
        notes += [self.penalty_note] * bool(self.heading)
        notes += [f"The fit ended as {model.status_}."] * (model.status_ != "converged")
        return Summary(
            n_observations=observations,
            df_model=used - glm.fit_intercept * (glm.outputs - glm.softmax),
            df_resid=observations * (1 if glm.softmax else glm.outputs) - used,
            deviance=deviance,
            null_deviance=null_deviance,
            log_likelihood=log_likelihood,
            aic=2 * parameters - 2 * log_likelihood,
            bic=float(np.log(observations)) * parameters - 2 * log_likelihood,
            dispersion=dispersion,
            n_clusters=tuple(analysis.cluster_counts[:2]),
            notes=tuple(notes),
            _title=f"{title}\n{model.formula or ''}".strip(),
            _columns=columns,
            _printed=printed,
            _library=library,
            _heading=self.heading,
        )

    def _method(self, confidence: float, use_t: bool) -> str:
        kind = "robust (HC0)" if self.analysis.question.robust else "from the Fisher information"
        if counts := self.analysis.cluster_counts[:2]:
            kind = f"clustered, in {' and '.join(f'{count:,}' for count in counts)} clusters"
        law = f"t with {self._t_degrees().min():,.0f} df" if use_t else "the normal distribution"
        return f"Errors are {kind}. The {100 * confidence:g}% intervals are from {law}."

    def _printed(self) -> tuple[np.ndarray, list[str]]:
        """Which coefficients are, and a note for each column that is not."""
        glm, notes = self.analysis.question.glm, []
        printed = np.ones(glm.X.shape[1] + 1, bool)
        names = (name for name in glm.schema.columns if name in glm.schema.categories)
        for name, features in zip(names, categorical_columns(glm.schema), strict=True):
            if len(features) > _MOST_PRINTED:
                printed[1:][features] = False
                notes.append(f"The {len(features):,} coefficients of {name} are in .table only.")
        return np.tile(printed[not glm.fit_intercept :], glm.outputs), notes
