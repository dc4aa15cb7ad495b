"""64-byte vectors for numba, whose own vectoriser keeps too little in registers for a product.

LLVM splits them on processors with narrower registers. Indices are flat and unchecked.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

VECTOR_BYTES = 64
_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes)
    )


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    """A vector of ``like``'s dtype, widened from the array's if need be."""
    vector = Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(array.dtype), vector.lanes)
        address = builder.bitcast(
            _address(context, builder, signature, arguments), stored.as_pointer()
        )
        value = builder.load(address, align=1)
        if array.dtype == like.dtype:
            return value
        return builder.fpext(value, context.get_value_type(vector))

    return vector(array, types.intp, like), build


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(
            arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=1
        )

    return types.none(array, types.intp, vector), build


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""
    vector = Vector(array.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = builder.load(_address(context, builder, signature, arguments))
        blank = ir.Constant(context.get_value_type(vector), None)
        return _shuffle(
            builder, builder.insert_element(blank, element, _I32(0)), [0] * vector.lanes
        )

    return vector(array, types.intp), build


@intrinsic
def zero(_: Any, like: Any) -> Any:
    vector = Vector(like.dtype)
    return vector(like), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[0], arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return a(a, b, c), build


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, arguments: builder.fsub(*arguments)


@intrinsic
def store_sums(_: Any, array: Any, index: Any, four: Any) -> Any:
    """Store the sum of each of four vectors. Folding them together shares the shuffles."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def fold(a: Any, b: Any, run: int, count: int) -> Any:
            low = [i for i in range(count) if i % run < run // 2]
            halves = (
                ir.Constant(ir.VectorType(_I32, len(low)), [i + half for i in low])
                for half in (0, run // 2)
            )
            return builder.fadd(*(builder.shuffle_vector(a, b, half) for half in halves))

        a, b, c, d = cgutils.unpack_tuple(builder, arguments[2])
        lanes = a.type.count
        pairs = fold(a, b, lanes, 2 * lanes), fold(c, d, lanes, 2 * lanes)
        sums = fold(*pairs, lanes // 2, 2 * lanes)
        while sums.type.count > 4:
            sums = fold(sums, sums, sums.type.count // 4, sums.type.count)
        address = _address(context, builder, signature, arguments)
        builder.store(sums, builder.bitcast(address, sums.type.as_pointer()), align=1)

    return types.none(array, types.intp, four), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading an element into the second-level cache. Any index is safe."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(2), _I32(1)])

    return types.none(array, types.intp), build


@intrinsic
def prefer_wide(_: Any) -> Any:
    """Let the calling function's own loops use 64-byte registers, which LLVM otherwise avoids."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # llvmlite's own add() only knows attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.none(), build


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """For a whole float64 exponent from -1022 to 1023."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(64)
        biased = builder.add(builder.sext(builder.fptosi(arguments[0], _I32), whole), whole(1023))
        return builder.bitcast(builder.shl(biased, whole(52)), ir.DoubleType())

    return types.float64(types.float64), build
