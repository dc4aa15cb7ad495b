"""Hands dense CPU rows to the fused kernel, where it knows the loss."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._data.batch import Batch
from torch_reuse._kernels.blocks import block_rows, padded_zeros
from torch_reuse._kernels.dense import fused_pass
from torch_reuse._kernels.products import weights_fit
from torch_reuse._kernels.threads import run_tasks, split_rows
from torch_reuse._objective.loss import Loss
from torch_reuse._objective.objective import Sums

_FEW_ROWS = 256
_TASKS_PER_THREAD = 4
_ABSENT = np.empty((0, 1))


def can_fuse(loss: Loss, rows: Batch, weights: Tensor) -> bool:
    x = rows.inputs.strided
    if x is None or not _kernels.enabled(x.device) or not weights_fit(*weights.shape):
        return False
    # Columns stored one after another, as pandas gives them, are read faster than transposed.
    if x.stride(0) < x.stride(1) and len(x) > _FEW_ROWS:
        return False
    return loss.kernel_form(rows.targets[:0], None) is not None


def needs_copy(x: Tensor, dtype: torch.dtype) -> bool:
    return not x.is_contiguous() or x.dtype not in (torch.float32, dtype)


def add_fused(
    sums: Sums, loss: Loss, rows: Batch, weights: Tensor, bias: Tensor, shift: Tensor | None
) -> None:
    """Add the rows to a linear objective's sums."""
    x, form = rows.inputs.strided, loss.kernel_form(rows.targets, rows.weight)
    assert form is not None
    if needs_copy(x, weights.dtype):
        x = x.to(weights.dtype).contiguous()
    per_row = [x.numpy()] + [
        _ABSENT if part is None else part.reshape(len(x), -1).double().contiguous().numpy()
        for part in (form.targets, form.weights, rows.offset)
    ]
    (depth, outputs, width), dtype = sums["columns"].shape, weights.numpy().dtype
    padded = padded_zeros((outputs + 1,), width, dtype)
    padded[:-1, :width], padded[-1, :width] = weights.numpy(), 0 if shift is None else shift.numpy()
    model = padded[-1], shift is not None, padded[:-1], bias.contiguous().numpy(), *form[:2]
    spans = split_rows(len(x), weights.numel(), _TASKS_PER_THREAD)
    work_rows = depth * outputs + block_rows(width * weights.itemsize, outputs)
    # The gap keeps tasks off each other's cache lines.
    scalars = np.zeros((len(spans), 4 * outputs + 16))
    vectors = np.zeros((len(spans), depth, outputs, width))

    def task(index: int) -> None:
        data = tuple(part[spans[index]] for part in per_row)
        scalar_sums = scalars[index, : 4 * outputs].reshape(4, outputs)
        fused_pass(
            data, model, padded_zeros((work_rows,), width, dtype), scalar_sums, vectors[index]
        )

    run_tasks(task, len(spans))
    with np.errstate(invalid="ignore", over="ignore"):  # the solver rejects an overflow
        scalar_sums = scalars.sum(0)[: 4 * outputs].reshape(4, outputs)
        sums["loss"] += scalar_sums[0].sum()
        sums["magnitude"] += scalar_sums[1].sum()
        sums["totals"] += torch.from_numpy(scalar_sums[2:])
        sums["columns"] += torch.from_numpy(vectors.sum(0))
