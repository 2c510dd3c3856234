"""The filter that weighs samples of the factors: each lane of a job is a series."""

from torch import Tensor

from gputensor.kernels.dglm.sampled.scalar import filter_sampled
from gputensor.kernels.dglm.step.row import row_length
from gputensor.kernels.dglm.types import Inputs, Settings, State, Structure
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs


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
    by_row, shape = launcher.by_row, (y.shape[2], len(samples), max(map(row_length, states)))
    jobs, threads, rows = lane_jobs(launcher, len(y), shape, y.device)
    weights = launcher.lane_scratch(threads, shape[1:2], y.device)
    launcher.run(
        filter_sampled,
        jobs,
        structures,
        settings,
        states,
        rows,
        weights,
        inputs,
        by_row(y),
        samples,
        by_row(laws, written=True),
        by_row(priors, written=True),
        threads=threads,
    )
