"""Tests and confidence intervals for the coefficients, as columns and as a data frame."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe
from scipy.special import ndtr, ndtri, stdtr, stdtrit

Columns = dict[str, Any]


def tests(
    names: list[str], coef: np.ndarray, se: np.ndarray, confidence: float, df: np.ndarray | None
) -> Columns:
    """From t distributions with ``df`` degrees of freedom, or else from the normal."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a column of zeros has 0 / 0
        ratio = coef / se
    level, tail = (1 + confidence) / 2, -abs(ratio)
    if df is None:
        name, margin, p = "z_value", ndtri(level) * se, ndtr(tail)
    else:
        distinct, places = np.unique(df, return_inverse=True)
        name, margin, p = "t_value", stdtrit(distinct, level)[places] * se, stdtr(df, tail)
    columns = {"feature": names, "coef": coef, "se": se, name: ratio, "p_value": 2 * p}
    return columns | {"ci_lower": coef - margin, "ci_upper": coef + margin}


def exponentiated(columns: Columns) -> Columns:
    """Ratios in place of coefficients. Their standard errors are by the delta method."""
    with np.errstate(over="ignore", invalid="ignore"):
        columns = columns | {key: np.exp(columns[key]) for key in ("coef", "ci_lower", "ci_upper")}
        columns["se"] = columns["se"] * columns["coef"]
    return {"exp_coef" if key == "coef" else key: values for key, values in columns.items()}


def library_of(X: Any) -> str:
    frame = None if is_pandas_dataframe(X) else nw.from_native(X, pass_through=True)
    return frame.implementation.value if isinstance(frame, nw.DataFrame) else "pandas"


def as_frame(columns: Columns, library: str, heading: str | None) -> Any:
    """Only pandas can show a heading."""
    table = nw.from_dict(columns, backend=library).to_native()
    if library != "pandas":
        return table
    return table.set_index("feature").rename_axis(columns=heading)
