"""Any model, differentiated by autograd. The model's own parameters are never touched."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

from torch_reuse._data.batch import Batch
from torch_reuse._losses.loss import Loss
from torch_reuse._model.call import explained
from torch_reuse._model.modules import parameter_names
from torch_reuse._objective.gradient_only import GradientOnly
from torch_reuse._objective.objective import Linearisation, unflatten
from torch_reuse._objective.passes import Request, Sums
from torch_reuse._switches import no_cudnn, plain_attention

Predict = Callable[[Any, dict[str, Tensor]], Tensor]

# How well a product by the Jacobian must agree with the one by its transpose.
_ADJOINT_TOLERANCE = 1e-3


class AutogradObjective(GradientOnly):
    """``predict(inputs, parameters)`` gives the loss's argument."""

    def __init__(
        self,
        model: nn.Module,
        predict: Predict,
        parameters: Sequence[Tensor],
        loss: Loss,
        outputs: int,
    ) -> None:
        super().__init__(parameters, loss, outputs)
        self._predict, self._names = predict, parameter_names(model, parameters)
        self._model = model
        self._twice_differentiable: bool | None = None
        # cuDNN cannot differentiate a recurrent layer in eval mode, and none of them twice.
        recurs = self.device.type == "cuda" and any(
            isinstance(m, nn.RNNBase) for m in model.modules()
        )
        self._backend = no_cudnn if recurs else nullcontext()

    def _encode_inputs(self, inputs: Any) -> Any:
        return inputs

    def _add(self, sums: Sums, request: Request, rows: Batch) -> None:
        self._add_linearised(sums, rows, self._linearised(rows, request.point, nullcontext()))

    def _resolution(self, request: Request) -> float:
        return max(torch.finfo(self.dtype).eps, 16 * torch.finfo(self.wide).eps)

    def _pieces(self, point: Tensor) -> list[Tensor]:
        return unflatten(point.detach().to(self.dtype), self.parameters)

    def _output(self, rows: Batch, pieces: Sequence[Tensor]) -> Tensor:
        output = self._predict(rows.inputs, dict(zip(self._names, pieces, strict=True)))
        if output.numel() != len(rows.targets) * self.outputs:
            raise ValueError(
                f"the model must give {self.outputs} outputs for each of {len(rows.targets)} rows, "
                f"as it did for the first batch; got shape {tuple(output.shape)}. Pad all "
                "sequences to one length, and their labels with -100"
            )
        return output.reshape(len(rows.targets), -1)

    def linearise(self, rows: Batch, point: Tensor, shift: Tensor | None) -> Linearisation:
        return self._linearised(rows, point, plain_attention)

    def _linearised(self, rows: Batch, point: Tensor, attention: Any) -> Linearisation:
        leaves = [piece.requires_grad_() for piece in self._pieces(point)]
        with torch.enable_grad(), attention, self._backend:
            output = self._output(rows, leaves)

        @contextmanager
        def as_in_the_forward() -> Iterator[None]:
            """A checkpoint runs its layers again in the backward, and must find the same."""
            values = dict(zip(self._names, leaves, strict=True))
            trial = _reparametrize_module(self._model, values, tie_weights=True)
            with trial, attention, self._backend:
                yield

        def vjp(r: Tensor, differentiable: bool = False) -> Tensor:
            if not output.requires_grad:  # these rows take a branch without trained parameters
                return self.zeros(self.size)
            with as_in_the_forward(), explained("differentiated"):
                parts = torch.autograd.grad(
                    output, leaves, r.to(output.dtype), True, differentiable, materialize_grads=True
                )
            return torch.cat([part.to_dense().reshape(-1) for part in parts]).to(self.wide)

        @cache
        def transposed() -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                dummy = torch.zeros_like(output, requires_grad=True)
                return vjp(dummy, True), dummy

        def exact_jvp(change: Tensor) -> Tensor:
            # The vjp is linear in its argument, so differentiating it gives the Jacobian.
            pulled, dummy = transposed()
            with as_in_the_forward():
                return torch.autograd.grad(pulled, dummy, change, True)[0]

        def jvp(change: Tensor) -> Tensor:
            if self._twice_differentiable is None:
                self._twice_differentiable = self._are_adjoint(exact_jvp, vjp, output)
            if self._twice_differentiable and output.requires_grad:
                return exact_jvp(change)
            return self._difference(rows, point, change)

        z = output.detach()
        return Linearisation(z if rows.offset is None else z + rows.offset, jvp, vjp)

    def _are_adjoint(self, jvp: Any, vjp: Any, output: Tensor) -> bool:
        """A backward that cannot be differentiated may raise, or may silently drop its share."""
        generator = torch.Generator().manual_seed(0)
        r = torch.randn(output.shape, generator=generator, device="cpu").to(output)
        pulled = vjp(r)
        try:
            pushed = float((jvp(pulled) * r).sum())
        except (RuntimeError, ValueError):
            return False
        return math.isclose(pushed, float(pulled @ pulled), rel_tol=_ADJOINT_TOLERANCE)

    def _difference(self, rows: Batch, point: Tensor, change: Tensor) -> Tensor:
        """A central difference. Only the metric rests on it, never the gradient."""
        reach = torch.finfo(self.dtype).eps ** (1 / 3) * point.abs().max().clamp(min=0.1)
        length = reach / change.abs().max().clamp(min=torch.finfo(self.dtype).tiny)
        ahead, behind = (
            self._output(rows, self._pieces(point + s * change)) for s in (length, -length)
        )
        return ((ahead - behind).to(self.wide) / (2 * length)).to(ahead.dtype)
