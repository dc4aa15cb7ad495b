"""The processor's vectors, for numba, whose own vectoriser keeps too little in registers.

Memory is named by its address in bytes, and nothing is checked. ``like`` is any array of the dtype
that is stored there. numba has no 16-bit floats, so uint16 stands for float16, and int16 for
bfloat16.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

LINE_BYTES = 64
_I32 = ir.IntType(32)
_FUSED = ["contract"]


# numba's disk cache is keyed by the same features.
_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(
    ","
)
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
REGISTERS = 32 if "+avx512f" in _FEATURES or "+neon" in _FEATURES else 16
# Without these, LLVM would call a function that numba does not link.
READS_FLOAT16 = "+f16c" in _FEATURES or "+fp-armv8" in _FEATURES


class Vectors:
    """Writes LLVM instructions on vectors of one dtype."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.builder, self.item_bytes = builder, dtype.bitwidth // 8
        self.element, self.lanes = context.get_value_type(dtype), VECTOR_BYTES // self.item_bytes
        self.kind = ir.VectorType(self.element, self.lanes)

    def move(self, address: Any, stride: Any, steps: Any = 1) -> Any:
        """``address + stride * steps``, where the last two may be Python integers."""
        a, b = (address.type(n) if isinstance(n, int) else n for n in (stride, steps))
        return self.builder.add(address, self.builder.mul(a, b))

    def load(self, address: Any, kind: Any = None) -> Any:
        pointer = self.builder.inttoptr(address, (kind or self.kind).as_pointer())
        return self.builder.load(pointer, align=1)

    def load_widened(self, address: Any, dtype: Any) -> Any:
        def vector(element: Any) -> Any:
            return ir.VectorType(element, self.lanes)

        if dtype == types.int16:  # the upper half of a float32
            bits = self.builder.zext(self.load(address, vector(ir.IntType(16))), vector(_I32))
            bits = self.builder.shl(bits, vector(_I32)([16] * self.lanes))
            value = self.builder.bitcast(bits, vector(ir.FloatType()))
        else:
            element = {16: ir.HalfType, 32: ir.FloatType, 64: ir.DoubleType}[dtype.bitwidth]
            value = self.load(address, vector(element()))
        return self.builder.fpext(value, self.kind)

    def store(self, address: Any, value: Any) -> None:
        self.builder.store(value, self.builder.inttoptr(address, value.type.as_pointer()), align=1)

    def spread(self, element: Any) -> Any:
        """One element in every lane."""
        first = self.builder.insert_element(self.kind(None), element, _I32(0))
        return self._shuffle(first, first, [0] * self.lanes)

    def accumulator(self) -> Any:
        slot = cgutils.alloca_once(self.builder, self.kind)
        self.builder.store(self.kind(None), slot)
        return slot

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

    def add_product(self, slot: Any, a: Any, b: Any) -> None:
        self.builder.store(self.multiply_add(a, b, self.builder.load(slot)), slot)

    def sums(self, a: Any, b: Any, c: Any, d: Any) -> Any:
        """The sum of each of four vectors. Folding them together shares the shuffles."""
        lanes = self.lanes
        sums = self._join(self._fold(self._join(a, b), lanes), self._fold(self._join(c, d), lanes))
        while sums.type.count > 4:
            sums = self._fold(sums, sums.type.count // 4)
        return sums

    def _shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(lanes))

    def _join(self, a: Any, b: Any) -> Any:
        return self._shuffle(a, b, list(range(2 * a.type.count)))

    def _fold(self, vector: Any, run: int) -> Any:
        """Add the two halves of each run of lanes."""
        low = [lane for lane in range(vector.type.count) if lane % run < run // 2]
        high = [lane + run // 2 for lane in low]
        return self.builder.fadd(*(self._shuffle(vector, vector, half) for half in (low, high)))

    def prefetch(self, address: Any) -> None:
        """Start loading a line into the second-level cache. Any address is safe."""
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        pointer = self.builder.inttoptr(address, cgutils.voidptr_t)
        self.builder.call(function, [pointer, _I32(0), _I32(2), _I32(1)])


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    """The caller must keep the array alive, as a function's arguments are."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(data, cgutils.intp_t)

    return types.intp(array), build


@intrinsic
def item_bytes(_: Any, array: Any) -> Any:
    """``array.itemsize`` as a constant, which numba's is not."""
    return types.intp(array), lambda *_: cgutils.intp_t(array.dtype.bitwidth // 8)


@intrinsic
def copy_vector(_: Any, source: Any, like: Any, minus: Any, times: Any, target: Any) -> Any:
    """Store ``(source - minus) * times``. ``source`` is widened to ``times``' dtype if need be."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors = Vectors(context, builder, times)
        value = vectors.load_widened(arguments[0], like.dtype)
        value = builder.fsub(value, vectors.load(arguments[2]))
        vectors.store(arguments[4], builder.fmul(value, vectors.spread(arguments[3])))

    return types.none(types.intp, like, types.intp, times, types.intp), build


@intrinsic
def copy_bytes(_: Any, source: Any, target: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = (builder.inttoptr(at, cgutils.voidptr_t) for at in arguments[:2])
        cgutils.raw_memcpy(builder, target, source, arguments[2], 1)

    return types.none(types.intp, types.intp, types.intp), build


@intrinsic
def call_formula(
    _: Any, address: Any, outputs: Any, rows: Any, parameter: Any, z: Any, y: Any, out: Any
) -> Any:
    """Call a compiled formula on three contiguous arrays."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip((z, y, out), arguments[4:], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        given = [*arguments[1:4], *data]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), given)

    return types.none(types.intp, types.intp, types.intp, types.float64, z, y, out), build


@intrinsic
def prefer_wide(_: Any) -> Any:
    """Let the calling function's own loops use 64-byte registers, which LLVM otherwise avoids."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # llvmlite's own add() only knows attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        builder.function.attributes.add("noinline")  # or its caller's preference would hold

    return types.none(), build


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """For a whole float32 or float64 exponent whose power is a normal number of that dtype."""
    bias, digits = (127, 23) if exponent == types.float32 else (1023, 52)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(exponent.bitwidth)
        biased = builder.add(builder.sext(builder.fptosi(arguments[0], _I32), whole), whole(bias))
        return builder.bitcast(builder.shl(biased, whole(digits)), arguments[0].type)

    return exponent(exponent), build
