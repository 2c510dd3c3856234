"""The threads that share one job: a block on a GPU, and one thread on a CPU.

All its threads run the same code, and so draw the same numbers from a stream. They deal loops out
with `own`, and put a `barrier` between one's write and another's read. On a CPU all this compiles
to nothing. No result may depend on the size of the group.
"""

from typing import Any

from llvmlite import ir
from numba import int64, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.kinds import on_gpu

_WORD = ir.IntType(64)
# By the type of a cell: PTX's name for it, and the letter of its registers.
_ATOMIC = {"double": ("f64", "d"), "i32": ("s32", "r"), "i64": ("u64", "l")}


def _register(builder: Any, name: str) -> Any:
    kind = ir.FunctionType(ir.IntType(32), [])
    read = cgutils.get_or_insert_function(builder.module, kind, f"llvm.nvvm.read.ptx.sreg.{name}")
    return builder.zext(builder.call(read, []), _WORD)


def _emit(builder: Any, code: str, constraints: list[str], values: list[Any]) -> None:
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    builder.asm(kind, code, ",".join([*constraints, "~{memory}"]), values, side_effect=True)


def _reading(register: str, on_cpu: int) -> Any:
    def read(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _register(builder, register) if on_gpu(builder) else _WORD(on_cpu)

        return int64(), generate

    return intrinsic(read)


thread_rank, group_size = _reading("tid.x", 0), _reading("ntid.x", 1)


@intrinsic
def barrier(typing: Any) -> Any:
    """Wait for the whole group. A block of several groups of one has nothing to wait for."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if on_gpu(builder):
            with builder.if_then(builder.icmp_signed(">", _register(builder, "ntid.x"), _WORD(1))):
                # Unlike __syncthreads, this lets a warp's threads arrive by different branches.
                _emit(builder, "barrier.sync 0;", [], [])
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def add_to(typing: Any, array: Any, index: Any, amount: Any) -> Any:
    """`array[index] += amount`, safely. Only for whole numbers does the order not matter."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        several = isinstance(index, types.BaseTuple)
        positions = cgutils.unpack_tuple(builder, values[1]) if several else [values[1]]
        kinds = list(index) if several else [index]
        typed = zip(positions, kinds, strict=True)
        positions = [context.cast(builder, position, kind, int64) for position, kind in typed]
        held = context.make_array(array)(context, builder, values[0])
        cell = cgutils.get_item_pointer(context, builder, array, held, positions)
        change = context.cast(builder, values[2], amount, array.dtype)
        if on_gpu(builder):
            name, letter = _ATOMIC[str(change.type)]
            _emit(builder, f"red.add.{name} [$0], $1;", ["l", letter], [cell, change])
        else:
            add = builder.fadd if isinstance(array.dtype, types.Float) else builder.add
            builder.store(add(builder.load(cell), change), cell)
        return context.get_dummy_value()

    return types.none(array, index, amount), generate


@inlined
def is_leader() -> bool:
    return thread_rank() == 0


@inlined
def own_between(start: int, stop: int) -> range:
    """This thread's part of a range. Its numbers are unsigned, which spares indexing a test."""
    return range(uint64(start + thread_rank()), uint64(stop), uint64(group_size()))


@inlined
def own(count: int) -> range:
    return own_between(0, count)


@inlined
def total_of(terms: ndarray, start: int, stop: int) -> float:
    """The sum of terms that the threads have written, in one order for any size of group."""
    barrier()
    total = 0.0
    for index in range(uint64(start), uint64(stop)):
        total += terms[index]
    barrier()
    return total


@inlined
def whole_total(part: float, room: ndarray) -> float:
    """The sum of each thread's whole number. room: a cell for each."""
    room[thread_rank()] = part
    return total_of(room, 0, group_size())
