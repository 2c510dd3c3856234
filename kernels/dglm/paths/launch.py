"""The path simulator: each lane of a job is a path."""

from torch import Tensor

from gputensor.kernels.dglm.paths.scalar import simulate_paths
from gputensor.kernels.dglm.step.row import row_length
from gputensor.kernels.dglm.types import Inputs, Settings, State, Structure
from gputensor.kernels.random.rng import Key
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs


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
    items = paths.shape[0] * paths.shape[2]
    jobs, threads, scratch = lane_jobs(launcher, items, [row_length(start)], paths.device)
    launcher.run(
        simulate_paths,
        jobs,
        structure,
        settings,
        start,
        scratch,
        inputs,
        gate,
        streams,
        key,
        paths,
        threads=threads,
    )
