"""What each family hands to `tables.py`."""

import argparse
from collections.abc import Callable, Mapping
from typing import NamedTuple

# The command line of `tables.py`: the folder of the data, and the peers.
Paths = argparse.Namespace
# It does the work once, and returns the seconds for each unit of it.
Timer = Callable[[], float]


class Sides(NamedTuple):
    fused: Timer
    torch: Timer
    peer: Timer | None  # None if it was not given


class Comparison(NamedTuple):
    work: str
    unit: str  # such as "ms a chain-sweep"
    peer: str
    prepare: Callable[[Paths], Sides]
    needs_data: bool = False


class Growth(NamedTuple):
    work: str
    sizes: Mapping[str, int]  # each is multiplied by ten in turn
    seconds: Callable[..., float]  # of those sizes


class Demand(NamedTuple):
    """The least that a kernel must do in a run."""

    flops: float = 0
    bytes: float = 0
    uniforms: float = 0


class Profile(NamedTuple):
    work: str
    run: Callable[[], object]
    demands: Mapping[str, Demand]  # by the name that torch's profiler has for the kernel
