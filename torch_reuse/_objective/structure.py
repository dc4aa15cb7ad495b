"""Works out from a few rows what a model and a criterion are, and how to differentiate them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._data.batch import Batch, move, row_count, row_weights, take
from torch_reuse._data.columns import Features
from torch_reuse._losses.autograd import AutogradLoss, Link
from torch_reuse._losses.pointwise import Differentiated
from torch_reuse._model.affine import NotAHead
from torch_reuse._model.call import ModelCall, Outputs, fitted_output, output_key, with_rows
from torch_reuse._model.criteria import as_loss, takes_classes_first
from torch_reuse._model.gradients import check_reached, warn_of_dropped, warn_of_hooks
from torch_reuse._model.head import Head, TracedHead, bare_layer, first_trace
from torch_reuse._model.heads import SeveralHeads
from torch_reuse._model.links import split_link
from torch_reuse._model.modules import check_repeatable, parameter_names, reached
from torch_reuse._model.roles import Roles
from torch_reuse._model.tokens import Tokens, each_token, is_tokenwise, token_loss
from torch_reuse._objective.autograd import AutogradObjective
from torch_reuse._objective.heads import HeadsObjective
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Objective

# Few, since a backbone runs on them several times; and a prime, unlike most other dimensions.
_PROBE_ROWS = 7


class PerformanceWarning(Warning):
    """A fit takes a slower way than a linear head would. It is no less exact.

    Examples:
        >>> warnings.simplefilter("ignore", PerformanceWarning)
    """


@dataclass(frozen=True)
class Structure:
    """An objective, and how a loader's batches become its rows.

    Attributes:
        sample: a few rows, with a backbone's features in place of their inputs.
        head: None if more than linear heads are trained, which ``slow_reason`` explains.
        tail: makes the model's output of the objective's predictor, unless they are the same.
        tokens: set if each token of a sequence is a row.
        added: a network's parameters that act as biases.
    """

    objective: Objective
    call: ModelCall
    sample: Batch
    head: Head | None = None
    tail: Link | None = None
    tokens: Tokens | None = None
    slow_reason: str = ""
    added: Sequence[Tensor] = ()

    @property
    def biases(self) -> Sequence[Tensor]:
        return self.added if self.head is None else self.head.biases

    @property
    def engine(self) -> str:
        if self.head is None:
            return "autograd_model"
        by_autograd = isinstance(self.objective.loss, AutogradLoss | Differentiated)
        return "autograd_loss" if by_autograd else "closed_form"

    @property
    def bare(self) -> bool:
        return self.head is not None and self.head.bare

    def extract(self, inputs: Any) -> Any:
        """Run the frozen function before the head."""
        assert self.head is not None
        return self.head.extract(move(Batch(inputs, None), self.objective.device).inputs)

    def rows(self, batch: Batch, padding: bool = False) -> Batch:
        """One row a token, if tokens are rows. ``padding`` keeps those that do not count."""
        if self.tokens is None:
            return batch
        if self.head is None:
            return self.tokens.rows(batch, each_token(batch.inputs), padding)
        inputs, extract = batch.inputs, self.head.extract if self.bare else self.extract
        values: Any = inputs.values if isinstance(inputs, Features) else extract(inputs)
        return self.tokens.rows(batch, Features(values.flatten(0, 1)), padding)

    def counted(self, rows: Batch) -> Tensor | None:
        """The places of the rows that have a weight and are not padding. None if all do."""
        counts = None if self.tokens is None else self.tokens.counts(rows)
        if (weight := row_weights(rows)) is not None:
            weighs = weight != 0
            counts = weighs if counts is None else counts & weighs
        return None if counts is None else counts.nonzero()[:, 0]


def analyse(
    model: nn.Module,
    trained: Sequence[Tensor],
    criterion: Any,
    sample: Batch,
    also_used: Sequence[int] = (),
) -> Structure:
    """Parameters that get no gradient are left out, but for those at the places ``also_used``."""
    sample = move(sample, trained[0].device)
    structure = _plain_layer(model, trained, criterion, sample)
    structure = structure or _traced(model, trained, criterion, sample, also_used)
    # Autograd runs the hooks on a network's modules.
    inputs = None if structure.head is None else sample.inputs
    warn_of_hooks(structure.call, structure.objective.parameters, inputs)
    return structure


def _traced(
    model: nn.Module,
    trained: Sequence[Tensor],
    criterion: Any,
    sample: Batch,
    also_used: Sequence[int],
) -> Structure:
    places = torch.arange(_PROBE_ROWS, device="cpu") % row_count(sample)
    probe = take(sample, places)
    with torch.enable_grad():
        call, returned = ModelCall.find(model, probe.inputs, trained[0].dtype)
    output = fitted_output(returned)
    used = [trained[i] for i in sorted({*reached([output], trained), *also_used})]
    check_reached(call, trained, used, probe.inputs)
    warn_of_dropped(call, [trained[i] for i in reached([output], trained)], output)
    if not isinstance(returned, Tensor):
        criterion = _of_tensor(criterion, output_key(returned), output.detach(), probe.targets)
    try:
        return _linear(call, used, criterion, probe, output.detach(), sample)
    except NotAHead as reason:
        return _network(call, used, criterion, probe, output, str(reason))


def _plain_layer(
    model: nn.Module, trained: Sequence[Tensor], criterion: Any, sample: Batch
) -> Structure | None:
    """The commonest model needs no forward to be understood."""
    layer, inputs = bare_layer(model), sample.inputs
    if layer is None or not any(parameter is layer.weight for parameter in trained):
        return None
    shape = inputs[0].shape if isinstance(inputs, tuple) else inputs.shape
    if len(shape) > 2 and shape[-1] == layer.in_features:  # perhaps tokens
        return None
    head = Head(layer.weight, layer.bias, trained, layer.out_features)
    head.extract(inputs)
    output = layer.weight.new_zeros(row_count(sample), head.outputs)
    objective = LinearObjective(head, as_loss(criterion, output, sample.targets))
    return Structure(objective, ModelCall(model, layer.weight.dtype), sample, head)


def _of_tensor(criterion: Any, key: Any, output: Tensor, targets: Tensor) -> Any:
    """The criterion as a function of the fitted tensor, if it wants the model's whole output."""

    def wrapped(z: Tensor, y: Tensor) -> Tensor:
        return criterion(Outputs({key: z}), y)

    try:
        wrapped(output, targets)
    except Exception:  # whatever it raises, it does not take a dict
        return criterion
    return wrapped


def _linear(
    call: ModelCall,
    trained: Sequence[Tensor],
    criterion: Any,
    probe: Batch,
    output: Tensor,
    sample: Batch,
) -> Structure:
    one_token = output.ndim == 3 and output.shape[1:2] == probe.targets.shape[1:2] == (1,)
    try:
        found = first_trace(call, trained, probe.inputs)
        kind = SeveralHeads if found.affines[1:] else TracedHead
        head = kind(call, trained, probe.inputs, found, one_token)
        generator = torch.Generator().manual_seed(0)
        z = torch.randn(head.replay.rows, head.outputs, generator=generator, device="cpu")
        z = z.to(trained[0])
        channels_first = head.replay.check_by_row(z)
        if head.tail is not None:
            head.tail.check_at_zero(z)
    except NotAHead:
        raise
    except Exception as error:  # the model has run, so the fault is the tape's
        raise NotAHead(f"its last steps cannot be replayed ({error})") from error
    if head.tail is not None and probe.offset is not None:
        raise NotAHead("an offset is added after a function of the linear map")
    # A head's features, not its output: a head of zeros would hide what comes before it.
    check_repeatable(head.retrace, probe, head.sample)
    tokens = None
    tail: Link | None = head.tail
    if head.tokens:
        whole = head.replay.as_recorded(z)
        if channels_first and probe.targets.numel() != len(z):
            raise NotAHead("the targets of one token lie apart")
        shape = head.replay(z).shape[1:]
        loss, tokens = token_loss(criterion, head.arranged(z), tail, whole, probe.targets, shape)
    else:
        several, by_class = isinstance(head, SeveralHeads), takes_classes_first(criterion)
        if several and by_class and _classes_last(output, probe.targets):
            tail = partial(_classes_first, tail, output.shape[1:])
        elif tail is None and (several or not by_class):
            z = z.reshape(output.shape) if len(output) == len(z) else z
        loss = as_loss(criterion, z, probe.targets, tail)
    if not head.bare:
        sample = probe._replace(inputs=Features(head.sample))
    if isinstance(head, SeveralHeads):
        return Structure(HeadsObjective(head, loss), call, sample, head, tail, tokens)
    return Structure(LinearObjective(head, loss), call, sample, head, tail, tokens)


def _network(
    call: ModelCall,
    trained: Sequence[Tensor],
    criterion: Any,
    probe: Batch,
    output: Tensor,
    reason: str,
) -> Structure:
    targets, rows = probe.targets, row_count(probe)
    predict, link = split_link(call, probe.inputs, output) if probe.offset is None else (call, None)
    output = with_rows(output.detach(), rows)
    check_repeatable(call, probe, output)
    flat = targets.ndim > 1 and len(output) == targets.shape[:2].numel() != rows
    if len(output) != rows and not flat:
        raise ValueError(
            f"the model must give one output a row; for {rows} rows it gave shape "
            f"{tuple(output.shape)}"
        )
    shaped = output.reshape(*targets.shape[:2], -1) if flat else output
    of_tokens = shaped.ndim == 3 and shaped.shape[:2] == targets.shape[:2]
    loss, tokens, z = None, None, shaped
    if of_tokens and is_tokenwise(call, trained, probe):
        with suppress(NotAHead):
            z = predict(probe.inputs).reshape(-1, shaped.shape[2])
            loss, tokens = token_loss(
                criterion, z, link, output, targets, (1,) * (not flat) + z.shape[1:]
            )
    if loss is None:
        z = shaped
        classes_last = _classes_last(z, targets) or (of_tokens and flat and targets.ndim == 2)
        tail = link and (lambda z: link(z.reshape(-1, *output.shape[1:])))
        if classes_last and takes_classes_first(criterion):
            tail = partial(_classes_first, tail, shaped.shape[1:])
        loss = as_loss(criterion, z, targets, tail)
    objective = AutogradObjective(call.model, predict, trained, loss, z[0].numel())
    roles, names = Roles(call, trained, probe.inputs), parameter_names(call.model, trained)
    added = [p for name, p in zip(names, trained, strict=True) if roles.is_bias(name)]
    return Structure(objective, call, probe, None, link if tokens else tail, tokens, reason, added)


def _classes_last(output: Tensor, targets: Tensor) -> bool:
    """Whether each row has several labels, and the output's last dimension must be the classes."""
    return output.ndim == 3 and output.shape[:2] == targets.shape and len({*output.shape[1:]}) == 2


def _classes_first(link: Link | None, shape: Sequence[int], z: Tensor) -> Tensor:
    return (z if link is None else link(z)).reshape(-1, *shape).movedim(-1, 1)
