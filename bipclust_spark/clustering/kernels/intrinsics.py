"""The operations of `simd` as vectors of float32, written with the internals of Numba."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bipclust_spark.clustering.kernels.simd import LANES

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


class _VectorBuilder:
    """Emits vector instructions on the arguments of an intrinsic, which it knows by position."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder = context, builder
        self.kinds, self.values = signature.args, values

    def address(self, array: int, offset: int, step: int = 0) -> Any:
        view = self.context.make_array(self.kinds[array])
        data = view(self.context, self.builder, self.values[array]).data
        first = self.builder.gep(data, [self.values[offset]])
        return self.builder.gep(self.builder.bitcast(first, _VECTOR.as_pointer()), [_INDEX(step)])

    def shuffle(self, vector: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, LANES)(order))

    def times(self, address: Any, factor: int) -> Any:
        first = self.builder.insert_element(_VECTOR(None), self.values[factor], _INDEX(0))
        spread = self.shuffle(first, [0] * LANES)
        return self.builder.fmul(self.builder.load(address, align=4), spread)

    def add_to(self, address: Any, first: Any, second: Any) -> Any:
        old = self.builder.load(address, align=4)
        new = self.builder.fadd(old, self.builder.fadd(first, second))
        self.builder.store(new, address, align=4)
        return new

    def largest(self, vector: Any) -> Any:
        for distance in (4, 2, 1):
            other = self.shuffle(vector, [lane ^ distance for lane in range(LANES)])
            is_larger = self.builder.fcmp_ordered(">", vector, other)
            vector = self.builder.select(is_larger, vector, other)
        return self.builder.extract_element(vector, _INDEX(0))


@intrinsic
def add_products(_: Any, total: Any, at: Any, table: Any, row: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, *call: Any) -> Any:
        emit = _VectorBuilder(context, *call)
        first, second = emit.times(emit.address(2, 3), 4), emit.times(emit.address(2, 3, 1), 5)
        emit.add_to(emit.address(0, 1), first, second)
        return context.get_dummy_value()

    return types.void(total, types.int64, table, types.int64, *[types.float32] * 2), generate


@intrinsic
def add_and_max(_: Any, total: Any, at: Any, u: Any, x: Any, v: Any, offset: Any, y: Any) -> Any:
    def generate(*call: Any) -> Any:
        emit = _VectorBuilder(*call)
        first, second = emit.times(emit.address(2, 1), 3), emit.times(emit.address(4, 5), 6)
        return emit.largest(emit.add_to(emit.address(0, 1), first, second))

    number = types.float32
    return number(total, types.int64, u, number, v, types.int64, number), generate


@intrinsic
def prefetch(_: Any, table: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, *call: Any) -> Any:
        address = _VectorBuilder(context, builder, *call).address(0, 1)
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INDEX] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        for_reading, in_all_caches, of_data = map(_INDEX, (0, 3, 1))
        builder.call(function, [address, for_reading, in_all_caches, of_data])
        return context.get_dummy_value()

    return types.void(table, types.int64), generate
