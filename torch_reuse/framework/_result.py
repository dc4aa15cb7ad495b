"""How a finite-sum fit ended, and the steps that led there."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum


class Status(str, Enum):
    """Compares equal to its lower-case name. :attr:`advice` says what to do next."""

    RUNNING = "running"
    CONVERGED = "converged"
    MAX_PASSES = "max_passes"
    PRECISION_LIMIT = "precision_limit"
    SEPARABLE = "separable"
    STALLED = "stalled"

    def __str__(self) -> str:
        return self.value

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.RUNNING: "The fit is not finished. Run more epochs, or call solve().",
    Status.CONVERGED: "The relative gap is within tol.",
    Status.MAX_PASSES: (
        "max_passes was reached before tol. Call solve() again to go on; a larger cache_size or "
        "weight_decay needs fewer passes."
    ),
    Status.PRECISION_LIMIT: (
        "tol is finer than the floating-point precision can reach. Raise tol, centre features "
        "and targets with large means, or use a float64 model (model.double())."
    ),
    Status.SEPARABLE: (
        "The classes are separable, so without a penalty the loss has no minimum and the weights "
        "would grow for ever. Add weight decay, such as weight_decay=1e-4."
    ),
    Status.STALLED: (
        "No step lowers the objective, yet tol is not met. Check that the loss is smooth and "
        "bounded below and that any noise is small, or add weight_decay."
    ),
}


class ConvergenceWarning(UserWarning):
    """A fit ended without reaching ``tol``."""


@dataclass(frozen=True)
class Progress:
    """The state of a fit after one pass. ``prox`` is the proximal weight λ."""

    passes: int
    rows_sampled: int
    objective: float
    gradient_norm: float
    gap_estimate: float
    prox: float
    seconds: float


@dataclass(frozen=True)
class Result:
    """The state of a fit.

    Attributes:
        status: why it stopped.
        objective: loss plus penalty at the parameters now in the model.
        passes: every sweep of the data, set-up and rejected steps included.
        rows_sampled: distinct rows that were cached.
        gap_estimate: the estimated suboptimality, relative like ``tol``.
        gap_bound: a rigorous bound on the same quantity, or None if there is none.
        history: one entry a pass.
        certified: whether it converged with ``gap_bound`` within ``tol``, not on an estimate.
        diagnosis: the columns or the row behind an unusual ending, in words.
        engine: ``"closed_form"`` for a linear head under a known loss, ``"autograd_loss"`` for one
            under another loss, ``"autograd_model"`` for any other model. Empty before set-up.
        solver: the one that took the last step: ``"app"``, ``"newton"``, ``"in_memory"``,
            ``"ridge"`` or ``"gram"``.
        unconverged_outputs: where each output is a problem of its own, those not within ``tol``.
    """

    status: Status
    objective: float
    passes: int
    rows_sampled: int
    gap_estimate: float
    gap_bound: float | None
    history: tuple[Progress, ...] = field(repr=False)
    certified: bool = False
    diagnosis: str = field(default="", repr=False)
    engine: str = ""
    solver: str = ""
    unconverged_outputs: tuple[int, ...] = field(default=(), repr=False)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED
