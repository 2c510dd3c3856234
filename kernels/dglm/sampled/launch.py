"""The filter that weighs samples of the factors: each lane of a job is a series."""

import math

from torch import Tensor

from gputensor.kernels.dglm.sampled.scalar import filter_sampled
from gputensor.kernels.dglm.step.row import row_length
from gputensor.kernels.dglm.types import Inputs, Settings, State, Structure
from gputensor.kernels.runtime.launcher import Launcher


def dglm_sampled(
    launcher: Launcher,
    structures: tuple[Structure, Structure],
    settings: tuple[Settings, Settings],
    states: tuple[State, State],
    inputs: tuple[Inputs, Inputs],
    y: Tensor,
    samples: Tensor,
    laws: Tensor,
    priors: Tensor,
) -> None:
    by_row, count = launcher.by_row, -(-len(y) // launcher.LANES)
    shape = y.shape[2], len(samples), max(map(row_length, states))
    threads = launcher.workers(count, 8 * math.prod(shape))
    rows, weights = (launcher.lane_scratch(threads, one, y.device) for one in (shape, shape[1:2]))
    launcher.run(
        filter_sampled, count, structures, by_row(settings), by_row(states, written=True), rows,
        weights, by_row(inputs), by_row(y), samples, by_row(laws, written=True),
        by_row(priors, written=True), threads=threads,
    )  # fmt: skip
