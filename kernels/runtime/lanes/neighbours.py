"""Lanes that are neighbours in a contiguous row, for the CPU alone. No position here is checked."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import float32, int32, uint64
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

from gputensor.kernels.runtime.lanes.access import stretch
from gputensor.kernels.runtime.lanes.kinds import INDEX, WIDTH, Lanes, repeated

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Of the processor that Numba compiles for.
HAS_AVX2, HAS_AVX512 = (f"+{name}" in _FEATURES.split(",") for name in ("avx2", "avx512f"))
IN_REGISTER = 16 if HAS_AVX512 else 8  # numbers of 32 bits


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [one.type for one in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _picked(builder: Any, first: Any, second: Any, positions: Sequence[int]) -> Any:
    """Some numbers of two vectors that are laid end to end."""
    mask = ir.VectorType(INDEX, len(positions))(list(positions))
    return builder.shuffle_vector(first, second, mask)


def _loading(width: int) -> Any:
    def load(typing: Any, row: Any, start: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = stretch(context, builder, signature, values, signature.return_type)
            return builder.load(address, align=4)

        return Lanes(row.dtype, width)(row, uint64), generate

    return intrinsic(load)


load, load_eight, load_register = _loading(WIDTH), _loading(8), _loading(IN_REGISTER)


@intrinsic
def load_first(typing: Any, row: Any, start: Any, count: Any) -> Any:
    """At most so many numbers, and zeros in the other lanes. Nothing beyond them is touched."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        positions = ir.VectorType(values[2].type, WIDTH)(list(range(WIDTH)))
        wanted = builder.icmp_unsigned("<", positions, repeated(builder, values[2]))
        zeros = context.get_value_type(signature.return_type)(None)
        address = stretch(context, builder, signature, values, signature.return_type)
        name = f"llvm.masked.load.v{WIDTH}f{row.dtype.bitwidth}.p0"
        return _call(builder, name, zeros.type, address, INDEX(4), wanted, zeros)

    return Lanes(row.dtype)(row, uint64, uint64), generate


@intrinsic
def total_across(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        totals, count = values[0], lanes.width
        while count > 1:
            count //= 2
            halves = (_picked(builder, totals, totals, range(at, at + count)) for at in (0, count))
            totals = builder.fadd(*halves)
        return builder.extract_element(totals, INDEX(0))

    return lanes.dtype(lanes), generate


@intrinsic
def as_float32(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(values[0], context.get_value_type(signature.return_type))

    return Lanes(float32, lanes.width)(Lanes(int32, lanes.width)), generate


@intrinsic
def as_word(typing: Any, condition: Any) -> Any:
    """With a bit for each lane, the first lowest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(condition.width)), ir.IntType(64))

    return uint64(condition), generate


# Each round of a transposition joins the rows that are so far apart, by one instruction of AVX2.
_ROUNDS = (
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
    (2, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
)


@intrinsic
def transposed(typing: Any, rows: Any) -> Any:
    """The columns of eight rows of eight lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = cgutils.unpack_tuple(builder, values[0])
        for apart, low, high in _ROUNDS:
            own = [
                _picked(builder, own[row & ~apart], own[row | apart], high if row & apart else low)
                for row in range(8)
            ]
        return context.make_tuple(builder, rows, own)

    return rows(rows), generate
