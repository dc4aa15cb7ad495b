"""The innermost loops of matrix products, each keeping a tile of the result in registers.

A matrix is an address followed by its strides in bytes. ``ahead`` is an address and a step: each
iteration prefetches there and moves on, so that memory and arithmetic overlap.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_reuse._kernels.simd import LINE_BYTES, REGISTERS, VECTOR_BYTES, Vectors

STRIP_BYTES = 4 * VECTOR_BYTES
# The most outputs in a tile of each kind that leave registers for the operands.
MOST_DOTS = 5 if REGISTERS > 16 else 3
MOST_OUTER = 6
MOST_SPARSE = 8
# How many entries ahead a sparse product prefetches its table's rows.
_ENTRIES_AHEAD = 16
# One output's two products take two iterations for each strip that they read.
LONGEST_STEP = max(LINE_BYTES, STRIP_BYTES // 2)


def _cases(builder: Any, count: Any, most: int) -> Iterator[int]:
    """Write one branch for each value of ``count`` from 1 to ``most``."""
    end = builder.append_basic_block()
    switch = builder.switch(count, end)
    for case in range(1, most + 1):
        branch = builder.append_basic_block()
        switch.add_case(count.type(case), branch)
        builder.position_at_end(branch)
        yield case
        builder.branch(end)
    builder.position_at_end(end)


def _iterations(vectors: Vectors, count: Any, ahead: Any, outputs: int) -> Iterator[Any]:
    """Write a loop around the caller's body, with the prefetches."""
    start, step = cgutils.unpack_tuple(vectors.builder, ahead)
    with cgutils.for_range(vectors.builder, count) as loop:
        for line in range(0, LONGEST_STEP if outputs < 3 else 1, LINE_BYTES):
            vectors.prefetch(vectors.move(vectors.move(start, step, loop.index), line))
        yield loop.index


@intrinsic
def dots(_: Any, like: Any, x: Any, w: Any, z: Any, outputs: Any, steps: Any, ahead: Any) -> Any:
    """``z[k, i] = w[k] @ x[i]`` for four rows of ``x``, each ``steps`` vectors long."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors = Vectors(context, builder, like.dtype)
        x, w, z = (cgutils.unpack_tuple(builder, matrix) for matrix in arguments[1:4])
        for count in _cases(builder, arguments[4], MOST_DOTS):
            sums = [[vectors.accumulator() for _ in range(4)] for _ in range(count)]
            for step in _iterations(vectors, arguments[5], arguments[6], count):
                in_x, in_w = (vectors.move(m[0], VECTOR_BYTES, step) for m in (x, w))
                weights = [vectors.load(vectors.move(in_w, w[1], k)) for k in range(count)]
                for i in range(4):
                    row = vectors.load(vectors.move(in_x, x[1], i))
                    for slots, weight in zip(sums, weights, strict=True):
                        vectors.add_product(slots[i], row, weight)
            for k, slots in enumerate(sums):
                vectors.store(vectors.move(z[0], z[1], k), vectors.sums(*map(builder.load, slots)))

    return types.none(like, x, w, z, types.intp, types.intp, ahead), build


def _outer(squared: bool) -> Any:
    @intrinsic
    def tile(_: Any, like: Any, x: Any, r: Any, out: Any, outputs: Any, n: Any, ahead: Any) -> Any:
        """``out[k] += r[k] @ x[:n]`` for one strip of columns. ``r`` has two strides."""

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            vectors = Vectors(context, builder, like.dtype)
            x, r, out = (cgutils.unpack_tuple(builder, matrix) for matrix in arguments[1:4])

            def add(count: int, offsets: range) -> None:
                sums = [[vectors.accumulator() for _ in offsets] for _ in range(count)]
                for i in _iterations(vectors, arguments[5], arguments[6], count):
                    row, column = vectors.move(x[0], x[1], i), vectors.move(r[0], r[2], i)
                    values = [vectors.load(vectors.move(row, offset)) for offset in offsets]
                    values = [builder.fmul(v, v) for v in values] if squared else values
                    for k, slots in enumerate(sums):
                        factor = vectors.load(vectors.move(column, r[1], k), vectors.element)
                        for slot, value in zip(slots, values, strict=True):
                            vectors.add_product(slot, value, vectors.spread(factor))
                for k, slots in enumerate(sums):
                    for slot, offset in zip(slots, offsets, strict=True):
                        at = vectors.move(vectors.move(out[0], out[1], k), offset)
                        vectors.store(at, builder.fadd(vectors.load(at), builder.load(slot)))

            for count in _cases(builder, arguments[4], MOST_OUTER):
                span = STRIP_BYTES if 4 * count + 5 <= REGISTERS else STRIP_BYTES // 2
                for start in range(0, STRIP_BYTES, span):
                    add(count, range(start, start + span, VECTOR_BYTES))

        return types.none(like, x, r, out, types.intp, types.intp, ahead), build

    return tile


outer, outer_of_squares = _outer(False), _outer(True)


def _sparse(scatters: bool) -> Any:
    @intrinsic
    def tile(_: Any, x: Any, entries: Any, table: Any, row: Any, n: Any, squared: Any) -> Any:
        """``row = value @ table[column]`` or ``table[column] += outer(value, row)``, in float64.

        ``x`` holds the columns and the values, of which a range of ``entries`` counts. ``row`` is
        the address of ``n`` vectors.
        """

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            vectors = Vectors(context, builder, types.float64)
            arrays, span, table = (cgutils.unpack_tuple(builder, given) for given in arguments[:3])
            arrays = [
                context.make_array(k)(context, builder, a) for k, a in zip(x, arrays, strict=True)
            ]
            one = cgutils.intp_t(1)

            def read(which: int, entry: Any, kind: Any) -> Any:
                item = builder.load(builder.gep(arrays[which].data, [entry]))
                return context.cast(builder, item, x[which].dtype, kind)

            for count in _cases(builder, arguments[4], MOST_SPARSE):
                places = [vectors.move(arguments[3], VECTOR_BYTES, v) for v in range(count)]
                held = [vectors.load(at) if scatters else vectors.accumulator() for at in places]
                with cgutils.for_range_slice(builder, *span, one) as (entry, _):
                    later = builder.add(entry, one.type(_ENTRIES_AHEAD))
                    later = builder.select(
                        builder.icmp_signed("<", later, arrays[0].nitems), later, entry
                    )
                    now, soon = (
                        vectors.move(table[0], table[1], read(0, e, types.intp))
                        for e in (entry, later)
                    )
                    value = read(1, entry, types.float64)
                    value = vectors.spread(
                        builder.select(arguments[5], builder.fmul(value, value), value)
                    )
                    for v, kept in enumerate(held):
                        vectors.prefetch(vectors.move(soon, VECTOR_BYTES, v))
                        at = vectors.move(now, VECTOR_BYTES, v)
                        if scatters:
                            vectors.store(at, vectors.multiply_add(value, kept, vectors.load(at)))
                        else:
                            vectors.add_product(kept, value, vectors.load(at))
                for at, kept in zip(places, [] if scatters else held, strict=False):
                    vectors.store(at, builder.load(kept))

        pair = types.UniTuple(types.intp, 2)
        return types.none(x, pair, pair, types.intp, types.intp, types.boolean), build

    return tile


gather, scatter = _sparse(False), _sparse(True)
