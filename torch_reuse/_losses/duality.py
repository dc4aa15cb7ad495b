"""Dual values for rows: the loss's residuals after a Newton step, taken to first order.

For any dual value ``a``, a row's loss lies above a line of slope ``a``. Its distance from that line
at the present predictor is the row's Fenchel-Young gap.

An entry *saturates* if the step takes its residual most of the way to the end of the loss's slopes:
down an exponential tail, or across a kink. Its curvature is then about to vanish, so it is given
the slope at that end, and no curvature.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torch_reuse._losses.families import Gamma, Logistic, NegativeBinomial, Poisson
from torch_reuse._losses.loss import Loss
from torch_reuse._losses.softmax_hessian import SoftmaxForm, SoftmaxHessian

# Multiples of the step at which the residual is probed. The gap is an upper Riemann sum over them,
# half too large on a parabola. An entry saturates unless it passes its dual value in _NEAR.
_NEAR = (0.5, 1.0, 2.0)
_FAR = tuple(2.0**k for k in range(2, 11))
_SATURATED = 0.8  # the share of an exponential's slope at which _NEAR stops reaching
_ULPS = 64  # of a predictor or a residual, within which a change is rounding


def gap_per_curvature(loss: Loss, move: float) -> float:
    """A bound on a row's gap over ``curvature * move**2``, for any move up to that size.

    The curvature of these families changes by no more than a factor e for a unit of the predictor.
    """
    if loss.quadratic:
        return 0.5
    tame = type(loss) in (Logistic, Poisson, Gamma, NegativeBinomial)
    return 1 / (2 - move) if tame and move < _SATURATED else math.inf


class Dual(ABC):
    """A block of rows, with the entries that have saturated so far. All values are weighted."""

    residual: Tensor

    @staticmethod
    def of(loss: Loss, z: Tensor, y: Tensor, weight: Tensor | None) -> Dual:
        if form := loss.softmax_form(z, y, weight):
            return _Softmax(loss.derivatives(z, y, weight).residual, form)
        return _Pointwise(loss, z, y, weight)

    @abstractmethod
    def saturate(self, move: Tensor) -> Tensor:
        """Fix the entries that this move of the predictors saturates. Gives their number."""

    @abstractmethod
    def values(self, move: Tensor) -> Tensor:
        """The dual values for a move that saturates nothing more."""

    @abstractmethod
    def after(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """Those values, and their summed gap."""

    @abstractmethod
    def roots(self) -> Tensor:
        """Square roots of the rows' Hessians, of shape (blocks, rows, k, k).

        Each block has the k outputs that the loss couples.
        """

    @abstractmethod
    def hessians(self) -> Tensor:
        """The rows' Hessians, of the same shape."""

    @abstractmethod
    def hessian(self) -> Tensor:
        """The sum of the rows' Hessians, of shape (blocks, k, k)."""


class _Pointwise(Dual):
    """Needs only the loss's derivatives, so a new loss gets a certificate for free."""

    def __init__(self, loss: Loss, z: Tensor, y: Tensor, weight: Tensor | None) -> None:
        _, _, self.residual, curvature = loss.derivatives(z, y, weight, True)
        assert curvature is not None
        self._curvature, self._gap = curvature, z.new_zeros(())
        self._loss = loss
        self._rows: tuple[Any, ...] = z, y, weight
        self._rounding = _ULPS * torch.finfo(z.dtype).eps
        self._least_move = self._rounding * z.abs()

    def _residual_at(self, move: Tensor) -> Tensor:
        z, y, weight = self._rows
        return self._loss.derivatives(z + move, y, weight).residual

    def _area(self, move: Tensor, dual: Tensor, multiples: tuple[float, ...]) -> Tensor:
        """The gap: the area between the residual and its dual value, along the move."""
        area = multiples[0] * (dual - self.residual) * move
        for here, following in zip(multiples, multiples[1:], strict=False):
            height = (dual - self._residual_at(here * move)) * move
            area += (following - here) * height.clamp(min=0)
        return area.sum()

    def saturate(self, move: Tensor) -> Tensor:
        # A move within the predictor's rounding could as well point at the nearest kink.
        move = move.where(move.abs() >= self._least_move, -self.residual.sign() * self._least_move)
        change, reached = self._curvature * move, self._residual_at(_NEAR[-1] * move)
        short = (self.residual + change - reached) * move.sign()
        saturated = (short > self._rounding * self.residual.abs()) & (self._curvature > 0)
        count = saturated.sum()
        if count:
            # Where the residual does not change at all, the curvature was only a stand-in.
            move = move * (saturated & (reached != self.residual))
            rows = saturated.any(1).nonzero()[:, 0]  # they are few, and the far probes many
            few, move = copy.copy(self), move[rows]
            few._rows = tuple(None if part is None else part[rows] for part in self._rows)
            few.residual = self.residual[rows]
            limit = few._residual_at(_FAR[-1] * move).where(move != 0, few.residual)
            self._gap = self._gap + few._area(move, limit, _NEAR + _FAR)
            self.residual = self.residual.index_copy(0, rows, limit)
            self._curvature = self._curvature.masked_fill(saturated, 0)
        return count

    def values(self, move: Tensor) -> Tensor:
        return self.residual + self._curvature * move

    def after(self, move: Tensor) -> tuple[Tensor, Tensor]:
        move = move * (self._curvature > 0)
        dual = self.values(move)
        return dual, self._gap + self._area(move, dual, _NEAR)

    def roots(self) -> Tensor:
        return self.hessians().sqrt()

    def hessians(self) -> Tensor:
        return self._curvature.T[:, :, None, None]

    def hessian(self) -> Tensor:
        return self._curvature.sum(0)[:, None, None]


class _Softmax(Dual):
    """Dual values are class probabilities q, and the gap is the divergence of q from the model."""

    def __init__(self, residual: Tensor, form: SoftmaxForm) -> None:
        self.residual, self._p, self._scale = residual, form.logits.softmax(1), form.scale
        self._mass, self._gap = form.mass.to(self._p.dtype), self._p.new_zeros(())
        self._top = form.logits.argmax(1, keepdim=True)

    def _growth(self, move: Tensor) -> Tensor:
        """Each probability's relative change."""
        move = (move - move.gather(1, self._top)) * (self._p > 0)  # a p near 1 would cancel
        return self._scale * (move - (self._p * move).sum(1, keepdim=True)) * (self._p > 0)

    def saturate(self, move: Tensor) -> Tensor:
        p, saturated = self._p, (self._growth(move) < -_SATURATED) & (self._mass > 0)
        lost = (p * saturated).sum(1, keepdim=True)
        change = torch.where(saturated, -p, p * lost / (1 - lost))
        self._p, self.residual = p + change, self.residual + self._scale * self._mass * change
        self._gap = self._gap - (self._mass * (-lost).log1p()).sum()
        return saturated.sum()

    def values(self, move: Tensor) -> Tensor:
        return self.after(move)[0]

    def after(self, move: Tensor) -> tuple[Tensor, Tensor]:
        growth = self._growth(move)
        change = self._mass * self._p * growth
        # At least (1 + u) log(1 + u) - u, and free of its cancellation.
        divergence = change * growth / (2 + growth.clamp(-1, 0))
        return self.residual + self._scale * change, self._gap + divergence.sum()

    @property
    def _hessian(self) -> SoftmaxHessian:
        return SoftmaxHessian(self._p, self._mass * self._scale**2)

    def roots(self) -> Tensor:
        return self._hessian.roots()[None]

    def hessians(self) -> Tensor:
        return (roots := self.roots()).mT @ roots

    def hessian(self) -> Tensor:
        return self._hessian.total()[None]
