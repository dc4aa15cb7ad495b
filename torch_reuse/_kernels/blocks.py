"""Products with a block of a few dense rows, which stays in cache between them.

A block is an address and a row stride in bytes. Its rows may be read to the end of their last
strip, so weights are padded with zeros, and the padding of sums means nothing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_reuse._kernels import tiles
from torch_reuse._kernels.jit import inlined, part
from torch_reuse._kernels.simd import (
    LINE_BYTES,
    VECTOR_BYTES,
    address_of,
    copy_vector,
    item_bytes,
)
from torch_reuse._kernels.tiles import STRIP_BYTES

# Beyond this, the weights outweigh a block of rows, so it is they that are read only once.
_MANY_OUTPUTS = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    total = np.dtype(dtype).itemsize * math.prod(shape)
    memory = np.zeros(total + LINE_BYTES, np.uint8)
    start = -memory.__array_interface__["data"][0] % LINE_BYTES
    return memory[start : start + total].view(dtype).reshape(shape)


def padded_zeros(leading: tuple[int, ...], width: int, dtype: Any) -> np.ndarray:
    """Aligned rows of whole strips. An odd number of lines a row spreads them over the cache."""
    size = np.dtype(dtype).itemsize
    lines = -(-width * size // STRIP_BYTES) * STRIP_BYTES // LINE_BYTES | 1
    return aligned_zeros((*leading, lines * LINE_BYTES // size), dtype)


def block_rows(row_bytes: int, outputs: int) -> int:
    """One output's block fits the first-level cache. More outputs need more rows to share."""
    if outputs > _MANY_OUTPUTS:
        return 128 if row_bytes <= 4096 else 64
    if outputs > 2:
        return 64 if row_bytes <= 2560 else 32
    return 64 if row_bytes <= 256 else 32 if row_bytes <= 768 else 8 if row_bytes <= 4096 else 4


@inlined
def worth_copying(outputs: int) -> bool:
    """Whether rows are read so often that their alignment matters."""
    return outputs > 12


@inlined
def _copy_row(x: Any, row: int, minus: Any, room: Any, place: int) -> None:
    width, size, one = x.shape[1], item_bytes(room), room.dtype.type(1)
    lanes, base = VECTOR_BYTES // size, address_of(minus)
    if width < lanes:
        for j in range(width):
            room[place, j] = x[row, j] - minus[j]
        return
    source = address_of(x) + row * width * item_bytes(x)
    target = address_of(room) + place * room.strides[0]
    for j in range(0, width - lanes, lanes):
        copy_vector(source + j * item_bytes(x), x, base + j * size, one, target + j * size)
    j = width - lanes  # the last vector overlaps the one before
    copy_vector(source + j * item_bytes(x), x, base + j * size, one, target + j * size)


@part
def take_block(x: Any, first: int, shift: Any, copies: bool, room: Any) -> tuple[int, int]:
    """The next rows: where they lie if that will do, or else in ``room``, less ``shift``."""
    overrun = (first + len(room) - 1) * x.shape[1] + room.shape[1] > x.size
    if not (copies or overrun) and item_bytes(x) == item_bytes(room):
        return address_of(x) + first * x.shape[1] * item_bytes(x), x.shape[1] * item_bytes(x)
    for i in range(min(len(room), len(x) - first)):
        _copy_row(x, first + i, shift, room, i)
    return address_of(room), room.strides[0]


@inlined
def _group(outputs: int, most: int) -> int:
    """The size that splits the outputs into the fewest and most even tiles."""
    return outputs if outputs <= most else -(-outputs // -(-outputs // most))


@part
def margins(block: Any, count: int, width: int, w: Any, z: Any, fetch: Any) -> None:
    """``z = w @ block.T``, for ``count`` rounded up to four rows. ``fetch`` is prefetched."""
    steps, group = -(-width * item_bytes(w) // VECTOR_BYTES), _group(len(w), tiles.MOST_DOTS)
    cursor, iterations = fetch[0], -(-count // 4) * -(-len(w) // group) * steps
    step = min(-((cursor - fetch[1]) // iterations), tiles.LONGEST_STEP)
    span = group if len(w) > _MANY_OUTPUTS else len(w)
    for first in range(0, len(w), span):
        for i in range(0, count, 4):
            rows = block[0] + i * block[1], block[1]
            for k in range(first, min(first + span, len(w)), group):
                weights = address_of(w) + k * w.strides[0], w.strides[0]
                out = z[0] + k * z[1] + i * item_bytes(w), z[1]
                tiles.dots(w, rows, weights, out, min(group, len(w) - k), steps, (cursor, step))
                cursor += step * steps


@part
def correlate(
    block: Any, count: int, width: int, r: Any, sums: Any, squared: bool, fetch: Any
) -> None:
    """``sums += r @ block``, or the same with its squares. ``fetch`` is prefetched."""
    strips, group = -(-width * item_bytes(sums) // STRIP_BYTES), _group(len(sums), tiles.MOST_OUTER)
    cursor, iterations = fetch[0], strips * -(-len(sums) // group) * count
    step = min(-((cursor - fetch[1]) // iterations), tiles.LONGEST_STEP)
    for at in range(0, strips * STRIP_BYTES, STRIP_BYTES):
        strip = block[0] + at, block[1]
        for k in range(0, len(sums), group):
            factors, outputs = (r[0] + k * r[1], r[1], r[2]), min(group, len(sums) - k)
            out = address_of(sums) + k * sums.strides[0] + at, sums.strides[0]
            if squared:
                tiles.outer_of_squares(sums, strip, factors, out, outputs, count, (cursor, step))
            else:
                tiles.outer(sums, strip, factors, out, outputs, count, (cursor, step))
            cursor += step * count


@inlined
def upcoming(x: Any, first: int, rows: int) -> tuple[int, int]:
    """The addresses to prefetch while working on the block at ``first``: the next but one."""
    size = rows * x.shape[1] * item_bytes(x)
    start = address_of(x) + first * x.shape[1] * item_bytes(x) + 2 * size
    return start, start + size
