"""The processor's vectors, for numba, whose own vectoriser keeps too little in registers.

Memory is named by its address in bytes, and nothing is checked. ``like`` is any array of the dtype
that is stored there.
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


def _registers() -> tuple[int, int]:
    """Their size and number. numba's disk cache is keyed by the same features."""
    chosen = config.CPU_FEATURES
    features = (get_host_cpu_features() if chosen is None else chosen).split(",")
    if "+avx512f" in features:
        return 64, 32
    return (32, 16) if "+avx" in features else (16, 32 if "+neon" in features else 16)


VECTOR_BYTES, REGISTERS = _registers()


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

    def add_product(self, slot: Any, a: Any, b: Any) -> None:
        builder = self.builder
        product = builder.fmul(a, b, flags=["contract"])
        builder.store(builder.fadd(product, builder.load(slot), flags=["contract"]), slot)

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
        stored = ir.VectorType(context.get_value_type(like.dtype), vectors.lanes)
        value = builder.fpext(vectors.load(arguments[0], stored), vectors.kind)
        value = builder.fsub(value, vectors.load(arguments[2]))
        vectors.store(arguments[4], builder.fmul(value, vectors.spread(arguments[3])))

    return types.none(types.intp, like, types.intp, times, types.intp), build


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
    """For a whole float64 exponent from -1022 to 1023."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(64)
        biased = builder.add(builder.sext(builder.fptosi(arguments[0], _I32), whole), whole(1023))
        return builder.bitcast(builder.shl(biased, whole(52)), ir.DoubleType())

    return types.float64(types.float64), build
