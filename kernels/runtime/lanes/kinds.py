"""The Numba type of a vector of numbers. A plain number converts to one, by repeating itself."""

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
    """dtype: float64, int64, uint64 or boolean."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"gputensor.Lanes({dtype})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if self.unify(context, other) else None

    def unify(self, context: Any, other: Any) -> Any:
        fits = isinstance(other, PLAIN) and context.can_convert(other, self.dtype)
        return self if fits else None


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INDEX, WIDTH)(None))


@lower_cast(types.Number, Lanes)
@lower_cast(types.Boolean, Lanes)
def _repeat(context: Any, builder: Any, source: Any, target: Lanes, value: Any) -> Any:
    return repeated(builder, context.cast(builder, value, source, target.dtype))


def lanes_among(*kinds: Any) -> Lanes | None:
    """The one type of lanes among these, if the rest are plain numbers."""
    found = {kind for kind in kinds if not isinstance(kind, PLAIN)}
    first = found.pop() if len(found) == 1 else None
    return first if isinstance(first, Lanes) else None


def shaped_like(dtype: Any, *kinds: Any) -> Any:
    """Lanes of the dtype if any of these are lanes, and else the dtype."""
    return Lanes(dtype) if any(isinstance(kind, Lanes) for kind in kinds) else dtype
