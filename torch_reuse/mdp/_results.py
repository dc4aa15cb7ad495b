"""What the solvers return."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_reuse._matrix import Counted


@dataclass(frozen=True, kw_only=True)
class DiscountedResult(Counted):
    """The outcome of :func:`solve_discounted`. The bounds hold whether or not it converged.

    Attributes:
        values: for each state, a lower bound on the value of ``policy``.
        error_bound: no optimal value exceeds ``values`` by more than this.
        policy: an action for each state.
        converged: whether ``error_bound <= eps``.
        queries: products ``P @ v`` (``full_queries``) and next states drawn (``sample_queries``).
    """

    values: Tensor
    policy: Tensor
    error_bound: float


@dataclass(frozen=True, kw_only=True)
class AverageRewardResult(Counted):
    """The outcome of :func:`solve_average_reward`. The bounds hold whether or not it converged.

    Attributes:
        gain: the middle of ``gain_bounds``.
        gain_bounds: an interval that holds the optimal gain and that of ``policy``, from any state.
        policy: an action for each state.
        converged: whether the interval is at most ``eps`` wide.
        queries: products ``P @ v`` (``full_queries``) and next states drawn (``sample_queries``).
    """

    gain: float
    policy: Tensor
    gain_bounds: tuple[float, float]
