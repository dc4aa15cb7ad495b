"""Products with dense CPU rows. Torch's own are slow when there are few outputs."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_reuse._kernels import blocks
from torch_reuse._kernels.fused import flushed
from torch_reuse._kernels.jit import compiled
from torch_reuse._kernels.simd import address_of
from torch_reuse._kernels.threads import add_up, run_tasks, split_rows

# Weights much larger than this fall out of a core's cache, and a blocked product does better.
_MOST_WEIGHTS = 1 << 17
# Up to this width a block of rows stays there instead, however many outputs there are.
_MOST_COLUMNS = 2048
_FEWEST_VALUES = 1 << 18


def weights_fit(outputs: int, width: int) -> bool:
    return outputs == 1 or width <= _MOST_COLUMNS or outputs * width <= _MOST_WEIGHTS


def suits(x: Tensor, outputs: int = 1) -> bool:
    plain = x.dtype in (torch.float32, torch.float64) and x.is_contiguous()
    return x.numel() >= _FEWEST_VALUES and weights_fit(outputs, x.shape[1]) and plain


@compiled
def _margins(x: Any, w: Any, z: Any, start: int, room: Any) -> None:
    rows = len(room) - 1
    for first in range(0, len(x), rows):
        block = blocks.take_block(x, first, room[rows], blocks.worth_copying(len(w)), room[:rows])
        out = address_of(z) + (start + first) * z.itemsize, z.shape[1] * z.itemsize
        ahead = blocks.upcoming(x, first, rows)
        blocks.margins(block, min(rows, len(x) - first), x.shape[1], w, out, ahead)


@compiled
def _correlate(x: Any, r: Any, squared: bool, sums: Any, room: Any) -> None:
    rows = len(room) - 1
    for first in range(0, len(x), rows):
        block = blocks.take_block(
            x, first, room[rows], blocks.worth_copying(len(sums)), room[:rows]
        )
        factors, ahead = (r[0] + first * r[2], r[1], r[2]), blocks.upcoming(x, first, rows)
        count = min(rows, len(x) - first)
        blocks.correlate(block, count, x.shape[1], factors, sums, squared, ahead)


@compiled
def _round_trip(x: Any, model: Any, r: Any, start: int, sums: Any, room: Any) -> None:
    (w, bias, h), rows = model, len(room) - 1
    for first in range(0, len(x), rows):
        block = blocks.take_block(x, first, room[rows], blocks.worth_copying(len(w)), room[:rows])
        count, at = min(rows, len(x) - first), start + first
        out, (near, far) = address_of(r) + at * r.itemsize, blocks.upcoming(x, first, rows)
        middle, apart = (near + far) // 2, r.shape[1] * r.itemsize
        blocks.margins(block, count, x.shape[1], w, (out, apart), (near, middle))
        for k in range(len(w)):
            for i in range(at, at + count):
                r[k, i] = flushed(h[i, k] * (r[k, i] + bias[k]), r)
        factors = out, apart, r.itemsize
        blocks.correlate(block, count, x.shape[1], factors, sums, False, (middle, far))


@compiled
def scrambled_products(bits: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """The sums behind the hashes of rows."""
    sums = np.empty(len(bits), np.int32)
    for i in range(len(bits)):
        total = np.int64(0)  # its low 32 bits are what counts
        for j in range(bits.shape[1]):
            total += np.int32(((bits[i, j] >> 15) ^ bits[i, j]) * multipliers[j])
        sums[i] = total
    return sums


def _room(x: np.ndarray, tasks: int, outputs: int) -> np.ndarray:
    """For each task, a block to copy rows into, and then a row of zeros."""
    rows = blocks.block_rows(x.shape[1] * x.itemsize, outputs)
    return blocks.padded_zeros((tasks, rows + 1), x.shape[1], x.dtype)


def _for_margins(x: np.ndarray, w: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The weights in whole strips, and room for the margins of whole tiles."""
    weights = blocks.padded_zeros((len(w),), x.shape[1], x.dtype)
    weights[:, : x.shape[1]] = w.numpy()
    return weights, np.empty((len(w), -(-len(x) // 4) * 4), x.dtype)


def margins(x: Tensor, w: Tensor) -> Tensor:
    """``w @ x.T``."""
    rows, spans = x.numpy(), split_rows(len(x), w.numel(), per_thread=1)
    (weights, z), room = _for_margins(rows, w), _room(rows, len(spans), len(w))
    run_tasks(lambda i: _margins(rows[spans[i]], weights, z, spans[i].start, room[i]), len(spans))
    return torch.from_numpy(z[:, : len(x)])


def correlate(x: Tensor, r: Tensor, squared: bool) -> Tensor:
    """``r @ x``, or the same with x's entries squared."""
    rows, factors = x.numpy(), r.to(x.dtype)
    spans, strides = split_rows(len(x), len(r) * x.shape[1], per_thread=1), factors.stride()
    across, along = strides[0] * x.itemsize, strides[1] * x.itemsize
    sums = blocks.padded_zeros((len(spans), len(r)), x.shape[1], rows.dtype)
    room = _room(rows, len(spans), len(r))

    def task(index: int) -> None:
        span = spans[index]
        start = factors.data_ptr() + span.start * along
        _correlate(rows[span], (start, across, along), squared, sums[index], room[index])

    run_tasks(task, len(spans))
    return torch.from_numpy(sums[..., : x.shape[1]]).sum(0)


def round_trip(x: Tensor, w: Tensor, bias: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """``r.T @ x`` and ``r = h * (x @ w.T + bias)``, from one reading."""
    rows, spans = x.numpy(), split_rows(len(x), 2 * w.numel(), per_thread=1)
    (weights, r), room = _for_margins(rows, w), _room(rows, len(spans), len(w))
    model = weights, *(part.double().contiguous().numpy() for part in (bias, h))
    sums = blocks.padded_zeros((len(spans), len(w)), x.shape[1], rows.dtype)
    run_tasks(
        lambda i: _round_trip(rows[spans[i]], model, r, spans[i].start, sums[i], room[i]),
        len(spans),
    )
    return torch.from_numpy(add_up(sums)[:, : x.shape[1]]), torch.from_numpy(r[:, : len(x)].T)
