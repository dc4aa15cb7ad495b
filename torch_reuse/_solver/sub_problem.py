"""The problem that one outer step solves on the cache."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.metric.metric import Metric
from torch_reuse._solver.view import CacheView

# A batch as SVRG sees it: how the gradient of its loss changes over a move from the anchor.
Change = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class SubProblem:
    """It has ``gradient`` at the anchor, and from there curves like the cache plus the metric.

    Attributes:
        cache_weight, prox: the weights of the two.
        epoch: how many SVRG epochs have been spent on it.
        most_steps: on the whole cache.
    """

    view: CacheView
    anchor: Tensor
    gradient: Tensor
    penalty: Penalty
    metric: Metric
    cache_weight: float
    prox: float
    epoch: int = 0
    most_steps: int = 1

    def _change(self, of_loss: Tensor, move: Tensor) -> Tensor:
        cached = self.cache_weight * of_loss.addcmul(self.penalty.l2, move)
        return cached.add(self.metric.multiply(move), alpha=self.prox)

    def difference(self, batch: Change, move: Tensor) -> Tensor:
        """How the gradient changes over a move from the anchor, as one batch sees it."""
        return self._change(batch(move), move)

    def hvp(self, move: Tensor, batch: LocalLoss | None = None) -> Tensor:
        """The same to first order. By default the batch is the whole cache."""
        if not self.cache_weight:
            return self.prox * self.metric.multiply(move)
        return self._change((batch or self.view.at(self.anchor)).hvp(move), move)
