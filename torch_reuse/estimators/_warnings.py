"""The estimators' warnings."""

from __future__ import annotations

from sklearn import exceptions

from torch_reuse._checks import calling_modules, warn
from torch_reuse._fit.report import warn_unless_converged
from torch_reuse.framework import _result
from torch_reuse.framework._result import Result, Status

_ADVICE = {
    Status.MAX_PASSES: "Raise max_passes, cache_size or alpha.",
    Status.PRECISION_LIMIT: "Raise tol, or centre features and targets with large means.",
    Status.SEPARABLE: "The classes are separable, so the loss has no minimum. Set alpha above 0.",
    Status.STALLED: "Raise alpha or tol.",
}


class ConvergenceWarning(_result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Answers to a filter for either library's warning."""


def inside_scorer() -> bool:
    """Whether one of scikit-learn's scorers is calling. They never pass an offset to predict."""
    return "sklearn.metrics._scorer" in calling_modules()


def warn_of_lost_offset() -> None:
    warn(
        "This model was fitted with an offset but is scored without one, so the score is wrong. "
        "Pass offset= to score(), or offset=0 if none is meant. To choose alpha, use "
        "ReuseRegressorCV or ReuseClassifierCV. In scikit-learn's searches, leave scoring=None and "
        "call sklearn.set_config(enable_metadata_routing=True)."
    )


def report(result: Result, preface: str = "") -> None:
    warn_unless_converged(result, preface, _ADVICE, ConvergenceWarning)
