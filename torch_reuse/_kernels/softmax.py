"""Cross-entropy with class labels, in the dtype of the logits.

Blocks have shape (classes, rows), so that loops over rows vectorise for any number of classes.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._kernels import simd
from torch_reuse._kernels.elementary import any_log1p, decay
from torch_reuse._kernels.jit import compiled, inlined, part
from torch_reuse._kernels.threads import run_tasks, split_rows

_BLOCK_ROWS = 64
# An exponential and the sums around it take as long as this many steps of a product.
_WORK_PER_LOGIT = 16


@part
def block_terms(block: Any, count: int, labels: Any, mass: Any, work: Any, curved: bool) -> float:
    """The loss of the logits in ``block[2]``. ``work`` has four rows, and the block's dtype.

    ``block[0]`` gets the residuals and, if ``curved``, ``block[1]`` the curvatures.
    """
    simd.prefer_wide()
    r, h, z, top, ties, rest, scale = (
        block[0],
        block[1],
        block[2],
        work[0],
        work[1],
        work[2],
        work[3],
    )
    zero, one, loss = work.dtype.type(0), work.dtype.type(1), 0.0
    for i in range(count):
        top[i], ties[i], rest[i] = z[0, i], -one, zero
    for k in range(1, len(z)):
        for i in range(count):
            top[i] = z[k, i] if z[k, i] > top[i] else top[i]
    # The largest term is 1. Summing the rest apart keeps 1 - p accurate where p is nearly 1.
    for k in range(len(z)):
        for i in range(count):
            r[k, i] = term = decay(z[k, i] - top[i])
            ties[i] += one if term == one else zero
            rest[i] += zero if term == one else term
    for i in range(count):
        rest[i] += ties[i]
        loss += mass[i] * any_log1p(np.float64(rest[i]))
    for i in range(count):
        label = np.uintp(labels[i])
        loss += mass[i] * (np.float64(top[i]) - z[label, i])
        ties[i] = _others(rest[i], r[label, i], one)
    for i in range(count):
        top[i] = one / (one + rest[i])
        scale[i] = mass[i] * top[i]
    for k in range(len(z)):
        if curved:
            for i in range(count):
                h[k, i] = scale[i] * r[k, i] * (_others(rest[i], r[k, i], one) * top[i])
        for i in range(count):
            r[k, i] *= scale[i]
    for i in range(count):
        r[np.uintp(labels[i]), i] = -scale[i] * ties[i]
    return loss


@inlined
def _others(rest: float, term: float, one: float) -> float:
    """The sum of the other terms. The branch keeps ``rest`` from being added to 1 first."""
    return rest if term == one else rest + one - term


@compiled
def _sweep(z: Any, labels: Any, mass: Any, out: Any, first: int, block: Any, work: Any) -> float:
    simd.prefer_wide()
    loss, size = 0.0, simd.item_bytes(block)
    for start in range(0, len(labels), _BLOCK_ROWS):
        count, at = min(_BLOCK_ROWS, len(labels) - start), first + start
        for k in range(block.shape[1]):
            simd.copy_bytes(z[0] + k * z[1] + at * size, simd.address_of(block[2, k]), count * size)
        loss += block_terms(block, count, labels[start:], mass[start:], work, len(out) > 1)
        for level in range(len(out)):
            for k in range(block.shape[1]):
                target = simd.address_of(out[level, k]) + at * size
                simd.copy_bytes(simd.address_of(block[level, k]), target, count * size)
    return loss


def evaluate(z: Tensor, labels: Tensor, mass: Tensor, curved: bool) -> tuple[Tensor, Tensor]:
    """The total loss, and a stack of the residuals and perhaps the curvatures, shaped like z."""
    logits = (z.T if z.stride(0) == 1 else z.T.contiguous()).detach().numpy()
    sides = [side.reshape(-1).double().contiguous().numpy() for side in (labels, mass)]
    out, spans = (
        z.new_empty((1 + curved, *logits.shape)),
        split_rows(len(z), _WORK_PER_LOGIT * len(logits), 1),
    )
    losses, source = np.zeros(len(spans)), (logits.ctypes.data, logits.strides[0])

    def task(index: int) -> None:
        span = spans[index]
        scratch = (
            np.zeros((*shape, _BLOCK_ROWS), logits.dtype) for shape in ((3, len(logits)), (4,))
        )
        losses[index] = _sweep(
            source, *(side[span] for side in sides), out.numpy(), span.start, *scratch
        )

    run_tasks(task, len(spans))
    return torch.from_numpy(losses).sum(), out.mT
