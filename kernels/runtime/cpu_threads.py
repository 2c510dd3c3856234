"""One `prange` loop for all launches, which reaches their work through a pointer.

With a loop of its own, Numba would optimise each launch's whole work four more times, and that
was half of the time to compile.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import int64, prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from gputensor.kernels.runtime.compiling import cached
from gputensor.kernels.runtime.jit import Share

# Each thread takes this many scattered pieces of the jobs, which evens out their costs.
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


def _share_out(callback: int, arguments: int, jobs: int, workers: int) -> None:
    if workers == 1:
        _call((callback, arguments), Share(0, 0, jobs, 1))
        return
    pieces = min(jobs, _PIECES * workers)
    for worker in prange(workers):
        for piece in range(int64(worker), pieces, workers):
            start, stop = piece * jobs // pieces, (piece + 1) * jobs // pieces
            _call((callback, arguments), Share(int64(worker), start, stop, 1))


share_out = cached(numba.njit, _share_out, parallel=True, _nrt=True, error_model="numpy")
