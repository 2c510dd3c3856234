"""Scalar Numba functions for every fused launch, whatever the device.

They use only `math`, tuples, bit casts and array indexing, and allocate nothing, so that a CUDA
kernel can call them. Each mirrors the torch definition of the same name one folder up.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])
_INLINED = {"error_model": "numpy", "forceinline": True, "_nrt": False}


def scalar(function: Function) -> Function:
    """Compile a function of numbers."""
    return cast(Function, numba.njit(error_model="numpy")(function))


def reordered(function: Function) -> Function:
    """As `inlined`, with sums taken in any order, which lets them use vector instructions."""
    return cast(Function, numba.njit(fastmath={"reassoc", "contract"}, **_INLINED)(function))


def inlined(function: Function) -> Function:
    """Compile a function into its callers: a real call would copy every array descriptor."""
    # Left unset, fastmath would be inherited from a `reordered` caller.
    return cast(Function, numba.njit(fastmath=False, **_INLINED)(function))
