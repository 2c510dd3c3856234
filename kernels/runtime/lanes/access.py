"""Move numbers between arrays and lanes. No index here is checked."""

from typing import Any

from llvmlite import ir
from numba import float32, float64, int64, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from gputensor.kernels.runtime.lanes.kinds import (
    INDEX,
    SINGLE,
    WIDTH,
    Lanes,
    on_gpu,
    repeated,
    shaped_like,
)

CACHE_LINE = 8  # float64 numbers
_WORD = ir.IntType(64)


@intrinsic
def as_row(typing: Any, scratch: Any) -> Any:
    """One row of a launcher's `lane_scratch`, to be indexed by position. It cannot be sliced."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if scratch.ndim == 1:
            if context.enable_nrt:
                context.nrt.incref(builder, scratch, values[0])
            return values[0]
        first = context.make_array(scratch)(context, builder, values[0]).data
        return builder.bitcast(first, context.get_value_type(signature.return_type))

    if scratch.ndim > 1:
        return types.CPointer(Lanes(float64))(scratch), generate
    return (scratch.copy(dtype=SINGLE) if scratch.dtype == float32 else scratch)(scratch), generate


@intrinsic
def items_of(typing: Any, job: Any, count: Any, row: Any) -> Any:
    """Which of so many items a job holds in the row's lanes. Spare lanes repeat the last item."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(row.dtype, Lanes):
            return values[0]
        first = repeated(builder, builder.mul(values[0], _WORD(WIDTH)))
        items = builder.add(first, first.type(list(range(WIDTH))))
        last = repeated(builder, builder.sub(values[1], _WORD(1)))
        return builder.select(builder.icmp_signed("<", items, last), items, last)

    return shaped_like(int64, row.dtype)(int64, int64, row), generate


@intrinsic
def width(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _WORD(value.width if isinstance(value, Lanes) else 1)

    return int64(value), generate


@intrinsic
def lane(typing: Any, value: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values) if isinstance(value, Lanes) else values[0]

    return (value.dtype if isinstance(value, Lanes) else value)(value, int64), generate


@intrinsic
def with_lane(typing: Any, value: Any, position: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(value, Lanes):
            return values[2]
        positions = ir.VectorType(_WORD, value.width)(list(range(value.width)))
        wanted, new = (repeated(builder, one, value.width) for one in values[1:])
        return builder.select(builder.icmp_signed("==", positions, wanted), new, values[0])

    return value(value, int64, value.dtype if isinstance(value, Lanes) else value), generate


def stretch(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    """The address of neighbours. The first two values are a contiguous row and a position."""
    row = signature.args[0]
    assert row.is_contig
    first = builder.gep(context.make_array(row)(context, builder, values[0]).data, [values[1]])
    return builder.bitcast(first, context.get_value_type(kind).as_pointer())


@intrinsic
def load_like(typing: Any, row: Any, start: Any, like: Any) -> Any:
    """As many neighbours as `like`, a row from `as_row`, has lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        position = stretch(context, builder, signature, values, signature.return_type)
        return builder.load(position, align=row.dtype.bitwidth // 8)

    return shaped_like(row.dtype, like.dtype)(row, uint64, like), generate


@intrinsic
def store(typing: Any, row: Any, start: Any, value: Any) -> Any:
    """Into neighbouring positions. Floats are rounded to the row's type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        position = stretch(context, builder, signature, values, shaped_like(row.dtype, value))
        rounded = builder.fptrunc(values[2], position.type.pointee)  # nothing, for the same type
        builder.store(rounded, position, align=row.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(row, uint64, value), generate


def _cells(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The address of each lane's cell. The first two values are an array and an index."""
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    wanted = shaped_like(int64, *index_kinds)
    strides, index = (cgutils.unpack_tuple(builder, one) for one in (array.strides, values[1]))
    offsets = context.get_value_type(wanted)(None)
    for stride, position, position_kind in zip(strides, index, index_kinds, strict=True):
        position = context.cast(builder, position, position_kind, wanted)
        stride = context.cast(builder, stride, int64, wanted)
        offsets = builder.add(offsets, builder.mul(position, stride))
    first = builder.bitcast(array.data, cgutils.voidptr_t)
    each = [offsets]
    if isinstance(wanted, Lanes):
        each = [builder.extract_element(offsets, _WORD(position)) for position in range(WIDTH)]
    return [builder.bitcast(builder.gep(first, [offset]), array.data.type) for offset in each]


@intrinsic
def read(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, where some of the indices may be lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells = _cells(context, builder, signature, values)
        numbers = [context.unpack_value(builder, array.dtype, cell) for cell in cells]
        if len(numbers) == 1:
            return numbers[0]
        lanes = context.get_value_type(signature.return_type)(ir.Undefined)
        for position, number in enumerate(numbers):
            lanes = builder.insert_element(lanes, number, _WORD(position))
        return lanes

    return shaped_like(array.dtype, *index)(array, index), generate


@intrinsic
def write(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`, likewise."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells = _cells(context, builder, signature, values)
        for position, cell in enumerate(cells):
            own = values[2]
            if len(cells) > 1:
                own = builder.extract_element(own, _WORD(position))
            builder.store(builder.fpext(own, cell.type.pointee) if value == SINGLE else own, cell)
        return context.get_dummy_value()

    return types.none(array, index, shaped_like(array.dtype, *index, value)), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """On a CPU, ask for cells that will be read soon. An index beyond the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INDEX, INDEX, INDEX])
        manner = INDEX(0), INDEX(3), INDEX(1)  # to read, into the nearest cache, as data
        for cell in () if on_gpu(builder) else _cells(context, builder, signature, values):
            fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            builder.call(fetch, [builder.bitcast(cell, cgutils.voidptr_t), *manner])
        return context.get_dummy_value()

    return types.none(array, index), generate
