"""The filter: each lane of a job is a series."""

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.scalar import filter_series
from gputensor.kernels.dglm.step.row import row_length
from gputensor.kernels.dglm.types import NORMAL, Inputs, Law, Posterior, Settings, State, Structure
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs


def dglm_filter(
    launcher: Launcher,
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    y: Tensor,
    hurdle: bool,
    laws: Law,
    posteriors: Posterior,
    before: bool,
    precision: Tensor,
) -> None:
    by_row, dtypes = launcher.by_row, [torch.float64]
    # A regressor, or a value of the normal family, may be large beside its changes.
    plain = structure.family != NORMAL and not inputs.regressors.shape[2]
    if launcher.PREFERS_FLOAT32 and precision.dtype == torch.float32 and plain:
        dtypes.insert(0, torch.float32)
    done = y.new_zeros(len(y) if dtypes[1:] else 0)
    known, results = inputs._replace(regressors=by_row(inputs.regressors)), (laws, posteriors)
    rest = known, by_row(y), hurdle, *by_row(results, written=True), before, done
    for dtype in dtypes:
        jobs, threads, scratch = lane_jobs(launcher, len(y), [row_length(state)], y.device, dtype)
        launcher.run(
            filter_series, jobs, structure, settings, state, scratch, *rest, threads=threads
        )
