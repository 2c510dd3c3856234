"""What plain Python cannot ask of the compiler."""

from typing import Any

from llvmlite import ir
from numba import float64, types
from numba.core import cgutils
from numba.extending import intrinsic


def emit_multiply_add(builder: Any, suffix: str, values: Any) -> Any:
    """suffix: LLVM's name for the type of the values."""
    kind = ir.FunctionType(values[0].type, [values[0].type] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.{suffix}")
    return builder.call(function, values)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, in one instruction where there is one. Unlike fastmath, it rounds alike anywhere."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_multiply_add(builder, "f64", values)

    return float64(float64, float64, float64), generate


def _hint(attribute: str) -> Any:
    """A function of no arguments, which gives an LLVM attribute to the function that calls it."""

    def hint(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # llvmlite's own `add` takes only the attributes that it lists.
            set.add(builder.function.attributes, attribute)
            return context.get_dummy_value()

        return types.none(), generate

    return intrinsic(hint)


# Let its loops use 512 bits, which LLVM avoids on most Intel processors.
widest_vectors = _hint('"prefer-vector-width"="512"')
# Leave its loops as written: unrolling slows those of a few turns.
plain_loops = _hint("optsize")
# Keep a `routine` out of its callers, whose values would crowd its loop out of the registers.
own_registers = _hint("noinline")
