"""The path simulator: each lane of a job is a path."""

from torch import Tensor

from gputensor.kernels.dglm.paths.scalar import simulate_paths
from gputensor.kernels.dglm.step.row import row_length
from gputensor.kernels.dglm.types import Inputs, Settings, State, Structure
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.launcher import Launcher


def dglm_paths(
    launcher: Launcher,
    structure: Structure,
    settings: Settings,
    start: State,
    inputs: Inputs,
    gate: Tensor,
    streams: Tensor,
    key: Key,
    paths: Tensor,
) -> None:
    by_row, length = launcher.by_row, row_length(start)
    count = -(-paths.shape[0] * paths.shape[2] // launcher.LANES)
    threads = launcher.workers(count, 8 * length)
    scratch = launcher.lane_scratch(threads, [length], paths.device)
    launcher.run(
        simulate_paths, count, structure, by_row(settings), by_row(start), scratch,
        by_row(inputs), gate, streams, key, paths, threads=threads,
    )  # fmt: skip
