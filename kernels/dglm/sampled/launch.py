"""The filter that weighs samples of the factors: a job is a series."""

from torch import Tensor

from gputensor.kernels.dglm.sampled.scalar import filter_sampled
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
    by_row, rows = launcher.by_row, len(y) * len(samples)
    work = y.new_empty(rows, 2, max(state.mean.shape[1] for state in states))
    launcher.run(
        filter_sampled, len(y), structures, by_row(settings), by_row(states, written=True),
        by_row(work), by_row(inputs), by_row(y), samples, by_row(y.new_empty(len(y), len(samples))),
        by_row(laws, written=True), by_row(priors, written=True),
    )  # fmt: skip
