"""Blocks for the mixtures of classes that a block for each class misjudges.

Classes that are confused with each other, but seldom with the rest, can move together at little
cost. Their own blocks charge each of them in full for it, so those directions converge last.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_reuse._losses.softmax_hessian import laplacian
from torch_reuse._objective.cache import LocalLoss
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.metric import LinearMetric, Parts


def slow_mixtures(local: LocalLoss) -> tuple[Tensor, Tensor]:
    """Unit vectors over the classes, and their curvatures relative to that of all classes.

    They are the lowest eigenvectors of the Laplacian of the classes' confusions on the cache.
    """
    objective, softmax = local.cache.objective, local.softmax_form()
    if softmax is None:
        return objective.zeros(0, objective.outputs), objective.zeros(0)
    links = softmax.hessian().confusions()
    least = torch.finfo(links.dtype).eps / links.numel()
    links = (links.to(objective.wide) / links.sum()).nan_to_num(1, 1) + least
    hessian, scale = laplacian(links), links.sum(1).rsqrt()
    values, vectors = torch.linalg.eigh(hessian * scale * scale[:, None])
    lowest = slice(
        1, 1 + tuning.MOST_MIXTURES
    )  # the first moves all classes, and is SoftmaxMetric's
    mixtures = (vectors.T[lowest] * scale)[values[lowest] < tuning.SLOW_MIXTURE]
    mixtures = normalize(mixtures - mixtures.mean(1, keepdim=True))
    return mixtures, torch.linalg.vecdot(mixtures @ hessian, mixtures)


class MixtureMetric(LinearMetric):
    """Its blocks and moments are the outputs', then the mixtures'. Their steps add up."""

    def __init__(self, mixtures: Tensor, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._mixtures = mixtures

    def _extended(self, part: Tensor) -> Tensor:
        return torch.cat([part, self._mixtures @ part])

    def _folded(self, part: Tensor) -> Tensor:
        outputs = self._objective.outputs
        return part[:outputs] + self._mixtures.T @ part[outputs:]

    def solve_parts(self, weights: Tensor, bias: Tensor | None) -> Parts:
        bias = None if bias is None else self._extended(bias)
        weights, bias = super().solve_parts(self._extended(weights), bias)
        return self._folded(weights), None if bias is None else self._folded(bias)
