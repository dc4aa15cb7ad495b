"""Criteria for generalised linear models, beyond those in ``torch.nn``.

All take the raw predictor: the model applies no link function.
"""

from __future__ import annotations

import math

from torch import Tensor, nn

from torch_reuse._kernels import formulas

__all__ = [
    "GammaLoss",
    "HuberLoss",
    "NegativeBinomialLoss",
    "PointwiseLoss",
    "SquaredHingeLoss",
    "TweedieLoss",
]

HuberLoss = nn.HuberLoss


class PointwiseLoss(nn.Module):
    """A loss that compares each output with one target. Subclass it and write :meth:`loss`.

    Args:
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, as in ``torch.nn``.
    """

    def __init__(self, reduction: str = "mean") -> None:
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
        self.reduction = reduction

    def loss(self, predictor: Tensor, target: Tensor) -> Tensor:
        """The loss of each element, from differentiable torch operations."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(predictor, target)")

    def forward(self, predictor: Tensor, target: Tensor) -> Tensor:
        if target.squeeze().shape != predictor.squeeze().shape:
            raise ValueError(
                f"need one target an output, but the outputs have shape {tuple(predictor.shape)} "
                f"and the targets {tuple(target.shape)}"
            )
        losses = self.loss(predictor, target.reshape(predictor.shape).to(predictor.dtype))
        if self.reduction == "none":
            return losses
        return losses.sum() if self.reduction == "sum" else losses.mean()


class GammaLoss(PointwiseLoss):
    """``z + y * exp(-z)``: half the gamma deviance under a log link, up to a constant."""

    def loss(self, predictor: Tensor, target: Tensor) -> Tensor:
        return formulas.terms(formulas.GAMMA, predictor, target, 0.0)[0]


class TweedieLoss(PointwiseLoss):
    """Half the Tweedie deviance under a log link, up to a constant.

    Args:
        power: the variance is proportional to ``mean ** power``. 1 is Poisson, 2 is gamma, and
            values between them allow exact zeros. Above 2 the loss is not convex.
    """

    def __init__(self, power: float = 1.5, reduction: str = "mean") -> None:
        super().__init__(reduction)
        if not 1 <= power < math.inf:
            raise ValueError(f"power must be at least 1, got {power}; for 0 use nn.MSELoss")
        self.power = float(power)

    def loss(self, predictor: Tensor, target: Tensor) -> Tensor:
        return formulas.terms(formulas.tweedie_kind(self.power), predictor, target, self.power)[0]


class NegativeBinomialLoss(PointwiseLoss):
    """The negative binomial log-likelihood under a log link, negated, up to a constant.

    Args:
        dispersion: the variance is ``mean + dispersion * mean ** 2``.
    """

    def __init__(self, dispersion: float = 1.0, reduction: str = "mean") -> None:
        super().__init__(reduction)
        if not 0 < dispersion < math.inf:
            raise ValueError(
                f"dispersion must be positive, got {dispersion}; for 0 use nn.PoissonNLLLoss"
            )
        self.dispersion = float(dispersion)

    def loss(self, predictor: Tensor, target: Tensor) -> Tensor:
        return formulas.terms(formulas.NEGATIVE_BINOMIAL, predictor, target, self.dispersion)[0]


class SquaredHingeLoss(PointwiseLoss):
    """``max(0, 1 - s * z) ** 2``, where s is +1 for target 1 and -1 for target 0 or -1."""

    def loss(self, predictor: Tensor, target: Tensor) -> Tensor:
        return formulas.terms(formulas.SQUARED_HINGE, predictor, target, 0.0)[0]
