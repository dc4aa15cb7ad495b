"""A loss as a statistician knows it: a distribution and a link."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from torch import nn

from torch_reuse import losses

Function = Callable[[Any], Any]


@dataclass(frozen=True)
class Link:
    """Maps the linear predictor to the mean, and back.

    The last three are for probabilities, and keep their digits in both tails.
    """

    name: str
    mean: Function
    predictor: Function
    log_mean: Function = np.log
    complement: Function = np.negative
    log_complement: Function = np.negative


def _symmetric(name: str, mean: Function, predictor: Function, log_mean: Function) -> Link:
    return Link(name, mean, predictor, log_mean, lambda z: mean(-z), lambda z: log_mean(-z))


def _rate(z: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(z, 700))


_LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda z: z, lambda mean: mean),
        Link("log", np.exp, np.log),
        _symmetric("logit", special.expit, special.logit, special.log_expit),
        _symmetric("probit", special.ndtr, special.ndtri, special.log_ndtr),
        Link(
            "cloglog",
            mean=lambda z: -np.expm1(-_rate(z)),
            predictor=lambda mean: np.log(-np.log1p(-mean)),
            log_mean=lambda z: np.minimum(z, 700) + np.log(special.exprel(-_rate(z))),
            complement=lambda z: np.exp(-_rate(z)),
            log_complement=lambda z: -_rate(z),
        ),
    )
}


@dataclass(frozen=True)
class Family:
    """A loss, as the estimators document it.

    Attributes:
        criterion: the loss of one element is this divided by ``factor``.
        distribution: of which the loss is the likelihood, if it is one.
    """

    criterion: nn.Module
    distribution: str | None
    link: Link = _LINKS["identity"]
    factor: float = 1.0

    @property
    def log_link(self) -> bool:
        return self.link.name == "log"

    @property
    def has_dispersion(self) -> bool:
        """Whether the mean fixes the variance only up to a factor, which must be estimated."""
        return self.distribution in ("normal", "gamma", "tweedie")


def choose_link(given: Any, loss: str, *allowed: str) -> Link:
    """The first that is allowed is the default."""
    if given is not None and given not in allowed:
        choices = " or ".join(map(repr, allowed))
        raise ValueError(f"with loss={loss!r}, link must be {choices}; got {given!r}")
    return _LINKS[given or allowed[0]]


def binomial(given_link: Any, loss: str) -> Family:
    criteria = {
        "logit": nn.BCEWithLogitsLoss,
        "probit": losses.ProbitLoss,
        "cloglog": losses.CLogLogLoss,
    }
    link = choose_link(given_link, loss, *criteria)
    return Family(criteria[link.name](), "binomial", link)
