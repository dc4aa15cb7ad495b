"""What the solvers return."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_reuse.framework import Queries


@dataclass(frozen=True, eq=False, kw_only=True)
class _Result:
    policy: Tensor
    converged: bool
    queries: Queries

    @property
    def full_queries(self) -> int:
        """How many products ``P @ v`` were taken."""
        return self.queries.full

    @property
    def sample_queries(self) -> int:
        """How many next states were drawn, over all state-action pairs."""
        return self.queries.samples


@dataclass(frozen=True, eq=False, kw_only=True)
class DiscountedResult(_Result):
    """The outcome of :func:`solve_discounted`. The bounds hold whether or not it converged.

    Attributes:
        values: for each state, a lower bound on the value of ``policy``.
        error_bound: no optimal value exceeds ``values`` by more than this.
        policy: an action for each state.
        converged: whether ``error_bound <= eps``.
        queries: the counts behind ``full_queries`` and ``sample_queries``.
    """

    values: Tensor
    error_bound: float


@dataclass(frozen=True, eq=False, kw_only=True)
class AverageRewardResult(_Result):
    """The outcome of :func:`solve_average_reward`. The bounds hold whether or not it converged.

    Attributes:
        gain: the middle of ``gain_bounds``.
        gain_bounds: an interval that holds the optimal gain and that of ``policy``, from any state.
        policy: an action for each state.
        converged: whether the interval is at most ``eps`` wide.
        queries: the counts behind ``full_queries`` and ``sample_queries``.
    """

    gain: float
    gain_bounds: tuple[float, float]
