"""The estimators' warnings, which point at the caller's line."""

from __future__ import annotations

import inspect
import traceback
import warnings

from sklearn import exceptions

from torch_reuse.framework import _result
from torch_reuse.framework._result import Result, Status

_ADVICE = {
    Status.MAX_PASSES: "Raise max_passes, cache_size or alpha.",
    Status.PRECISION_LIMIT: "Raise tol, or centre features and targets with large means.",
    Status.SEPARABLE: "The classes are separable, so the loss has no minimum. Set alpha above 0.",
}


class ConvergenceWarning(_result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Answers to a filter for either library's warning."""


def _calling_modules() -> list[str]:
    """From the caller outwards."""
    frames = traceback.walk_stack(inspect.currentframe())
    return [frame.f_globals.get("__name__", "") for frame, _ in frames][1:]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    ours = [module.startswith("torch_reuse.") for module in _calling_modules()]
    warnings.warn(message, category, stacklevel=ours.index(False) + 1)


def inside_scorer() -> bool:
    """Whether one of scikit-learn's scorers is calling. They never pass an offset to predict."""
    return "sklearn.metrics._scorer" in _calling_modules()


def warn_of_lost_offset() -> None:
    warn(
        "This model was fitted with an offset but is scored without one, so the score is wrong. "
        "Pass offset= to score(), or offset=0 if none is meant. To choose alpha, use "
        "ReuseRegressorCV or ReuseClassifierCV. In scikit-learn's searches, leave scoring=None and "
        "call sklearn.set_config(enable_metadata_routing=True)."
    )


def report(result: Result, subject: str = "The fit") -> None:
    """Warn of a fit that did not converge, or whose optimum is in doubt."""
    if not result.converged:
        warn(
            f"{subject} ended as {result.status} after {result.passes} passes, at an estimated "
            f"relative gap of {result.gap_estimate:.1e}. "
            + _ADVICE.get(result.status, "Raise alpha or tol.")
            + f" {result.diagnosis}".rstrip(),
            ConvergenceWarning,
        )
    elif result.diagnosis:
        warn(result.diagnosis)
