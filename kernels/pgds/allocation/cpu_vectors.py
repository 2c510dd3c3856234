"""LANES float64 numbers as one value, which LLVM maps to the registers of any processor.

A loop that the compiler vectorises by itself first tests for overlap and length, and that costs
more than the work on a few numbers. No index here is checked.
"""

from typing import Any

from llvmlite import ir
from numba import float64, types, uint64
from numba.extending import intrinsic, models, register_model

from gputensor.kernels.pgds.allocation.scalar import LANES
from gputensor.kernels.runtime.lanes.arithmetic import call_llvm

_NUMBERS = ir.VectorType(ir.DoubleType(), LANES)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("gputensor.Vector")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _NUMBERS)


_VECTOR = _Vector()
_ROW = types.Array(float64, 1, "C")


def _address(context: Any, builder: Any, array: Any, start: Any) -> Any:
    first = builder.gep(context.make_array(_ROW)(context, builder, array).data, [start])
    return builder.bitcast(first, _NUMBERS.as_pointer())


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, *values), align=8)

    return _VECTOR(_ROW, uint64), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.none(_ROW, uint64, _VECTOR), generate


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`fma` in each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_llvm(builder, "fmuladd", values)

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), generate


@intrinsic
def count_up_to(typing: Any, vector: Any, bound: Any) -> Any:
    """The number of lanes that are at most `bound`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = ir.IntType(32)
        first = builder.insert_element(_NUMBERS(ir.Undefined), values[1], index(0))
        bounds = builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))
        bits = builder.bitcast(builder.fcmp_ordered("<=", values[0], bounds), ir.IntType(LANES))
        return builder.ctpop(builder.zext(bits, ir.IntType(64)))

    return uint64(_VECTOR, float64), generate
