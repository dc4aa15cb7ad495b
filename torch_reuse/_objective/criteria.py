"""From a user's criterion to the fastest loss that honours all its options."""

from __future__ import annotations

from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from torch_reuse import losses
from torch_reuse._data.devices import wide_dtype
from torch_reuse._kernels import formulas
from torch_reuse._objective.black_box import BlackBox
from torch_reuse._objective.loss import Loss
from torch_reuse._objective.pointwise import (
    NON_NEGATIVE,
    POSITIVE,
    SIGN,
    Differentiated,
    Formula,
    Logistic,
)
from torch_reuse._objective.softmax import Softmax

# Functions, each with the module that takes the same options, and the options that differ.
_MODULES: list[tuple[Any, type[nn.Module], set[str]]] = [
    (functional.mse_loss, nn.MSELoss, {"weight"}),
    (functional.huber_loss, nn.HuberLoss, {"weight"}),
    (functional.poisson_nll_loss, nn.PoissonNLLLoss, set()),
    (functional.binary_cross_entropy_with_logits, nn.BCEWithLogitsLoss, set()),
    (functional.cross_entropy, nn.CrossEntropyLoss, set()),
    (functional.nll_loss, nn.NLLLoss, set()),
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


def as_loss(criterion: Any, output: Tensor, targets: Tensor) -> Loss:
    """``output`` and ``targets`` are a few rows, which show the shapes in use."""
    criterion = _as_module(criterion)
    loss = _closed_form(criterion, output)
    if loss is None:
        return BlackBox(criterion, output, targets)
    loss.averages = criterion.reduction == "mean"
    return loss


def _closed_form(criterion: Any, output: Tensor) -> Loss | None:
    # Exact types: a subclass may compute something else.
    kind, outputs = type(criterion), output[0].numel()
    if kind is nn.MSELoss:
        return Formula(outputs, formulas.SQUARED)
    if kind is nn.HuberLoss:
        return Formula(outputs, formulas.HUBER, criterion.delta)
    if kind is nn.PoissonNLLLoss and criterion.log_input and not criterion.full:
        return Formula(outputs, formulas.POISSON, domain=NON_NEGATIVE)
    if kind is nn.BCEWithLogitsLoss:
        weights = (_per_output(criterion, name, output) for name in ("weight", "pos_weight"))
        return Logistic(outputs, *weights)
    if kind is nn.CrossEntropyLoss and output.ndim == 2:
        weight = _per_output(criterion, "weight", output)
        return Softmax(outputs, weight, criterion.label_smoothing, criterion.ignore_index)
    if kind is losses.GammaLoss:
        return Formula(outputs, formulas.GAMMA, domain=POSITIVE)
    if kind is losses.TweedieLoss:
        domain = NON_NEGATIVE if criterion.power < 2 else POSITIVE
        return Formula(outputs, formulas.tweedie_kind(criterion.power), criterion.power, domain)
    if kind is losses.NegativeBinomialLoss:
        return Formula(outputs, formulas.NEGATIVE_BINOMIAL, criterion.dispersion, NON_NEGATIVE)
    if kind is losses.SquaredHingeLoss:
        return Formula(outputs, formulas.SQUARED_HINGE, domain=SIGN)
    if isinstance(criterion, losses.PointwiseLoss) and kind.forward is losses.PointwiseLoss.forward:
        if any(parameter.requires_grad for parameter in criterion.parameters()):
            raise ValueError(
                "the criterion has trainable parameters, but only the model's are fitted. Call "
                "criterion.requires_grad_(False), or move them into the model"
            )
        return Differentiated(outputs, criterion.loss)
    return None


def _per_output(criterion: nn.Module, name: str, output: Tensor) -> Tensor | None:
    values = getattr(criterion, name)
    if values is None:
        return None
    try:
        values = values.detach().expand(1, *output.shape[1:]).reshape(-1)
    except RuntimeError:
        raise ValueError(
            f"the criterion's {name} has shape {tuple(values.shape)}, but needs one number for "
            f"each of the {output[0].numel()} outputs. For row weights, yield batches of "
            "(inputs, targets, weight)"
        ) from None
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"the criterion's {name} must be finite and at least 0")
    return values.to(output.device, wide_dtype(output.device))
