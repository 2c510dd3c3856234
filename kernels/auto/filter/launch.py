"""The bank of filters: each lane of a job is one of the dynamics, in one variant of one series."""

from typing import Any

from gputensor.kernels.auto.filter.layout import LANES, Dynamics, Rules, Steps
from gputensor.kernels.auto.filter.scalar import ROW_LENGTH, filter_variant
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import Share, long_jobs
from gputensor.kernels.runtime.lanes.access import as_row, items_of, lane
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs


@long_jobs
def _filter_banks(
    share: Share,
    rules: Rules,
    dynamics: Dynamics,
    steps: Steps,
    state: Array,
    after: Array,
    shown: Array,
    scratch: Array,
    common: Array,
) -> None:
    row, (count, variants, _) = as_row(scratch[share.worker]), state.shape
    for job in range(share.start, share.stop, share.step):
        filters = items_of(job, count * variants * LANES, row)
        # The lanes of a launcher divide LANES, so all these are of one bank.
        bank = lane(filters, 0) // LANES
        own = bank // variants, bank % variants, filters - bank * LANES
        filter_variant(
            row, common[share.worker, 0], rules, dynamics, steps, own, state, after, shown
        )


def auto_filter(launcher: Launcher, *arguments: Any) -> None:
    *_, state, _after, _shown = arguments
    filters = state.shape[0] * state.shape[1] * LANES
    count, threads, scratch = lane_jobs(launcher, filters, [ROW_LENGTH], state.device)
    (common,) = launcher.scratch(threads, [("float64", LANES)], state.device)
    launcher.run(_filter_banks, count, *arguments, scratch, common, threads=threads)
