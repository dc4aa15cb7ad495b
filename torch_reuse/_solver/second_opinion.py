"""A second opinion on the gap, which does not rest on the metric being right.

The cached rows are among the data, so their curvature, undamped, is at most n/m times the true
curvature in any direction. A Newton decrement under it therefore cannot hide a flat direction, as
the damped metric and the quasi-Newton history can.
"""

from __future__ import annotations

from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver.curvature import Curvature
from torch_reuse._solver.krylov import conjugate_gradients
from torch_reuse._solver.lasso import free_coordinates
from torch_reuse._solver.metric import Metric


def cautious_gap(
    local: LocalLoss,
    gradient: Tensor,
    penalty: Penalty,
    metric: Metric,
    curvature: Curvature,
    steps: int,
    enough: float,
) -> float:
    """Half the Newton decrement under the cache's curvature, or some value above ``enough``."""
    slope, diagonal = (
        penalty.least_subgradient(local.point, gradient),
        penalty.l2 + curvature.floor(),
    )
    free = None if penalty.l1 is None else free_coordinates(local.point, slope, penalty.l1)
    solve = (metric if free is None else metric.restricted(free)).solve

    def newton(kept: Tensor | None) -> tuple[Tensor, float]:
        def multiply(vector: Tensor) -> Tensor:
            product = local.hvp(vector, kept) + diagonal * vector
            return product if free is None else product * free

        return conjugate_gradients(multiply, slope, solve, steps, 1e-4, 2 * enough)

    step, decrement = newton(curvature.trust)
    if decrement <= 2 * enough:
        # An outlier on an exponential tail has curvature that vanishes as soon as the fit moves.
        after = local.cache.at(local.point - step).curvature
        kept = after.sum(1, keepdim=True) >= 0.6 * local.curvature.sum(1, keepdim=True)
        if not kept.all():
            trust = kept if curvature.trust is None else kept * curvature.trust
            decrement = max(decrement, newton(trust)[1])
    return decrement / 2
