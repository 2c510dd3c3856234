"""The Numba types of a vector of numbers and of a float32. A plain number converts to either."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.extending import lower_cast, models, register_model

# A number or a truth value on a GPU, and `Lanes` of them on a CPU.
Value = Any
WIDTH = 16
PLAIN = types.Number, types.Boolean
INDEX = ir.IntType(32)


class Lanes(types.Type):
    """dtype: float64, int64, uint64 or boolean; on a CPU, also float32 or int32."""

    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"gputensor.Lanes({dtype}, {width})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if self.unify(context, other) else None

    def unify(self, context: Any, other: Any) -> Any:
        fits = isinstance(other, PLAIN) and context.can_convert(other, self.dtype)
        return self if fits else None


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


class Single(types.Type):
    """A float32 that plain numbers convert to, as they do to lanes. It stands in for a float64."""

    dtype = types.float64

    def __init__(self) -> None:
        super().__init__("gputensor.Single")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, PLAIN) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, PLAIN) else None


@register_model(Single)
class _SingleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Single) -> None:
        super().__init__(manager, kind, ir.FloatType())


SINGLE = Single()


@lower_cast(types.Number, Single)
@lower_cast(types.Boolean, Single)
def _narrow(context: Any, builder: Any, source: Any, target: Single, value: Any) -> Any:
    return context.cast(builder, value, source, types.float32)


def on_gpu(builder: Any) -> bool:
    return builder.module.triple.startswith("nvptx")


def repeated(builder: Any, value: Any, width: int = WIDTH) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INDEX, width)(None))


@lower_cast(types.Number, Lanes)
@lower_cast(types.Boolean, Lanes)
def _repeat(context: Any, builder: Any, source: Any, target: Lanes, value: Any) -> Any:
    return repeated(builder, context.cast(builder, value, source, target.dtype), target.width)


def lanes_among(*kinds: Any) -> Lanes | Single | None:
    """The one type of lanes or singles among these, if the rest are plain numbers."""
    found = {kind for kind in kinds if not isinstance(kind, PLAIN)}
    first = found.pop() if len(found) == 1 else None
    return first if isinstance(first, Lanes | Single) else None


def shaped_like(dtype: Any, *kinds: Any) -> Any:
    """Lanes of the dtype if any of these are lanes, and else the dtype. Singles likewise."""
    if dtype == types.float64 and SINGLE in kinds:
        return SINGLE
    return next((Lanes(dtype, kind.width) for kind in kinds if isinstance(kind, Lanes)), dtype)
