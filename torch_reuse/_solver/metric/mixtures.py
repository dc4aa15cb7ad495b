"""Blocks for the mixtures of classes that a block for each class misjudges.

Classes that are confused with each other, but seldom with the rest, can move together at little
cost. Their own blocks charge each of them in full for it, so those directions converge last.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_reuse._losses.softmax_hessian import SoftmaxForm, SoftmaxHessian
from torch_reuse._objective.objective import Objective
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.metric import LinearMetric, Parts
from torch_reuse._solver.steps.krylov import Operator


def slow_mixtures(objective: Objective, softmax: SoftmaxForm | None) -> tuple[Tensor, Tensor]:
    """Unit vectors over the classes, and their curvatures relative to that of all classes.

    They are the lowest eigenvectors of the Laplacian of the classes' confusions on the cache.
    """
    if softmax is None:
        return objective.zeros(0, objective.outputs), objective.zeros(0)
    hessian, classes, wide = softmax.hessian(), objective.outputs, objective.wide
    least = torch.finfo(hessian.p.dtype).eps / classes**2  # links every two classes a little
    if classes <= tuning.FEW_CLASSES:
        confused: Operator = hessian.confusions().to(wide).matmul
    else:
        confused = SoftmaxHessian(hessian.p.to(wide), hessian.mass.to(wide)).confusions_times
    own = confused(objective.zeros(classes, 1) + 1).clamp(min=0)
    total = own.sum().clamp(min=tuning.VANISHED)
    degrees = own / total + least * classes

    def laplacian(vectors: Tensor) -> Tensor:
        return degrees * vectors - confused(vectors) / total - least * vectors.sum(0)

    scale, basis = degrees.rsqrt(), _lowest_subspace(laplacian, degrees)
    values, vectors = torch.linalg.eigh((scale * basis).T @ laplacian(scale * basis))
    lowest = slice(1, 1 + tuning.MOST_MIXTURES)  # the first moves all classes: SoftmaxMetric's
    mixtures = (scale * basis @ vectors[:, lowest]).T[values[lowest] < tuning.SLOW_MIXTURE]
    mixtures = normalize(mixtures - mixtures.mean(1, keepdim=True))
    return mixtures, torch.linalg.vecdot(laplacian(mixtures.T).T, mixtures)


def _lowest_subspace(laplacian: Operator, degrees: Tensor) -> Tensor:
    """Orthonormal columns that about span the normalised Laplacian's lowest eigenvectors."""
    if len(degrees) <= tuning.FEW_CLASSES:
        return torch.ones_like(degrees[:, 0]).diag()
    shape, fixed = (len(degrees), 2 * tuning.MOST_MIXTURES), torch.Generator().manual_seed(0)
    basis, scale = torch.randn(shape, generator=fixed, device="cpu").to(degrees), degrees.rsqrt()
    basis[:, :1] = degrees.sqrt()
    for _ in range(tuning.MIXTURE_ITERATIONS):  # the eigenvalues lie between 0 and 2, most near 1
        basis = torch.linalg.qr(1.25 * basis - scale * laplacian(scale * basis)).Q
    return basis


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
