"""Finds the closed form that a criterion, with all that precedes it, computes in some other way.

A tape of the computation suggests candidates. One is accepted only if the tape holds nothing but
analytic functions, and the two agree in value and gradient at random points, for every class.
Analytic functions that agree at random points agree everywhere; a clamp or a branch might not.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_reuse._data.devices import wide_dtype
from torch_reuse._losses.autograd import AutogradLoss
from torch_reuse._losses.families import Logistic, Poisson, Squared
from torch_reuse._losses.loss import Loss
from torch_reuse._losses.rescaled import Rescaled
from torch_reuse._losses.softmax import Softmax
from torch_reuse._model.tape import RESHAPES, Step, Tape
from torch_reuse._switches import no_warnings

# The first of these to be called has the closed form's predictor as its argument.
_LINKS = frozenset(
    {"cross_entropy", "log_softmax", "softmax", "logsumexp", "exp", "poisson_nll_loss", "mse_loss"}
    | {"sigmoid", "log_sigmoid", "softplus", "binary_cross_entropy_with_logits"}
    | {"multilabel_soft_margin_loss"}
)
_ANALYTIC = _LINKS | RESHAPES | {
    *("add", "sub", "mul", "div", "truediv", "true_divide", "neg", "pow", "square", "reciprocal"),
    *("radd", "rsub", "rmul", "rdiv", "rtruediv", "iadd", "isub", "imul", "idiv", "itruediv"),
    *("log", "log1p", "xlogy", "sum", "mean", "dot", "einsum", "matmul"),
    *("getitem", "gather", "take_along_dim", "permute", "transpose", "movedim", "t", "T", "mT"),
    *("nll_loss", "kl_div", "binary_cross_entropy"),
}  # fmt: skip
_ROWS, _MOST_VALUES = 12, 1 << 22
# Far enough out to show an epsilon inside a log, but not to round a probability to 1.
_SIZES, _TOLERANCE = (0.5, 10.0), 1e-8
_NO_LABEL = -(1 << 62)
_CPU, _WIDE = torch.device("cpu"), torch.float64

Family = Callable[[torch.device], Loss]


class _Observed(NamedTuple):
    value: Tensor
    gradient: Tensor
    steps: list[Step]
    link: Tensor | None


class _Unknown(Exception):
    """The computation is not one whose agreement at a few points proves anything."""


class _Prober:
    """Evaluates the criterion on made-up rows, in float64 whatever it asks for."""

    def __init__(self, box: AutogradLoss, targets: Tensor) -> None:
        self.box, self._like = box, targets.cpu()
        self._generator = torch.Generator().manual_seed(0)
        self.labelled = box.outputs > 1 and targets[0].numel() == 1

    def uniform(self, rows: int) -> Tensor:
        shape = rows, self.box.outputs
        return torch.rand(shape, generator=self._generator, dtype=_WIDE, device=_CPU)

    def targets(self, rows: int, ignored: int = _NO_LABEL, every_class: bool = False) -> Tensor:
        classes, shape = self.box.outputs, (-1, *self._like.shape[1:])
        if not self.labelled:
            return (0.05 + 0.9 * self.uniform(rows)).reshape(shape)
        most = max(_ROWS, _MOST_VALUES // classes) * every_class
        labels = [
            torch.randperm(classes, generator=self._generator, device=_CPU)[:most],
            torch.randint(classes, (rows,), generator=self._generator, device=_CPU),
            torch.full((2 * (ignored != _NO_LABEL),), ignored, device=_CPU),
        ]
        return (
            torch.cat(labels).reshape(shape).to(_WIDE if self._like.is_floating_point() else None)
        )

    def __call__(self, z: Tensor, y: Tensor) -> _Observed:
        z = z.clone().requires_grad_()
        tape = Tape(like=z)
        value = self.box.call(tape.watch(z), y if self.labelled else tape.watch(y))
        steps = tape.leading_to(value.slot)  # type: ignore[attr-defined]
        if tape.escapes or not all(
            s.name.rstrip("_") in _ANALYTIC or tape.only_reshapes(s) for s in steps
        ):
            raise _Unknown
        if _options(steps, "poisson_nll_loss").get("full"):  # adds a term to targets above 1 only
            raise _Unknown
        arguments = (tape[step.reads[0]] for step in steps if step.name in _LINKS)
        link = next((u for u in arguments if u.requires_grad and u.numel() == z.numel()), None)
        (gradient,) = torch.autograd.grad(tape.plain(value), z)
        link = None if link is None else link.detach().reshape(z.shape)
        return _Observed(tape.plain(value).detach().reshape(()), gradient, steps, link)


def identify(box: AutogradLoss, targets: Tensor) -> Loss | None:
    """A loss in closed form that equals ``box``. ``targets`` are a few real ones."""
    if targets[0].numel() not in (1, box.outputs):
        return None
    probe = _Prober(box, targets)
    with no_warnings, torch.enable_grad():
        try:
            return next(_verified(probe, targets), None)
        except (_Unknown, RuntimeError, ValueError, LookupError, TypeError, AttributeError):
            return None


def _verified(probe: _Prober, targets: Tensor) -> Iterator[Loss]:
    y = probe.targets(_ROWS)
    zeros = torch.zeros_like(probe.uniform(len(y)))
    at_zero, at_one = probe(zeros, y), probe(zeros + 1, y)
    predictors = [(1.0, zeros[0])]
    if at_zero.link is not None and at_one.link is not None:
        scale, shift = float((at_one.link - at_zero.link)[0, 0]), at_zero.link[0]
        if scale != 0 and (abs(scale) != 1 or shift.any()):
            predictors.append((abs(scale), shift if scale > 0 else -shift))
    for scale, shift in predictors:
        for family in _families(probe, at_zero.steps, scale, shift):
            found = _match(probe, family(_CPU), scale, shift)
            if found is None:
                continue
            # The real targets may hold what the made-up ones did not, and the family refuses.
            inner = family(targets.device)
            if probe.box.ignore_index is None and inner.invalid(targets).any():
                continue
            plain = (found.scale, found.factor, found.by_rows) == (1, 1, False) and not shift.any()
            loss: Loss = inner
            if not plain:
                loss = found = copy.copy(found)
                found.inner, found.shift = inner, _on(targets.device, shift)
            loss.averages = probe.box.averages
            yield loss


def _on(device: torch.device, values: Any, outputs: int = -1) -> Any:
    if values is None:
        return None
    return values.detach().to(device, wide_dtype(device)).reshape(-1).expand(outputs)


def _options(steps: list[Step], *names: str) -> dict[str, Any]:
    return next((step.kwargs for step in steps if step.name in names), {})


def _families(probe: _Prober, steps: list[Step], scale: float, shift: Tensor) -> Iterator[Family]:
    outputs = probe.box.outputs
    if outputs > 1:
        options = _options(steps, "cross_entropy", "nll_loss")
        weight, ignored = options.get("weight"), options.get("ignore_index", _NO_LABEL)

        def softmax(smoothing: float, device: torch.device) -> Loss:
            return Softmax(outputs, _on(device, weight, outputs), smoothing, ignored)

        # The gradient is linear in the smoothing.
        y = probe.targets(_ROWS)
        u = probe.uniform(len(y))
        ends = [softmax(smoothing, _CPU) for smoothing in (0.0, 1.0)]
        basis = torch.stack(
            [e.derivatives(u, e.encode(y), None).residual.flatten() for e in ends], 1
        )
        seen = probe((u - shift) / scale, y).gradient.flatten()
        hard, uniform = torch.linalg.solve(basis.T @ basis, basis.T @ seen).tolist()
        smoothing = round(uniform / (hard + uniform), 12) if hard + uniform > 0 else -1.0
        if 0 <= smoothing <= 1:
            yield partial(softmax, smoothing)
    if not probe.labelled:
        given = _options(steps, "binary_cross_entropy_with_logits", "binary_cross_entropy")
        weights = given.get("weight"), given.get("pos_weight")
        yield lambda device: Logistic(outputs, *(_on(device, w, outputs) for w in weights))
        yield lambda _: Squared(outputs)
        yield lambda _: Poisson(outputs)


def _match(probe: _Prober, inner: Loss, scale: float, shift: Tensor) -> Rescaled | None:
    """The multiple of ``inner`` that the criterion is, if any."""
    ignored = _NO_LABEL if inner.ignore_index is None else inner.ignore_index
    seen = []
    for count, size in enumerate(_SIZES):
        y = probe.targets(_ROWS + count, ignored, every_class=count == 0)
        u = size * (2 * probe.uniform(len(y)) - 1)
        seen.append((inner.encode(y), (u - shift) / scale, probe((u - shift) / scale, y)))

    def agrees(loss: Loss, y: Tensor, z: Tensor, observed: _Observed) -> bool:
        total, size, residual, _ = loss.derivatives(z, y, None)
        mass = loss.mass(y, None) if probe.box.takes_mean else 1.0
        slack = _TOLERANCE * (
            residual.abs() + residual.abs().median() + 1e-3 * residual.abs().mean()
        )
        slopes = ((observed.gradient * mass - residual).abs() <= slack).all()
        return bool(slopes and (observed.value * mass - total).abs() <= _TOLERANCE * size)

    y, z, observed = seen[0]
    for by_rows, whole in ((False, None), (True, None), (True, probe.box)):
        if whole is not None and (probe.labelled or whole.dtype != _WIDE):
            break
        unit = Rescaled(inner, scale, shift, 1.0, by_rows)
        residual = unit.derivatives(z, y, None).residual
        mass = unit.mass(y, None) if probe.box.takes_mean else 1.0
        factor = float(mass * (observed.gradient * residual).sum() / residual.square().sum())
        factor = 1.0 if abs(factor - 1) < _TOLERANCE else factor
        loss = Rescaled(inner, scale, shift, factor, by_rows, whole)
        if factor > 0 and all(agrees(loss, *each) for each in seen):
            return loss
    return None
