"""What the solvers return."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_reuse._docstrings import inherits_docs
from torch_reuse._matrix import Counted


@inherits_docs()
@dataclass(frozen=True, kw_only=True)
class DiscountedResult(Counted):
    """The outcome of ``solve_discounted``. The bounds hold whether or not it converged.

    Attributes:
        values: for each state, a lower bound on the value of ``policy``.
        error_bound: no optimal value exceeds ``values`` by more than this.
        policy: an int64 action for each state.
        converged: whether ``error_bound <= eps``.

    Examples:
        >>> solve_discounted(torch.ones(1, 2, 1), torch.tensor([[0.0, 1]]), gamma=0.5).values
        tensor([2.0000], dtype=torch.float64)
    """

    values: Tensor
    policy: Tensor
    error_bound: float


@inherits_docs()
@dataclass(frozen=True, kw_only=True)
class AverageRewardResult(Counted):
    """The outcome of ``solve_average_reward``. The bounds hold whether or not it converged.

    Attributes:
        gain: the middle of ``gain_bounds``.
        gain_bounds: an interval that holds the optimal gain and that of ``policy``, from any state.
        policy: an int64 action for each state.
        converged: whether the interval is at most ``eps`` wide.

    Examples:
        >>> solve_average_reward(torch.ones(1, 2, 1), torch.tensor([[0.0, 1]])).policy
        tensor([1])
    """

    gain: float
    policy: Tensor
    gain_bounds: tuple[float, float]
