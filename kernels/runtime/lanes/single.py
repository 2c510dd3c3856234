"""A float32 that stays one. Numba's own becomes a float64 beside any plain number."""

import math
from typing import Any

from numba import boolean, float32, float64
from numba.extending import intrinsic

from gputensor.kernels.runtime.lanes.kinds import SINGLE


@intrinsic
def is_single(typing: Any, value: Any) -> Any:
    """A constant, so the compiler drops the branch that is not taken."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant(boolean, value == SINGLE)

    return boolean(value), generate


@intrinsic
def widened(typing: Any, value: Any) -> Any:
    """A single as a float64, and anything else as it is."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[0], float32, float64) if value == SINGLE else values[0]

    return (float64 if value == SINGLE else value)(value), generate


def _of_singles(function: Any) -> Any:
    """The device's own function of a single. Anything else passes through, for a dead branch."""

    def call(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if value != SINGLE:
                return values[0]
            return context.get_function(function, float32(float32))(builder, values)

        return value(value), generate

    return intrinsic(call)


single_log, single_exp = _of_singles(math.log), _of_singles(math.exp)
