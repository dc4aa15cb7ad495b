"""Criteria for generalised linear models, beyond those in ``torch.nn``.

All take the raw predictor: the model applies no link function.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torch_reuse._docstrings import inherits_docs
from torch_reuse._losses import families, links
from torch_reuse._losses.pointwise import Differentiated, Elementwise, Formula

__all__ = [
    "CLogLogLoss",
    "GammaLoss",
    "HuberLoss",
    "LogLinkMSELoss",
    "NegativeBinomialLoss",
    "PointwiseLoss",
    "ProbitLoss",
    "SquaredHingeLoss",
    "TweedieLoss",
]

HuberLoss = nn.HuberLoss


class PointwiseLoss(nn.Module):
    """A loss that compares each output ``z`` with one target ``y``. Subclass it and write ``loss``.

    Autograd supplies the derivatives. The gradient must be continuous.

    Args:
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, as in ``torch.nn``.

    Examples:
        >>> class LogCosh(PointwiseLoss):
        ...     def loss(self, predictor, target):
        ...         return (predictor - target).cosh().log()
        >>> LogCosh()(torch.zeros(1), torch.ones(1))
        tensor(0.4338)
    """

    def __init__(self, reduction: str = "mean") -> None:
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
        self.reduction = reduction

    def loss(self, predictor: Tensor, target: Tensor) -> Tensor:
        """Each element's loss, by differentiable operations on ``predictor`` and ``target``."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(predictor, target)")

    def forward(self, predictor: Tensor, target: Tensor) -> Tensor:
        """The reduced loss. ``target`` has one entry for each of ``predictor``."""
        if target.squeeze().shape != predictor.squeeze().shape:
            raise ValueError(
                f"need one target an output, but the outputs have shape {tuple(predictor.shape)} "
                f"and the targets {tuple(target.shape)}"
            )
        losses = self.loss(predictor, target.reshape(predictor.shape).to(predictor.dtype))
        if self.reduction == "none":
            return losses
        return losses.sum() if self.reduction == "sum" else losses.mean()

    def _as_loss(self, outputs: int) -> Elementwise | None:
        if type(self).forward is not PointwiseLoss.forward:
            return None
        if any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(
                "the criterion has trainable parameters, but only the model's are fitted. Call "
                "criterion.requires_grad_(False), or move them into the model"
            )
        return Differentiated(outputs, self.loss)


class _FamilyLoss(PointwiseLoss):
    """The public face of a built-in loss."""

    def _family(self, outputs: int) -> Formula:
        raise NotImplementedError

    def loss(self, predictor: Tensor, target: Tensor) -> Tensor:
        family = self._family(1)
        return family.formula(predictor, target, family.parameter)[0]

    def _as_loss(self, outputs: int) -> Elementwise | None:
        subclassed = type(self).__module__ != __name__  # and so may compute something else
        return super()._as_loss(outputs) if subclassed else self._family(outputs)


@inherits_docs()
class GammaLoss(_FamilyLoss):
    """``z + y * exp(-z)`` for y > 0: half the gamma deviance under a log link, up to a constant.

    Examples:
        >>> GammaLoss()(torch.zeros(1), torch.tensor([3.0]))
        tensor(3.)
    """

    def _family(self, outputs: int) -> Formula:
        return families.Gamma(outputs)


@inherits_docs()
class TweedieLoss(_FamilyLoss):
    """Half the Tweedie deviance under a log link, up to a constant.

    For the power p it is ``y * exp((1 - p) * z) / (p - 1) + exp((2 - p) * z) / (2 - p)``. Targets
    are at least 0, and above 0 if p is 2 or more.

    Args:
        power: the variance is proportional to ``mean ** power``. 1 is Poisson, 2 is gamma, and
            values between them allow exact zeros. Above 2 the loss is not convex, so a fit may be a
            local minimum and is never certified.

    Examples:
        >>> TweedieLoss(1.5)(torch.zeros(1), torch.tensor([3.0]))
        tensor(8.)
    """

    def __init__(self, power: float = 1.5, reduction: str = "mean") -> None:
        super().__init__(reduction)
        if not 1 <= power < math.inf:
            raise ValueError(f"power must be at least 1, got {power}; for 0 use nn.MSELoss")
        self.power = float(power)

    def _family(self, outputs: int) -> Formula:
        limit = {1.0: families.Poisson, 2.0: families.Gamma}.get(self.power)
        return families.Tweedie(outputs, self.power) if limit is None else limit(outputs)


@inherits_docs()
class NegativeBinomialLoss(_FamilyLoss):
    """The negative binomial log-likelihood under a log link, negated, up to a constant.

    For the dispersion a it is ``(y + 1 / a) * log(1 + a * exp(z)) - y * z``, with y at least 0.

    Args:
        dispersion: the variance is ``mean + dispersion * mean ** 2``.

    Examples:
        >>> NegativeBinomialLoss(0.5)(torch.zeros(1), torch.tensor([3.0]))
        tensor(2.0273)
    """

    def __init__(self, dispersion: float = 1.0, reduction: str = "mean") -> None:
        super().__init__(reduction)
        if not 0 < dispersion < math.inf:
            raise ValueError(
                f"dispersion must be positive, got {dispersion}; for 0 use nn.PoissonNLLLoss"
            )
        self.dispersion = float(dispersion)

    def _family(self, outputs: int) -> Formula:
        return families.NegativeBinomial(outputs, self.dispersion)


@inherits_docs()
class SquaredHingeLoss(_FamilyLoss):
    """``max(0, 1 - s * z) ** 2``, where s is +1 for target 1 and -1 for target 0 or -1.

    Examples:
        >>> SquaredHingeLoss("none")(torch.tensor([2.0, 2.0]), torch.tensor([1, 0]))
        tensor([0., 9.])
    """

    def _family(self, outputs: int) -> Formula:
        return families.SquaredHinge(outputs)


class _OneAgainstRestLoss(SquaredHingeLoss):
    """The squared hinge of each class against the rest, for one class label a row."""

    def forward(self, predictor: Tensor, target: Tensor) -> Tensor:
        classes = torch.arange(predictor.shape[1], device=target.device)
        return super().forward(predictor, target.reshape(-1, 1) == classes)

    def _family(self, outputs: int) -> Formula:
        return families.OneAgainstRest(outputs)


@inherits_docs()
class ProbitLoss(_FamilyLoss):
    """Binary cross-entropy for y from 0 to 1, with the normal distribution function of ``z``.

    Examples:
        >>> ProbitLoss()(torch.zeros(1), torch.ones(1))
        tensor(0.6931)
    """

    def _family(self, outputs: int) -> Formula:
        return links.Probit(outputs)


@inherits_docs()
class CLogLogLoss(_FamilyLoss):
    """Binary cross-entropy for y from 0 to 1, where the probability is ``1 - exp(-exp(z))``.

    Examples:
        >>> CLogLogLoss()(torch.zeros(1), torch.zeros(1))
        tensor(1.)
    """

    def _family(self, outputs: int) -> Formula:
        return links.CLogLog(outputs)


@inherits_docs()
class LogLinkMSELoss(_FamilyLoss):
    """``(exp(z) - y) ** 2``. It is not convex: a fit may be a local minimum, and is not certified.

    Examples:
        >>> LogLinkMSELoss()(torch.zeros(1), torch.tensor([3.0]))
        tensor(4.)
    """

    def _family(self, outputs: int) -> Formula:
        return links.LogSquared(outputs)
