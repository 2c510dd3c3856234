"""Hints to the compiler, for the function that calls them."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from gputensor.kernels.runtime.lanes.kinds import on_gpu


def _hint(attribute: str, *, on_cpu: bool = True) -> Any:
    """A function of no arguments, which gives an LLVM attribute to the function that calls it."""

    def hint(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if on_cpu or on_gpu(builder):
                # llvmlite's own `add` takes only the attributes that it lists.
                set.add(builder.function.attributes, attribute)
            return context.get_dummy_value()

        return types.none(), generate

    return intrinsic(hint)


# Let its loops use 512 bits, which LLVM avoids on most Intel processors.
widest_vectors = _hint('"prefer-vector-width"="512"')
# Keep a `routine` out of its callers, whose values would crowd its loop out of the registers.
own_registers = _hint("noinline")
# Keep one copy of a long function that has many callers, so that a GPU's cache holds the code.
one_copy = _hint("noinline", on_cpu=False)
# Unroll no loop. It also acts on all that is inlined into the function.
smallest_code = _hint("optsize")
