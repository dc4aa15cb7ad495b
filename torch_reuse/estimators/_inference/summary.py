"""What ``summary`` returns."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_reuse.estimators._inference.table import Columns, as_frame

_NOTE_WIDTH = 96


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fit's coefficients and statistics. Print it to read them.

    Huber, the squared hinge and ``class_weight`` have no likelihood, so its statistics are NaN.
    Tweedie has a log-likelihood only for powers above 1 and up to 2, and for 3. With several
    outputs the statistics are sums over those, and each has its own ``dispersion``.

    Attributes:
        n_observations: the sum of the frequencies, or the number of rows that have weight.
        df_model: the coefficients but the intercept. A shrunk one counts for less than 1.
        df_resid: the observations less all the coefficients.
        deviance: of the fit.
        null_deviance: of the best model with only an intercept and the offset.
        log_likelihood: without the penalty.
        aic: Akaike's criterion. A fitted ``dispersion_`` counts as a parameter; Pearson's does not.
        bic: the Bayesian criterion, with the same count.
        dispersion: Pearson's estimate for squared error, gamma and Tweedie, the negative binomial's
            own, and otherwise 1.
        n_clusters: the number in each way.
        notes: what a reader must know about the figures.

    Examples:
        >>> X, counts = [[0], [0], [1], [1]], [1, 3, 5, 7]
        >>> summary = ReuseRegressor("poisson", alpha=0).fit(X, counts).summary(X, counts)
        >>> print(f"{summary.deviance:.2f} on {summary.df_resid:.0f} degrees of freedom")
        1.38 on 2 degrees of freedom
    """

    n_observations: float
    df_model: float
    df_resid: float
    deviance: float
    null_deviance: float
    log_likelihood: float
    aic: float
    bic: float
    dispersion: Any
    n_clusters: tuple[int, ...]
    notes: tuple[str, ...]
    _title: str
    _columns: Columns
    _printed: np.ndarray
    _library: str
    _heading: str | None

    @property
    def table(self) -> Any:
        """As from ``coef_table``. Printing omits categorical columns of over 50 coefficients."""
        return as_frame(self._columns, self._library, self._heading)

    def __repr__(self) -> str:
        notes = "\n".join(textwrap.fill(note, _NOTE_WIDTH) for note in self.notes)
        return "\n\n".join([self._title, self._statistics(), self._coefficients(), notes]).strip()

    def _statistics(self) -> str:
        left = {
            "Observations": f"{self.n_observations:,.10g}",
            "Model df": f"{round(self.df_model, 2):,.10g}",
            "Residual df": f"{round(self.df_resid, 2):,.10g}",
            "Dispersion": ", ".join(f"{one:.5g}" for one in np.ravel(self.dispersion)),
            "": "",
        }
        right = {
            "Deviance": self.deviance,
            "Null deviance": self.null_deviance,
            "Log-likelihood": self.log_likelihood,
            "AIC": self.aic,
            "BIC": self.bic,
        }
        rows = [
            [
                name,
                value,
                f"    {other:<14}",
                f"{figure:,.2f}" if abs(figure) >= 10 else f"{figure:.4g}",
            ]
            for (name, value), (other, figure) in zip(left.items(), right.items(), strict=True)
        ]
        return _aligned([row[:2] for row in rows[:3]] if np.isnan(self.deviance) else rows)

    def _coefficients(self) -> str:
        names, *figures = self._columns.values()
        formats = [
            ".3g" if key == "p_value" else ".2f" if "value" in key else "#.5g"
            for key in self._columns
        ][1:]
        rows = [
            [
                names[row],
                *(format(column[row], how) for column, how in zip(figures, formats, strict=True)),
            ]
            for row in np.flatnonzero(self._printed)
        ]
        return _aligned([["", *list(self._columns)[1:]], *rows])


def _aligned(rows: list[list[str]]) -> str:
    """The first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
    )
