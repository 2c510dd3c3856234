"""The filter: each lane of a job is a series."""

from torch import Tensor

from gputensor.kernels.dglm.filter.scalar import filter_series
from gputensor.kernels.dglm.step.row import row_length
from gputensor.kernels.dglm.types import Inputs, Law, Posterior, Settings, State, Structure
from gputensor.kernels.runtime.launcher import Launcher


def dglm_filter(
    launcher: Launcher,
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    y: Tensor,
    laws: Law,
    posteriors: Posterior,
    before: bool,
) -> None:
    by_row, count, length = launcher.by_row, -(-len(y) // launcher.LANES), row_length(state)
    threads = launcher.workers(count, 8 * length)
    scratch = launcher.lane_scratch(threads, [length], y.device)
    launcher.run(
        filter_series, count, structure, by_row(settings), by_row(state, written=True),
        scratch, by_row(inputs), by_row(y), by_row(laws, written=True),
        by_row(posteriors, written=True), before, threads=threads,
    )  # fmt: skip
