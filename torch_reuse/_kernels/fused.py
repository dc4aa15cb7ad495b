"""What every storage's fused pass shares: the loss on a block of rows, and the split into tasks.

A fused pass reads each block of rows once. It computes the block's margins, calls
:func:`loss_step`, and multiplies the block by the residuals while that is still in cache.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload
from torch import Tensor

from torch_reuse._kernels import simd, softmax
from torch_reuse._kernels.formulas import KernelForm
from torch_reuse._kernels.jit import PART_OPTIONS, inlined, part
from torch_reuse._kernels.threads import add_up, run_tasks

# Smaller factors of float32 products become 0, since arithmetic on denormals is slow.
NEARLY_DENORMAL = 1e-35
_ABSENT = np.empty((0, 1))


class Job(NamedTuple):
    """A pass over ``x - shift``. Products are in the dtype of ``weights``, the rest in float64.

    Attributes:
        depth: 1 for the gradient alone; 3 to add the curvature-weighted sums of the columns and
            of their squares.
        curvatures: of shape (rows, outputs), to be filled with those of a pointwise loss.
    """

    loss: KernelForm
    offset: Tensor | None
    weights: Tensor
    bias: Tensor
    shift: Tensor | None
    depth: int
    curvatures: Tensor | None = None

    def run(
        self, kernel: Callable[[slice, Any, np.ndarray], None], spans: list[slice], block_rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Call ``kernel(span, step, vectors)`` for each span of rows, and add up the results.

        ``step`` is for :func:`loss_step`. The kernel adds to ``vectors``, which has shape (depth,
        outputs, width). Returned first are each output's sums of the loss, its size, the residual
        and the curvature.
        """
        outputs, width = self.weights.shape
        sides = [
            _ABSENT if side is None else side.reshape(len(side), -1).double().contiguous().numpy()
            for side in (self.loss.targets, self.loss.weights, self.offset, self.curvatures)
        ]
        model = (
            self.loss.address,
            self.loss.parameter,
            self.bias.contiguous().numpy(),
            self.depth > 1,
        )
        # The gap keeps tasks off each other's cache lines.
        scalars = np.zeros((len(spans), 4 + 16 // outputs, outputs))
        vectors = np.zeros((len(spans), self.depth, outputs, width))

        def task(index: int) -> None:
            if self.loss.address is None:
                work = np.zeros((4, block_rows), self.weights.numpy().dtype)
            else:
                work = np.zeros((7, outputs, block_rows))
                work[2] = 1.0  # the rows' weights, if they have none
            step = (*(side[spans[index]] for side in sides), *model, work, scalars[index])
            kernel(spans[index], step, vectors[index])

        run_tasks(task, len(spans))
        return add_up(scalars)[:4], add_up(vectors)


@inlined
def flushed(value: float, like: Any) -> float:
    return 0.0 if simd.item_bytes(like) == 4 and abs(value) < NEARLY_DENORMAL else value


@part
def _gather(source: Any, first: int, count: int, out: Any) -> None:
    """``out = source[first : first + count].T``. One column serves every output."""
    for k in range(len(out) if len(source) else 0):
        column = min(k, source.shape[1] - 1)
        for i in range(count):
            out[k, i] = source[first + i, column]


def loss_step(step: Any, first: int, count: int, block: Any) -> None:
    """Add the loss of ``count`` rows to the sums, from row ``first`` of the task's span on.

    ``block`` has shape (3, outputs, block_rows) and the weights' dtype. Its last part holds the
    margins, without the bias. The first gets the weighted residuals and, in a job deeper than 1,
    the second the curvatures. For compiled code only.
    """
    raise NotImplementedError


@overload(loss_step, PART_OPTIONS, strict=False)
def _choose_step(step: Any, first: int, count: int, block: Any) -> Any:
    return _softmax_step if step[4] == types.none else _pointwise_step


def _softmax_step(step: Any, first: int, count: int, block: Any) -> None:
    simd.prefer_wide()
    labels, mass, offset, _, _, _, bias, curved, work, scalars = step
    for k in range(len(bias)):
        constant = block.dtype.type(bias[k])
        for i in range(count):
            block[2, k, i] += constant
        for i in range(count if len(offset) else 0):
            block[2, k, i] += offset[first + i, min(k, offset.shape[1] - 1)]
    loss = softmax.block_terms(block, count, labels[first:, 0], mass[first:, 0], work, curved)
    scalars[0, 0] += loss
    scalars[1, 0] += loss
    for level in range(1 + curved):
        for k in range(len(bias)):
            total = block.dtype.type(0)
            for i in range(count):
                total += block[level, k, i]
            scalars[2 + level, k] += total


def _pointwise_step(step: Any, first: int, count: int, block: Any) -> None:
    simd.prefer_wide()
    y, weight, offset, curvatures, formula, parameter, bias, _, wide, scalars = step
    _, outputs, rows = block.shape
    z, targets, shares, offsets, terms = wide[0], wide[1], wide[2], wide[3], wide[4:]
    _gather(y, first, count, targets)
    _gather(weight, first, count, shares)
    _gather(offset, first, count, offsets)
    for k in range(outputs):
        for i in range(rows):
            z[k, i] = block[2, k, i] + (bias[k] + offsets[k, i])
    simd.call_formula(formula, outputs, rows, parameter, z, targets, terms)
    for k in range(outputs):
        total = magnitude = residual = curvature = 0.0
        for i in range(count):
            block[0, k, i] = flushed(shares[k, i] * terms[1, k, i], block)
            block[1, k, i] = flushed(shares[k, i] * terms[2, k, i], block)
            total += shares[k, i] * terms[0, k, i]
            magnitude += shares[k, i] * abs(terms[0, k, i])
            residual += block[0, k, i]
            curvature += block[1, k, i]
        for i in range(count if len(curvatures) else 0):
            curvatures[first + i, k] = block[1, k, i]
        scalars[0, k] += total
        scalars[1, k] += magnitude
        scalars[2, k] += residual
        scalars[3, k] += curvature
