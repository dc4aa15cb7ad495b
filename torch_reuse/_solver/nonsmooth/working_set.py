"""L1 under a diagonal metric, by coordinate descent on the few coordinates that may move."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse._kernels.coordinate import descend_low_rank
from torch_reuse._penalties.nonsmooth import ElasticNet
from torch_reuse._solver import tuning
from torch_reuse._solver.nonsmooth.active_set import Position
from torch_reuse._solver.steps.lbfgs import Pairs


def coordinate_descent(
    start: Position, diagonal: Tensor, factor: Tensor, pairs: Pairs | None, penalty: ElasticNet
) -> Position | None:
    """For ``diag(diagonal) + factor.T @ factor``, corrected by the pairs. On the CPU only.

    A coordinate that rests at zero is left there, since the next pass will show if it should move.
    Its entry of the gradient is left too.
    """
    anchor = start.point
    working = anchor.abs() + penalty.least_subgradient(anchor, start.gradient).abs()
    kept = (working if pairs is None else working + pairs.support).nonzero()[:, 0]
    diagonal, factor = diagonal[kept], factor[:, kept]
    gained = lost = factor[:0]
    if pairs is not None:
        gained, lost = pairs.update(lambda s: torch.addmm(s * diagonal, s @ factor.T, factor), kept)
    columns = torch.cat([factor, gained, lost]).T.contiguous()
    signs = torch.cat([anchor.new_ones(len(factor) + len(gained)), -anchor.new_ones(len(lost))])
    pivots = diagonal.addmv(columns.square(), signs)
    if not (pivots > 0).all():
        return None
    point, moved, gradient = anchor[kept], torch.zeros_like(signs), start.gradient[kept]
    limits = (values[kept] for values in (penalty.slopes, *penalty.bounds))
    arrays = point, moved, gradient, diagonal, columns, signs, pivots, *limits
    gain = descend_low_rank(
        *(array.numpy() for array in arrays), tuning.MOST_SWEEPS, tuning.NEGLIGIBLE_SWEEP
    )
    gradient = start.gradient.index_copy(0, kept, gradient.addmv(columns, moved))
    return Position(anchor.index_copy(0, kept, point), gradient, gain)
