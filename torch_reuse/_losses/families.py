"""The built-in pointwise losses. Each class holds all that is known about one of them."""

from __future__ import annotations

import math
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_reuse._data.devices import wide_dtype
from torch_reuse._kernels.formulas import exp, log1p, subformula, where
from torch_reuse._losses.loss import per_output, wide_sum
from torch_reuse._losses.pointwise import NON_NEGATIVE, POSITIVE, PROBABILITY, SIGN, Formula

# A fused pass takes the signs of all its rows at once, which only a few classes can afford.
_MOST_FUSED_CLASSES = 16


@subformula
def _logistic(z: Any, y: Any) -> Any:
    positive = z > 0
    odds = exp(where(positive, -z, z))
    rarer = odds / (1 + odds)
    # Working with the rarer outcome keeps both tails accurate.
    linear = where(positive, 1 - y, -y)
    return log1p(odds) + linear * z, linear + where(positive, -rarer, rarer), rarer * (1 - rarer)


@subformula
def _times_exp(y: Any, x: Any) -> Any:
    """``y * exp(x)``, which is finite for a small or zero y long after ``exp(x)`` overflows."""
    root = exp(where(y == 0, 0.0, x / 2))
    return y * root * root


class Squared(Formula, criterion=nn.MSELoss):
    smoothness, convex, quadratic = 2.0, True, True

    @staticmethod
    def formula(z: Any, y: Any, _: float) -> Any:
        error = z - y
        return error * error, 2 * error, 0 * error + 2

    def minimiser(self, y: Tensor) -> Tensor:
        return y


class Huber(Formula, criterion=nn.HuberLoss):
    smoothness, convex = 1.0, True

    @classmethod
    def of(cls, criterion: Any, output: Tensor) -> Huber:
        return cls(output[0].numel(), criterion.delta)

    @staticmethod
    def formula(z: Any, y: Any, delta: float) -> Any:
        error = z - y
        clipped = where(error > delta, delta, where(error < -delta, -delta, error))
        # The true curvature is 0 outside the threshold; a fast decay keeps the metric invertible.
        share = delta / where(abs(error) > delta, abs(error), delta)
        return clipped * (error - clipped / 2), clipped, share * share

    def minimiser(self, y: Tensor) -> Tensor:
        return y


class Logistic(Formula, criterion=nn.BCEWithLogitsLoss):
    """``weight`` and ``pos_weight`` hold one number an output."""

    legal, convex, classifies, affine = PROBABILITY, True, True, True

    def __init__(self, outputs: int, weight: Tensor | None, pos_weight: Tensor | None) -> None:
        super().__init__(outputs)
        self._weight, self._pos_weight = weight, pos_weight
        largest = 1.0 if weight is None else float(weight.max())
        positive = 1.0 if pos_weight is None else float(pos_weight.max())
        self.smoothness = largest * max(1, positive) / 4

    @classmethod
    def of(cls, criterion: Any, output: Tensor) -> Logistic:
        weights = (per_output(criterion, name, output) for name in ("weight", "pos_weight"))
        return cls(output[0].numel(), *weights)

    @staticmethod
    def formula(z: Any, y: Any, _: float) -> Any:
        return _logistic(z, y)

    def minimiser(self, y: Tensor) -> Tensor:
        return y.logit()

    def select(self, outputs: Tensor) -> Formula:
        weights = (None if w is None else w[outputs] for w in (self._weight, self._pos_weight))
        selected = cast(Logistic, super().select(outputs))
        selected._weight, selected._pos_weight = weights
        return selected

    def fold(self, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
        y, weight = super().fold(y, weight)
        if self._pos_weight is not None:
            # Weighting the positive term is the same as weighting the row and moving its target.
            positive = self._pos_weight * y
            both = positive + (1 - y)
            y, weight = positive / both.clamp(min=1e-30), both if weight is None else weight * both
        if self._weight is not None:
            weight = self._weight.expand_as(y) if weight is None else weight * self._weight
        return y, weight


class SquaredHinge(Formula):
    legal, smoothness, convex = SIGN, 2.0, True

    @staticmethod
    def formula(z: Any, y: Any, _: float) -> Any:
        sign = where(y > 0, 1.0, -1.0)
        slack = 1 - sign * z
        slack = where(slack < 0, 0.0, slack)
        return slack * slack, -2 * sign * slack, where(slack > 0, 0 * slack + 2, 0.0)

    def minimiser(self, y: Tensor) -> Tensor:
        return 2 * y - 1


class OneAgainstRest(SquaredHinge):
    """Takes class labels, and makes their signs for one block of rows at a time."""

    separates = False  # a solver for each class would need the whole table of signs

    def __init__(self, outputs: int) -> None:
        super().__init__(outputs)
        self.domain = f"whole class labels from 0 to {outputs - 1}"

    def encode(self, targets: Tensor) -> Tensor:
        return targets.reshape(len(targets), 1).to(wide_dtype(targets.device))

    def _outside(self, y: Tensor) -> Tensor:
        return (y < 0) | (y >= self.outputs) | (y != y.round())

    def fold(self, y: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return super().fold(y.new_zeros(len(y), self.outputs).scatter_(1, y.long(), 1), weight)

    def infimum(self, y: Tensor, weight: Tensor | None) -> Tensor:
        return wide_sum(y[:0])

    def at_constant(self, z: Tensor, y: Tensor, weight: Tensor | None) -> None:
        return None

    def kernel_form(self, y: Tensor, weight: Tensor | None, differences: bool = False) -> Any:
        few = self.outputs <= _MOST_FUSED_CLASSES
        return super().kernel_form(y, weight, differences) if few else None


class LogLink(Formula):
    """The predictor is the log of the target's mean."""

    legal, convex, affine = NON_NEGATIVE, True, True

    def minimiser(self, y: Tensor) -> Tensor:
        return torch.log(y)


class Poisson(LogLink, criterion=nn.PoissonNLLLoss):
    @classmethod
    def of(cls, criterion: Any, output: Tensor) -> Poisson | None:
        return cls(output[0].numel()) if criterion.log_input and not criterion.full else None

    @staticmethod
    def formula(z: Any, y: Any, _: float) -> Any:
        mean = exp(z)
        return mean - y * z, mean - y, mean


class Gamma(LogLink):
    legal = POSITIVE

    @staticmethod
    def formula(z: Any, y: Any, _: float) -> Any:
        ratio = _times_exp(y, -z)
        return ratio + z, 1 - ratio, ratio


class Tweedie(LogLink):
    """For a power other than 1 and 2."""

    def __init__(self, outputs: int, power: float) -> None:
        self.legal, self.convex = (NON_NEGATIVE, True) if power < 2 else (POSITIVE, False)
        super().__init__(outputs, power)

    @staticmethod
    def formula(z: Any, y: Any, power: float) -> Any:
        observed, expected = _times_exp(y, (1 - power) * z), exp((2 - power) * z)
        curvature = (power - 1) * observed + (2 - power) * expected
        loss = observed / (power - 1) + expected / (2 - power)
        return loss, expected - observed, where(curvature < 0, 0.0, curvature)


class NegativeBinomial(LogLink):
    @staticmethod
    def formula(z: Any, y: Any, dispersion: float) -> Any:
        # A logistic loss in z + log(dispersion), with y + 1/dispersion trials.
        trials, shift = y + 1 / dispersion, math.log(dispersion)
        loss, residual, curvature = _logistic(z + shift, y / trials)
        return trials * loss + y * shift, trials * residual, trials * curvature
