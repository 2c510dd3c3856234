"""Compile the scalar Numba functions of the fused launches, whatever the device.

They use only `math`, tuples, bit casts, array indexing and `lanes`, and allocate nothing, so
that a CUDA kernel can call them. Those of a `scalar.py` mirror the `definition.py` beside it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])
_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}
# The wrappers through which Python calls would be two fifths of the time to compile. Without
# one, a call from Python crashes.
_INNER = {"_nrt": False, "no_cpython_wrapper": True, **_COMMON}
_INLINED = {"forceinline": True, **_INNER}
# Left unset, forceinline would be inherited from an `inlined` caller.
_ROUTINE = {"forceinline": False, **_INNER}


class Share(NamedTuple):
    """A worker's jobs, as a range: a stretch of them on a CPU, and evenly spaced ones on a GPU."""

    worker: int
    start: int
    stop: int
    step: int


def jobs(function: Function) -> Function:
    """Compile a function whose first argument is a `Share`, for a launcher to run."""
    return cast(Function, numba.njit(**_INNER)(function))


def long_jobs(function: Function) -> Function:
    """As `jobs`, for so much code that a GPU would mostly wait for it. It is made small there."""
    compiled = jobs(function)
    vars(compiled)["is_long"] = True
    return compiled


def scalar(function: Function) -> Function:
    """Compile a function of numbers. Python may call this kind alone."""
    return cast(Function, numba.njit(**_COMMON)(function))


def routine(function: Function) -> Function:
    """Compile a long function of arrays, which counts no references to them."""
    return cast(Function, numba.njit(**_ROUTINE)(function))


def reordered(function: Function) -> Function:
    """As `inlined`, with sums taken in any order, which lets them use vector instructions."""
    return cast(Function, numba.njit(fastmath={"reassoc", "contract"}, **_INLINED)(function))


def inlined(function: Function) -> Function:
    """Compile a function into its callers: a real call would copy every array descriptor."""
    # Left unset, fastmath would be inherited from a `reordered` caller.
    return cast(Function, numba.njit(fastmath=False, **_INLINED)(function))
