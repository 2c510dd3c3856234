"""The filter: a job is a series."""

from torch import Tensor

from gputensor.kernels.dglm.filter.scalar import filter_series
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
    by_row, work = launcher.by_row, y.new_empty(len(y), 2, state.mean.shape[1])
    launcher.run(
        filter_series, len(y), structure, by_row(settings), by_row(state, written=True),
        by_row(work), by_row(inputs), by_row(y), by_row(laws, written=True),
        by_row(posteriors, written=True), before,
    )  # fmt: skip
