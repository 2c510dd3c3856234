"""Python's operators on lanes and singles, and the functions that take the place of branches."""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import boolean, float32, float64, int32, int64, uint64
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from gputensor.kernels.runtime.lanes.kinds import PLAIN, Lanes, Single, lanes_among, shaped_like

_FLOATS, _WHOLE = (float64, float32), (int64, uint64, int32)
_ORDERED = *_FLOATS, int64, int32
_LOGICAL = boolean, *_WHOLE
# For each operator, the builder's instruction by dtype.
_INSTRUCTIONS = {
    "add": dict.fromkeys(_FLOATS, "fadd") | dict.fromkeys(_WHOLE, "add"),
    "sub": dict.fromkeys(_FLOATS, "fsub") | dict.fromkeys(_WHOLE, "sub"),
    "mul": dict.fromkeys(_FLOATS, "fmul") | dict.fromkeys(_WHOLE, "mul"),
    "truediv": {float64: "fdiv"},
    "floordiv": dict.fromkeys(_WHOLE, "udiv"),  # of indices, which are never negative
    "lshift": {uint64: "shl"},
    "rshift": dict.fromkeys((uint64, int32), "lshr"),
    "and": dict.fromkeys(_LOGICAL, "and_"),
    "or": dict.fromkeys(_LOGICAL, "or_"),
    "xor": dict.fromkeys(_LOGICAL, "xor"),
}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def call_llvm(builder: Any, name: str, values: Any) -> Any:
    """One of LLVM's functions of floats, or of vectors of them."""
    kind = values[0].type
    is_vector = isinstance(kind, ir.VectorType)
    suffix = f"v{kind.count}{kind.element.intrinsic_name}" if is_vector else kind.intrinsic_name
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _define(
    function: Any, count: int, dtypes: Any, emit: Callable[..., Any], result: Any = None
) -> None:
    """Let a function of so many arguments take lanes. emit: of (builder, dtype, *values)."""

    def typed(*kinds: Any) -> Any:
        lanes = lanes_among(*kinds)
        if not lanes or lanes.dtype not in dtypes:
            return None
        return shaped_like(result or lanes.dtype, lanes)

    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = lanes_among(*signature.args)
        assert lanes is not None
        given = zip(values, signature.args, strict=True)
        return emit(builder, lanes.dtype, *(context.cast(builder, *one, lanes) for one in given))

    # Numba binds the arguments by the typer's own parameters, and would pack a star's in a tuple.
    typer = (lambda a: typed(a)) if count == 1 else (lambda a, b: typed(a, b))
    type_callable(function)(lambda context: typer)
    for own in (Lanes, Single):
        for kinds in product((own, *PLAIN), repeat=count):
            if own in kinds:
                lower_builtin(function, *kinds)(lowered)


def _instruction(names: dict[Any, str]) -> Callable[..., Any]:
    return lambda builder, dtype, a, b: getattr(builder, names[dtype])(a, b)


def _comparison(sign: str) -> Callable[..., Any]:
    floats = "fcmp_unordered" if sign == "!=" else "fcmp_ordered"
    names = dict.fromkeys(_FLOATS, floats) | dict.fromkeys((int64, int32), "icmp_signed")
    return lambda builder, dtype, a, b: getattr(builder, names[dtype])(sign, a, b)


def _extreme(sign: str) -> Callable[..., Any]:
    """As Python's, which gives the first unless the second passes it."""
    passes = _comparison(sign)
    return lambda builder, dtype, a, b: builder.select(passes(builder, dtype, b, a), b, a)


def _magnitude(builder: Any, _: Any, x: Any) -> Any:
    if isinstance(x.type, ir.VectorType):
        return call_llvm(builder, "fabs", [x])
    bits = builder.bitcast(x, ir.IntType(32))  # NVIDIA's compiler has no fabs
    return builder.bitcast(builder.and_(bits, bits.type(2**31 - 1)), x.type)


for _name, _names in _INSTRUCTIONS.items():
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _define(getattr(operator, _form), 2, _names, _instruction(_names))
for _name, _sign in _COMPARISONS.items():
    _define(getattr(operator, _name), 2, _ORDERED, _comparison(_sign), boolean)
_define(min, 2, _ORDERED, _extreme("<"))
_define(max, 2, _ORDERED, _extreme(">"))
# NVIDIA's compiler reads an LLVM that has no fneg.
_define(operator.neg, 1, [float64], lambda builder, _, x: builder.fsub(x.type(-0.0), x))
_define(operator.invert, 1, [boolean], lambda builder, _, x: builder.not_(x))
_define(abs, 1, _FLOATS, _magnitude)
_define(math.sqrt, 1, [float64], lambda builder, _, x: call_llvm(builder, "sqrt", [x]))
_define(
    math.isnan, 1, [float64], lambda builder, _, x: builder.fcmp_unordered("uno", x, x), boolean
)


def _is_narrow(kind: Any) -> bool:
    return isinstance(kind, Lanes) and kind.dtype in (float32, int32)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, in one instruction where there is one. Unlike fastmath, it rounds alike anywhere."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_llvm(builder, "fmuladd", values)

    kind = a if _is_narrow(a) else shaped_like(float64, a, b, c)
    return kind(kind, kind, kind), generate


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """`chosen if condition else other`, of numbers that are both worked out."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*values)

    whole = chosen == other and chosen in (int64, Lanes(int64))
    keeps_type = whole or chosen == uint64 or _is_narrow(chosen)
    kind = chosen if keeps_type else shaped_like(float64, condition, chosen, other)
    return kind(shaped_like(boolean, condition), kind, kind), generate


@intrinsic
def some(typing: Any, condition: Any) -> Any:
    """Whether it holds in any lane. It may only skip work that would change nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(condition, Lanes):
            return values[0]
        bits = builder.bitcast(values[0], ir.IntType(condition.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return boolean(shaped_like(boolean, condition)), generate


@intrinsic
def trailing_zeros(typing: Any, word: Any) -> Any:
    """The position of a word's lowest set bit. Numba's own function does not compile for a GPU."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return uint64(uint64), generate


def _reinterpreting(source: Any, target: Any) -> Any:
    def reinterpret(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(signature.return_type))

        return shaped_like(target, value)(shaped_like(source, value)), generate

    return intrinsic(reinterpret)


to_bits, from_bits = _reinterpreting(float64, uint64), _reinterpreting(uint64, float64)
unsigned = _reinterpreting(int64, uint64)
