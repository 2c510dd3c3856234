"""The bank of filters: a job is one variant of one series, with all its lanes."""

from numpy import ndarray
from torch import Tensor

from gputensor.kernels.auto.filter.layout import WIDTH, Dynamics, Rules, Steps
from gputensor.kernels.auto.filter.scalar import WORK_WIDTH, filter_variant
from gputensor.kernels.runtime.jit import Share, jobs
from gputensor.kernels.runtime.launcher import Launcher


@jobs
def _filter_banks(
    share: Share,
    rules: Rules,
    dynamics: Dynamics,
    steps: Steps,
    state: ndarray,
    shown: ndarray,
    scratch: ndarray,
) -> None:
    work, variants = scratch[share.worker, 0], state.shape[1]
    for job in range(share.start, share.stop, share.step):
        series, variant = job // variants, job % variants
        for place in range(WIDTH):
            work[place] = state[series, variant, place]
        filter_variant(work, rules, dynamics, steps, series, variant, shown)
        for place in range(WIDTH):
            state[series, variant, place] = work[place]


def auto_filter(
    launcher: Launcher, rules: Rules, dynamics: Dynamics, steps: Steps, state: Tensor, shown: Tensor
) -> None:
    count = state.shape[0] * state.shape[1]
    (scratch,) = launcher.scratch(count, [("float64", WORK_WIDTH)], state.device)
    launcher.run(
        _filter_banks, count, rules, dynamics, steps, state, shown, scratch, threads=len(scratch)
    )
