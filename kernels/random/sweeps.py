"""Run a sampler whose whole sweep is one fused operation."""

from collections.abc import Callable
from typing import Any, TypeVar

from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.operation import Operation

_State = TypeVar("_State")


def run_sweeps(
    fused: Operation[...],
    definition: Callable[..., _State],
    given: tuple[Any, ...],
    state: _State,
    rng: Rng,
    sweeps: int,
) -> _State:
    """The state after so many sweeps, which is the same however they are grouped into calls.

    One launch makes them all, since starting it takes as long as a short sweep.
    """
    while sweeps and not rng.fuses(fused):
        state, sweeps = definition(*given, state, rng), sweeps - 1
    if sweeps:
        fused(*given, state, rng.next_key(sweeps), sweeps)
    return state
