"""The bank of filters: each lane of a job is a filter, and a job is of one series."""

import math
from typing import Any

from gputensor.kernels.auto.filter.scalar import Count, evolve, issue, observe
from gputensor.kernels.auto.filter.state import PARTS, Dynamics, Rules, State, Steps
from gputensor.kernels.auto.scale import SHIFT
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import Share, inlined, long_jobs
from gputensor.kernels.runtime.lanes.access import as_row, items_of, lane, read, write
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs


@inlined
def _rows_of(work: Array) -> State:
    return State(
        level=as_row(work[0]),
        slope=as_row(work[1]),
        transient=as_row(work[2]),
        due=as_row(work[3]),
        losses=as_row(work[4]),
        counts=as_row(work[5]),
        squares=as_row(work[6]),
        weights=as_row(work[7]),
        poisson=as_row(work[8]),
        exposure=as_row(work[9]),
        gains=as_row(work[10]),
        covariance=as_row(work[11]),
        scale=as_row(work[12]),
        seen=as_row(work[13]),
        typical=as_row(work[14]),
    )


@inlined
def _dynamics_of(dynamics: Dynamics, filters: Value) -> Dynamics:
    return Dynamics(
        read(dynamics.level_variance, (filters,)),
        read(dynamics.slope_variance, (filters,)),
        read(dynamics.damping, (filters,)),
        read(dynamics.transient_variance, (filters,)),
        read(dynamics.persistence, (filters,)),
        read(dynamics.first_slope_variance, (filters,)),
        read(dynamics.all_seasons, (filters,)),
    )


@long_jobs
def _filter_banks(
    share: Share,
    rules: Rules,
    dynamics: Dynamics,
    steps: Steps,
    state: State,
    snapshots: State,
    each: int,
    scratch: Array,
) -> None:
    """each: the jobs of a series."""
    work = scratch[share.worker]
    rows = _rows_of(work)
    for job in range(share.start, share.stop, share.step):
        series, filters = job // each, items_of(job % each, len(dynamics.damping), rows.seen)
        own, dispersion = _dynamics_of(dynamics, filters), SHIFT * steps.dispersion[series]
        for field in range(len(state)):
            for part in range(state[field].shape[1]):
                as_row(work[field])[part] = read(state[field], (series, part, filters))
        for time, position in enumerate(steps.positions):
            for field in range(len(state) if position >= 0 else 0):
                for part in range(snapshots[field].shape[2]):
                    kept = as_row(work[field])[part]
                    write(snapshots[field], (series, position, part, filters), kept)
            if time == steps.values.shape[1]:
                break
            for field in range(len(state) if steps.restarts[series, time] else 0):
                for part in range(work.shape[1]):
                    as_row(work[field])[part] = 0.0
            if (rules.first_step + time) % rules.quarter == 0:
                issue(rows)
            value = steps.values[series, time]
            if not math.isnan(value):
                plain, full = steps.factors[series, 0, time], steps.factors[series, 1, time]
                observe(rows, rules, own, Count(value, plain, full, dispersion))
            if lane(rows.seen[0], 0) > 0:
                evolve(rows, own)
        for field in range(len(state)):
            for part in range(state[field].shape[1]):
                write(state[field], (series, part, filters), as_row(work[field])[part])


def auto_filter(launcher: Launcher, *arguments: Any) -> None:
    *_, state, _snapshots = arguments
    series, _, filters = state.seen.shape
    each, shape = -(-filters // launcher.LANES), (len(PARTS), max(PARTS))
    count, threads, scratch = lane_jobs(
        launcher, series * each * launcher.LANES, shape, state.seen.device
    )
    launcher.run(_filter_banks, count, *arguments, each, scratch, threads=threads)
