"""Sub-problems whose penalty is not smooth."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse._objective.penalty import Penalty
from torch_reuse._solver.krylov import Operator
from torch_reuse._solver.lasso import lasso_step
from torch_reuse._solver.metric import Metric

_MOST_STEPS = 500


def composite_step(
    start: Tensor, gradient: Tensor, hvp: Operator, metric: Metric, penalty: Penalty
) -> tuple[Tensor, float]:
    """The step that minimises ``gradient @ s + s @ hvp(s) / 2 + penalty``, and the fall in that.

    L1 has an active-set method. Accelerated proximal gradient serves any other penalty.
    """
    if penalty.l1 is not None:
        return lasso_step(start, gradient, hvp, metric, penalty)
    step = ahead = torch.zeros_like(start)
    size = float(gradient @ gradient / (gradient @ hvp(gradient)))
    for count in range(_MOST_STEPS):
        new = penalty.prox(start + ahead - size * (gradient + hvp(ahead)), size) - start
        move = new - ahead
        if size * float(move @ hvp(move)) > float(move @ move):
            size /= 2
        else:
            step, ahead = new, new + count / (count + 3) * (new - step)
    return step, -float(step @ (gradient + hvp(step) / 2)) - penalty.change(start, step)
