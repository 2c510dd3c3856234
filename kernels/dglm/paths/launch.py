"""The path simulator: a job is a path, and a worker has one row of a state to itself."""

from torch import Tensor

from gputensor.kernels.dglm.paths.scalar import simulate_paths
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
    by_row, count = launcher.by_row, paths.shape[0] * paths.shape[2]
    threads = launcher.workers(count, 16 * sum(field[0].numel() for field in start))
    rows = threads * launcher.SPACING
    scratch = State(*(field.new_empty(rows, *field.shape[1:]) for field in start))
    work = paths.new_empty(rows, 2, start.mean.shape[1])
    launcher.run(
        simulate_paths, count, structure, by_row(settings), by_row(start), by_row(scratch),
        launcher.SPACING, by_row(work), by_row(inputs), gate, streams, key, paths, threads=threads,
    )  # fmt: skip
