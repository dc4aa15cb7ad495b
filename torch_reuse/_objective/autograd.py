"""Any model, differentiated by autograd. The model's own parameters are never touched."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._data.batch import Batch
from torch_reuse._objective.loss import Loss
from torch_reuse._objective.model import call_model
from torch_reuse._objective.objective import Linearisation, Objective, Request, Sums, unflatten


class AutogradObjective(Objective):
    def __init__(
        self, model: nn.Module, parameters: Sequence[nn.Parameter], loss: Loss, outputs: int
    ) -> None:
        super().__init__(parameters, loss, outputs)
        names = {id(parameter): name for name, parameter in model.named_parameters()}
        self.model, self._names = model, [names[id(parameter)] for parameter in parameters]

    def _encode_inputs(self, inputs: Any) -> Any:
        return inputs

    def new_sums(self, request: Request) -> Sums:
        return super().new_sums(request) | {"gradient": self.zeros(self.size)}

    def _add(self, sums: Sums, request: Request, rows: Batch) -> None:
        z, _, vjp = self.linearise(rows, request.point, None)
        total, magnitude, residual, _ = self.loss.derivatives(z, rows.targets, rows.weight)
        sums["loss"] += total
        sums["magnitude"] += magnitude
        sums["gradient"] += vjp(residual)

    def _finish(self, sums: Sums, request: Request, divisor: Tensor) -> tuple[Tensor, None]:
        return sums["gradient"] / divisor, None

    def _resolution(self, request: Request) -> float:
        return max(torch.finfo(self.dtype).eps, 16 * torch.finfo(self.wide).eps)

    def linearise(self, rows: Batch, point: Tensor, shift: Tensor | None) -> Linearisation:
        with torch.enable_grad():
            leaf = point.detach().requires_grad_()
            pieces = unflatten(leaf.to(self.dtype), self.parameters)
            values = dict(zip(self._names, pieces, strict=True))
            output = call_model(self.model, rows.inputs, self.dtype, values)
            if len(output) != len(rows.targets) or output[0].numel() != self.outputs:
                raise ValueError(
                    f"the model must give {self.outputs} outputs for each of {len(rows.targets)} "
                    f"rows, as it did for the first batch; got shape {tuple(output.shape)}"
                )
            output = output.reshape(len(output), -1)
        if not output.requires_grad:
            raise ValueError("the model's output does not depend on any parameter being trained")

        def vjp(r: Tensor, differentiable: bool = False) -> Tensor:
            r = r.to(output.dtype)
            return torch.autograd.grad(output, leaf, r, True, differentiable)[0]

        @cache
        def transposed() -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                dummy = torch.zeros_like(output, requires_grad=True)
                return vjp(dummy, True), dummy

        def jvp(change: Tensor) -> Tensor:
            # The vjp is linear in its argument, so differentiating it gives the Jacobian.
            return torch.autograd.grad(*transposed(), change, True)[0]

        z = output.detach()
        return Linearisation(z if rows.offset is None else z + rows.offset, jvp, vjp)
