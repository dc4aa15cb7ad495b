"""Losses under links other than the canonical ones and the count models' log."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_reuse._kernels.formulas import exp
from torch_reuse._losses.pointwise import PROBABILITY, Formula

# Below this predictor, log(1 - exp(-exp(z))) is z - exp(z) / 2 to rounding.
_RARE = -18.0
# Above this one, exp(-exp(z)) is 0.
_CERTAIN = 7.0


class LogSquared(Formula):
    """``(exp(z) - y) ** 2``, which is concave where the mean is below half the target."""

    convex = False

    @staticmethod
    def formula(z: Any, y: Any, _: float) -> Any:
        mean = exp(z)
        error = mean - y
        # The Gauss-Newton curvature, which unlike the true one is positive everywhere.
        return error * error, 2 * error * mean, 2 * mean * mean

    def minimiser(self, y: Tensor) -> Tensor:
        return y.clamp(min=0).log()


class Binomial(Formula):
    """``-y * log(p) - (1 - y) * log(1 - p)``. It needs functions that the kernels lack."""

    legal, convex, classifies, affine = PROBABILITY, True, True, True

    def terms(self, z: Tensor, y: Tensor, curvature: bool) -> Any:
        return self.formula(z, y, self.parameter)

    def kernel_form(self, y: Tensor, weight: Tensor | None, differences: bool = False) -> Any:
        return None


def _mixed(y: Tensor, of_one: tuple[Tensor, ...], of_zero: tuple[Tensor, ...]) -> Any:
    """An outcome that did not happen adds nothing, even where its loss overflows."""
    return tuple(
        y * one.where(y > 0, 0) + (1 - y) * zero.where(y < 1, 0)
        for one, zero in zip(of_one, of_zero, strict=True)
    )


def _normal_tail(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``-log(ndtr(z))`` and its two derivatives."""
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    return -torch.special.log_ndtr(z), -hazard, (hazard * (z + hazard)).clamp(0, 1)


class Probit(Binomial):
    smoothness = 1.0

    @staticmethod
    def formula(z: Any, y: Any, _: float) -> Any:
        loss, slope, curvature = _normal_tail(-z)
        return _mixed(y, _normal_tail(z), (loss, -slope, curvature))

    def minimiser(self, y: Tensor) -> Tensor:
        return torch.special.ndtri(y)


class CLogLog(Binomial):
    @staticmethod
    def formula(z: Any, y: Any, _: float) -> Any:
        rate, rare = z.where(y < 1, z.clamp(max=_CERTAIN)).exp(), z < _RARE
        usual = z.clamp(_RARE, _CERTAIN).exp()
        p, q = -torch.expm1(-usual), torch.exp(-usual)
        # Whichever of p and q is small holds the digits.
        log_p = torch.where(p < 0.5, p.log(), torch.log1p(-q.clamp(max=0.75)))
        pull = usual * q / p
        of_one = (
            torch.where(rare, rate / 2 - z, -log_p),
            torch.where(rare, rate / 2 - 1, -pull),
            torch.where(rare, rate / 2, pull * (usual / p - 1)),
        )
        return _mixed(y, of_one, (rate, rate, rate))

    def minimiser(self, y: Tensor) -> Tensor:
        return (-torch.log1p(-y)).log()
