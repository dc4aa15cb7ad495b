"""How a finite-sum fit ended, and the steps that led there."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum


class Status(str, Enum):
    """How a fit stands. It compares equal to its lower-case name.

    Attributes:
        RUNNING: not finished. Go on with more epochs, or with ``solve()``.
        CONVERGED: the gap is within ``tol``.
        MAX_PASSES: the limit came first. Another ``solve()`` goes on.
        PRECISION_LIMIT: the model's dtype holds no point that can be shown to be within ``tol``.
            Raise ``tol``, centre the data or use ``model.double()``.
        SEPARABLE: there is no minimum, since the classes are separable and nothing penalises the
            weights. They are left finite.
        STALLED: no step helps. The loss has a kink or no lower bound, or the noise is too large.

    Examples:
        >>> Status.MAX_PASSES == "max_passes"
        True
    """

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
        """What to do next, in words."""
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
    """A fit ended without reaching ``tol``.

    Examples:
        >>> warnings.simplefilter("error", ConvergenceWarning)
    """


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
        status: whether it goes on, or why it stopped.
        objective: loss plus penalty at the parameters now in the model.
        passes: every reading of the data, set-up and rejected steps included. Under the solvers
            ``"in_memory"`` and ``"coordinate"`` each step counts as one.
        rows_sampled: distinct rows that were cached; on a stream, distinct positions.
        gap_estimate: the estimated gap to the optimum, relative like ``tol``. It is infinite until
            the fit has passed the bias-only model.
        gap_bound: a rigorous bound on the same gap, or None if none was computed.
        history: after each pass, a record of ``passes``, ``rows_sampled``, ``objective``,
            ``gradient_norm``, ``gap_estimate``, ``prox`` (the proximal weight λ) and ``seconds``.
        certified: whether it converged with ``gap_bound`` within ``tol``, not on an estimate.
        diagnosis: in words, the columns or the row behind ``precision_limit`` or an optimum that is
            not unique. Usually empty.
        engine: ``"closed_form"`` for a linear head under a known loss, ``"autograd_loss"`` for one
            under another loss, ``"autograd_model"`` for any other model. Empty before set-up.
        solver: the one that took the last step: ``"app"``, ``"newton"``, ``"in_memory"``,
            ``"coordinate"``, ``"ridge"`` or ``"gram"``.
        unconverged_outputs: where each output is a problem of its own, those not within ``tol``.

    Examples:
        >>> data = ArrayDataset(torch.eye(3), torch.arange(3.0))
        >>> result = ReuseCatalyst(nn.Linear(3, 1), data, nn.MSELoss(), weight_decay=1).solve()
        >>> print(result.status, result.engine, result.solver)
        converged closed_form ridge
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
        """Whether the gap is within ``tol``."""
        return self.status is Status.CONVERGED
