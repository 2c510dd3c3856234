"""Lanes that are neighbours in a contiguous row, for the CPU alone. No place here is checked."""

from typing import Any

from llvmlite import ir
from numba import float32, int32, uint64
from numba.core import cgutils, codegen, config, types
from numba.extending import intrinsic

from gputensor.kernels.runtime.lanes.kinds import INDEX, WIDTH, Lanes, repeated

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Of the processor that Numba compiles for.
HAS_AVX2, HAS_AVX512 = (f"+{name}" in _FEATURES.split(",") for name in ("avx2", "avx512f"))
IN_REGISTER = 16 if HAS_AVX512 else 8  # numbers of 32 bits


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [one.type for one in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _window(builder: Any, first: Any, second: Any, start: int, count: int) -> Any:
    """So many numbers of two vectors that are laid end to end."""
    sources = ir.VectorType(INDEX, count)(list(range(start, start + count)))
    return builder.shuffle_vector(first, second, sources)


def _stretch(context: Any, builder: Any, signature: Any, values: Any, width: int = WIDTH) -> Any:
    """The address of lanes. The first two values are a contiguous row and a place in it."""
    row = signature.args[0]
    assert row.is_contig
    first = builder.gep(context.make_array(row)(context, builder, values[0]).data, [values[1]])
    return builder.bitcast(first, context.get_value_type(Lanes(row.dtype, width)).as_pointer())


def _loading(width: int) -> Any:
    def load(typing: Any, row: Any, start: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_stretch(context, builder, signature, values, width), align=4)

        return Lanes(row.dtype, width)(row, uint64), generate

    return intrinsic(load)


load, load_register = _loading(WIDTH), _loading(IN_REGISTER)


@intrinsic
def load_first(typing: Any, row: Any, start: Any, count: Any) -> Any:
    """At most so many numbers, and zeros in the other lanes. Nothing beyond them is touched."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = ir.VectorType(values[2].type, WIDTH)(list(range(WIDTH)))
        wanted = builder.icmp_unsigned("<", places, repeated(builder, values[2]))
        zeros = context.get_value_type(signature.return_type)(None)
        given = _stretch(context, builder, signature, values), INDEX(4), wanted, zeros
        name = f"llvm.masked.load.v{WIDTH}f{row.dtype.bitwidth}.p0"
        return _call(builder, name, zeros.type, *given)

    return Lanes(row.dtype)(row, uint64, uint64), generate


@intrinsic
def store(typing: Any, row: Any, start: Any, lanes: Any) -> Any:
    """Floats are rounded to the row's type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _stretch(context, builder, signature, values, lanes.width)
        builder.store(builder.fptrunc(values[2], place.type.pointee), place, align=4)
        return context.get_dummy_value()

    return types.none(row, uint64, lanes), generate


@intrinsic
def totals_before(typing: Any, lanes: Any, zeros: Any) -> Any:
    """In each lane the sum of those before it. Constant zeros would compile to slower shifts."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def shifted(numbers: Any, distance: int) -> Any:
            return _window(builder, values[1], numbers, WIDTH - distance, WIDTH)

        totals = shifted(values[0], 1)
        for power in range(WIDTH.bit_length() - 1):
            totals = builder.fadd(totals, shifted(totals, 2**power))
        return totals

    return lanes(lanes, lanes), generate


def _permuted(builder: Any, table: Any, places: Any) -> Any:
    if HAS_AVX512:
        return _call(builder, "llvm.x86.avx512.permvar.sf.512", table.type, table, places)
    halves = (_window(builder, table, table, start, 8) for start in (0, 8))
    low, high = (_call(builder, "llvm.x86.avx2.permps", one.type, one, places) for one in halves)
    return builder.select(builder.icmp_signed(">", places, places.type([7] * 8)), high, low)


@intrinsic
def looked_up(typing: Any, row: Any, start: Any, place: Any) -> Any:
    """`row[start + place]` of float32 numbers, for a place below WIDTH. Lanes need AVX2."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = _stretch(context, builder, signature, values)
        if isinstance(place, Lanes):
            return _permuted(builder, builder.load(table, align=4), values[2])
        first = builder.bitcast(table, ir.FloatType().as_pointer())
        return builder.load(builder.gep(first, [values[2]]))

    if isinstance(place, Lanes):
        return Lanes(float32, IN_REGISTER)(row, uint64, Lanes(int32, IN_REGISTER)), generate
    return float32(row, uint64, uint64), generate
