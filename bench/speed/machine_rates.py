"""The best rates that this CPU reaches on torch's threads, from which a kernel's bound follows."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from bench.common import seconds
from bench.speed.comparison import Demand
from gputensor.kernels.random.philox import open_stream, uniform_pair
from gputensor.kernels.runtime.cpu_launcher import allocating, run
from gputensor.kernels.runtime.jit import Share
from gputensor.kernels.runtime.lanes.hints import widest_vectors

_BLOCKS = 1024


@allocating
def _draw_uniforms(share: Share, kept: np.ndarray) -> None:
    widest_vectors()
    first, second = np.empty(_BLOCKS), np.empty(_BLOCKS)
    for job in range(share.start, share.stop):
        stream = open_stream((1, 0, 0), job, 0)
        for block in range(_BLOCKS):
            first[block], second[block] = uniform_pair(stream, block)
        kept[job] = first[job % _BLOCKS] + second[job % _BLOCKS]


def _best(work: Callable[[], object]) -> float:
    return min(seconds(work) for _ in range(8))


def measure() -> Demand:
    """What it does in a second."""
    square, long = torch.ones(2048, 2048).double(), torch.ones(3, 2**25).double()
    kept = torch.empty(2**15, dtype=torch.float64)
    # Which of the two libraries is quicker depends on the processor's maker.
    product = min(_best(partial(operator.matmul, one, one)) for one in (square, square.numpy()))
    return Demand(
        2 * len(square) ** 3 / product,
        long.nbytes / _best(lambda: torch.add(long[0], long[1], out=long[2])),
        2 * _BLOCKS * len(kept) / _best(lambda: run(_draw_uniforms, len(kept), kept)),
    )
