"""From a user's criterion to the fastest loss that honours all its options."""

from __future__ import annotations

from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from torch_reuse._losses import (
    families,  # noqa: F401  (they fill CLOSED_FORMS)
    softmax,  # noqa: F401  (they fill CLOSED_FORMS)
)
from torch_reuse._losses.autograd import AutogradLoss, Link
from torch_reuse._losses.loss import CLOSED_FORMS, Loss
from torch_reuse._model.identify import identify

# Functions, each with the module that takes the same options, and the options that differ.
_MODULES: list[tuple[Any, type[nn.Module], set[str]]] = [
    (functional.mse_loss, nn.MSELoss, {"weight"}),
    (functional.huber_loss, nn.HuberLoss, {"weight"}),
    (functional.poisson_nll_loss, nn.PoissonNLLLoss, set()),
    (functional.binary_cross_entropy_with_logits, nn.BCEWithLogitsLoss, set()),
    (functional.cross_entropy, nn.CrossEntropyLoss, set()),
    (functional.nll_loss, nn.NLLLoss, set()),
    (functional.binary_cross_entropy, nn.BCELoss, set()),
]


def _as_module(criterion: Any) -> Any:
    """The module that computes the same as one of torch's functions, or a partial of one."""
    plain = type(criterion) is partial and not criterion.args
    function, options = (criterion.func, criterion.keywords) if plain else (criterion, {})
    for known, module, unlike in _MODULES:
        if function is known and not unlike & options.keys():
            return module(**options)
    return criterion


def check_criterion(criterion: Any) -> None:
    if isinstance(criterion, type) or not callable(criterion):
        raise TypeError(
            f"criterion must be a loss module or function, such as nn.MSELoss(); got {criterion!r}"
        )
    if getattr(_as_module(criterion), "reduction", None) == "none":
        raise ValueError(
            "reduction='none' defines no objective; use 'mean' or 'sum'. For row weights, yield "
            "batches of (inputs, targets, weight)"
        )


def takes_classes_first(criterion: Any) -> bool:
    """Whether it wants (rows, classes), where a model of tokens gives (rows, tokens, classes)."""
    return isinstance(_as_module(criterion), nn.CrossEntropyLoss | nn.NLLLoss)


def as_loss(criterion: Any, output: Tensor, targets: Tensor, tail: Link | None = None) -> Loss:
    """The loss of ``criterion(tail(output), targets)``, given a few rows that show their shapes."""
    criterion = _as_module(criterion)
    loss = _closed_form(criterion, output) if tail is None else None
    if loss is not None:
        loss.averages = criterion.reduction == "mean"
        return loss
    box = AutogradLoss(criterion, output, targets, tail)
    loss = identify(box, targets)
    if loss is None:
        box.find_symmetries(targets)
    return loss or box


def _closed_form(criterion: Any, output: Tensor) -> Loss | None:
    # Exact types: a subclass may compute something else.
    if type(criterion) in CLOSED_FORMS:
        return CLOSED_FORMS[type(criterion)].of(criterion, output)
    # The criteria of torch_reuse.losses name their own.
    return criterion._as_loss(output[0].numel()) if hasattr(criterion, "_as_loss") else None
