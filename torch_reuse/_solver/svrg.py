"""The SVRG recursion, for any estimator of gradient differences."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

from torch import Tensor

Batch = TypeVar("Batch")


def svrg_steps(
    anchor: Tensor,
    gradient: Tensor,
    difference: Callable[[Batch, Tensor], Tensor],
    batches: Iterable[Batch],
    step: float,
    precondition: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Take one variance-reduced step per batch, starting from the anchor.

    ``gradient`` is exact at the anchor. ``difference(batch, x)`` estimates how it changes from the
    anchor to ``x``, proximal term included.
    """
    point = anchor
    for batch in batches:
        estimate = gradient + difference(batch, point)
        point = point - step * (estimate if precondition is None else precondition(estimate))
    return point
