"""The Hessian of a softmax's loss in its predictors, in each form that something needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_reuse._kernels.elementary import NARROW_TAIL

_WIDE_TAIL = 10 * NARROW_TAIL
_BLOCK_VALUES = 1 << 18  # stays in the processor's cache


def exponentials(below: Tensor, factors: int = 1) -> Tensor:
    """``exp(below)``, or 0 where a product of that many such factors would be negligible."""
    tail = (_WIDE_TAIL if below.dtype == torch.float64 else NARROW_TAIL) / factors
    terms = below.clamp(min=tail - 1).exp_() if below.is_cpu else below.exp()  # denormals are slow
    return torch.threshold_(terms, math.exp(tail), 0.0)


class SoftmaxForm(NamedTuple):
    """A loss that is ``mass * logsumexp(logits)`` plus a linear term. ``scale`` is d logits/dz."""

    logits: Tensor
    mass: Tensor
    scale: float = 1.0

    def hessian(self) -> SoftmaxHessian:
        p = exponentials(self.logits - self.logits.amax(1, keepdim=True), factors=2)
        return SoftmaxHessian(p.div_(p.sum(1, keepdim=True)), self.mass.to(p.dtype) * self.scale**2)


@dataclass(frozen=True)
class SoftmaxHessian:
    """Each row's is ``mass * (diag(p) - outer(p, p))``. ``mass`` is a column."""

    p: Tensor
    mass: Tensor

    def multiplier(self) -> Callable[[Tensor], Tensor]:
        """Multiplies a change in each row's predictors by that row's Hessian."""
        p, expected, top = self.p, self.p * self.mass, self.p.round()

        def multiply(change: Tensor) -> Tensor:
            # Relative to a class whose p is near 1, which would otherwise cancel the others' share.
            change = change - (top * change).sum(1, keepdim=True)
            return expected * (change - (p * change).sum(1, keepdim=True))

        return multiply

    def along(self, mixtures: Tensor) -> Tensor:
        """Each row's curvature along each mixture of classes, with one row a mixture."""
        first, second = (torch.cat([mixtures, mixtures**2]).to(self.p.dtype) @ self.p.T).chunk(2)
        return (second - first**2) * self.mass.T

    def confusions(self) -> Tensor:
        """Minus the entries off the diagonal, summed over the rows."""
        return ((self.mass * self.p).T @ self.p).fill_diagonal_(0)

    def confusions_times(self, vectors: Tensor) -> Tensor:
        """``confusions() @ vectors``, without a matrix of classes by classes."""
        expected = self.mass * self.p
        return expected.T @ (self.p @ vectors) - (expected * self.p).sum(0)[:, None] * vectors

    def total(self) -> Tensor:
        """The sum over the rows."""
        return laplacian(self.confusions())

    def roots(self) -> Tensor:
        """For each row, a matrix R of which the Hessian is ``R.T @ R``."""
        others = self.p[:, None, :] * (1 - torch.ones_like(self.p[0]).diag())
        return (self.mass * self.p).sqrt()[:, :, None] * laplacian(others)

    def of_weights(self, x: Tensor) -> Tensor:
        """The Hessian in the weights of dense rows ``x``, one class after another."""
        width, roots = x.shape[1], self.mass.sqrt() * x
        size = self.p.shape[1] * width
        hessian, blocks = x.new_zeros(size, size), x.new_zeros(size, width)
        step = max(1, _BLOCK_VALUES // size)
        for p, rows in zip(self.p.split(step), roots.split(step), strict=True):
            spread = (p[:, :, None] * rows[:, None]).flatten(1)
            hessian.addmm_(spread.T, spread, alpha=-1)
            blocks.addmm_(spread.T, rows)
        return hessian.add_(torch.block_diag(*blocks.split(width)))


def laplacian(links: Tensor) -> Tensor:
    """Its diagonal is the sum of the other entries, which does not cancel where a p is near 1."""
    return torch.diag_embed(links.sum(-1)) - links
