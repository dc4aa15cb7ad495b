"""Hands rows to their storage's fused pass, where the kernels know the loss."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch
from torch_reuse._kernels.dense import reads
from torch_reuse._kernels.fused import Job
from torch_reuse._losses.loss import Loss
from torch_reuse._objective.passes import Sums


def can_fuse(loss: Loss, rows: Batch, weights: Tensor) -> bool:
    return rows.inputs.fuses(len(weights)) and loss.kernel_form(rows.targets[:0], None) is not None


def needs_copy(x: Tensor | None, dtype: torch.dtype) -> bool:
    return x is not None and not reads(x, dtype)


def add_fused(
    sums: Sums,
    loss: Loss,
    rows: Batch,
    weights: Tensor,
    bias: Tensor,
    shift: Tensor | None,
    curvatures: Tensor | None = None,
) -> None:
    """Add the rows to a linear objective's sums, and write each one's ``curvatures``."""
    form = loss.kernel_form(rows.targets, rows.weight)
    assert form is not None
    job = Job(form, rows.offset, weights, bias, shift, len(sums["columns"]), curvatures)
    scalars, vectors = map(torch.from_numpy, rows.inputs.fused_pass(job))
    sums["loss"] += scalars[0].sum_to_size(sums["loss"].shape)
    sums["magnitude"] += scalars[1].sum_to_size(sums["loss"].shape)
    sums["totals"] += scalars[2:]
    sums["columns"] += vectors
