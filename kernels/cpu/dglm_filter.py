"""The fused filter: series are split over threads."""

import numpy as np
from numba import int64, prange

from gputensor.kernels.cpu.launcher import cpu_launch
from gputensor.kernels.dglm_types import Inputs, Law, Posterior, Settings, State, Structure
from gputensor.kernels.scalar.dglm_filter import filter_series


@cpu_launch
def launch(
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    y: np.ndarray,
    laws: Law,
    posteriors: Posterior,
    before: bool,
) -> None:
    work = np.empty((y.shape[0], 2, state.mean.shape[1]))
    for series in prange(y.shape[0]):
        filter_series(
            structure, settings, int64(series), state, work, inputs, y, laws, posteriors, before
        )
