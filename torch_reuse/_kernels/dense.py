"""The fused pass over dense rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._kernels import blocks, simd
from torch_reuse._kernels.fused import Job, loss_step
from torch_reuse._kernels.jit import compiled
from torch_reuse._kernels.threads import split_rows

# Partial sums in the arithmetic's dtype are moved into float64 after this many rows.
_FLUSH_ROWS = 1024
# Several tasks a thread even out their speeds, but each needs sums as large as the weights.
_TASKS_PER_THREAD, _FEW_WEIGHTS = 4, 1 << 15
_STAND_INS = {torch.float16: torch.uint16, torch.bfloat16: torch.int16}


@compiled
def _sweep(x: Any, model: Any, step: Any, scratch: Any, vectors: Any) -> None:
    simd.prefer_wide()
    (shift, shifts, w), (room, partial, narrow) = model, scratch
    (depth, outputs, width), rows = vectors.shape, len(room)
    size, stride, plain = w.itemsize, narrow.strides[1], min(depth, 2) * outputs
    residuals, apart = simd.address_of(narrow), narrow.strides[0]
    for first in range(0, len(x), rows):
        count = min(rows, len(x) - first)
        start, end = blocks.upcoming(x, first, rows)
        middle = (start + end) // 2
        block = blocks.take_block(x, first, shift, shifts or blocks.worth_copying(outputs), room)
        blocks.margins(block, count, width, w, (residuals + 2 * apart, stride), (start, middle))
        loss_step(step, first, count, narrow)
        # The curvatures lie right after the residuals, so one product serves both.
        for squared in range(1 + (depth > 1)):
            sums = partial[plain:] if squared else partial[:plain]
            factors, fetch = (
                (residuals + squared * apart, stride, size),
                (end if squared else middle, end),
            )
            blocks.correlate(block, count, width, factors, sums, squared > 0, fetch)
        if (first + rows) % _FLUSH_ROWS == 0 or first + rows >= len(x):
            for level in range(depth):
                for k in range(outputs):
                    for j in range(width):
                        vectors[level, k, j] += partial[level * outputs + k, j]
                        partial[level * outputs + k, j] = 0


def reads(x: Tensor, dtype: torch.dtype) -> bool:
    """Whether a pass in ``dtype`` can read ``x`` where it lies."""
    widens = x.dtype == torch.bfloat16 or (x.dtype == torch.float16 and simd.READS_FLOAT16)
    fills_vector = x.shape[1] * dtype.itemsize >= simd.VECTOR_BYTES
    return x.is_contiguous() and (x.dtype in (torch.float32, dtype) or (widens and fills_vector))


def fused_pass(x: Tensor, job: Job) -> tuple[np.ndarray, np.ndarray]:
    x = x if reads(x, job.weights.dtype) else x.to(job.weights.dtype).contiguous()
    values, weights = x.view(_STAND_INS.get(x.dtype, x.dtype)).numpy(), job.weights.numpy()
    (outputs, width), dtype = weights.shape, weights.dtype
    padded = blocks.padded_zeros((outputs + 1,), width, dtype)
    padded[:-1, :width], padded[-1, :width] = weights, 0 if job.shift is None else job.shift.numpy()
    model = padded[-1], job.shift is not None, padded[:-1]
    rows = blocks.block_rows(width * dtype.itemsize, outputs)

    def kernel(span: slice, step: Any, vectors: np.ndarray) -> None:
        work = blocks.padded_zeros((rows + job.depth * outputs,), width, dtype)
        scratch = work[:rows], work[rows:], blocks.aligned_zeros((3, outputs, rows), dtype)
        _sweep(values[span], model, step, scratch, vectors)

    per_thread = _TASKS_PER_THREAD if weights.size <= _FEW_WEIGHTS else 1
    return job.run(kernel, split_rows(len(x), weights.size, per_thread), rows)
