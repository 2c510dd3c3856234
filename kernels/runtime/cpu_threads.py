"""One `prange` loop for all launches, which reaches their work through a pointer.

With a loop of its own, Numba would optimise each launch's whole work four more times, and that
was half of the time to compile.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import int64, prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from gputensor.kernels.runtime.compilation import cached
from gputensor.kernels.runtime.jit import Share, routine

# The pieces of the jobs for each thread. A free one takes the next, so a slow one delays no other.
_PIECES = 16
_WORD = ir.IntType(64)
# The address of the arguments, and the fields of a Share.
_CALLBACK = ir.FunctionType(ir.VoidType(), [_WORD] * (1 + len(Share._fields)))


@intrinsic
def as_callback(typing: Any, work: Any, arguments: Any) -> Any:
    """The addresses of a callback that runs `work(share, *arguments)`, and of the arguments."""
    share = numba.typeof(Share(0, 0, 0, 0))
    called = typing.resolve_function_type(work, (share, *arguments), {})
    compiled = work.dispatcher.overloads[called.args]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        held = cgutils.alloca_once_value(builder, values[1])
        callback = ir.Function(builder.module, _CALLBACK, builder.module.get_unique_name("share"))
        callback.linkage = "internal"
        inner, (address, *fields) = ir.IRBuilder(callback.append_basic_block()), callback.args
        given = cgutils.unpack_tuple(inner, inner.load(inner.inttoptr(address, held.type)))
        context.add_linking_libs([compiled.library])
        context.call_internal_no_propagate(
            inner, compiled.fndesc, called, [context.make_tuple(inner, share, fields), *given]
        )
        inner.ret_void()
        addresses = [builder.ptrtoint(one, _WORD) for one in (callback, held)]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(int64, 2)(work, arguments), generate


@intrinsic
def _call(typing: Any, addresses: Any, share: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callback, *words = (word for one in values for word in cgutils.unpack_tuple(builder, one))
        builder.call(builder.inttoptr(callback, _CALLBACK.as_pointer()), words)
        return context.get_dummy_value()

    return types.none(addresses, share), generate


@intrinsic
def _take_next(typing: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, _WORD(1), "monotonic")

    return int64(counter), generate


@routine
def _work(
    addresses: tuple[int, int], worker: int, jobs: int, pieces: int, taken: np.ndarray
) -> None:
    piece = worker
    while piece < pieces:
        _call(addresses, Share(worker, piece * jobs // pieces, (piece + 1) * jobs // pieces, 1))
        piece = _take_next(taken)


def _share_out(callback: int, arguments: int, jobs: int, workers: int) -> None:
    if workers == 1:
        _call((callback, arguments), Share(0, 0, jobs, 1))
        return
    pieces, taken = min(jobs, _PIECES * workers), np.empty(1, np.int64)
    taken[0] = workers  # each starts with a piece of its own
    for worker in prange(workers):
        _work((callback, arguments), int64(worker), jobs, pieces, taken)


share_out = cached(numba.njit, _share_out, parallel=True, _nrt=True, error_model="numpy")
