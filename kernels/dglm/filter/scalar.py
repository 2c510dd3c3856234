"""Filter whole series."""

import math

from gputensor.kernels.dglm.step.row import (
    MEAN,
    NOISE_VARIANCE,
    Places,
    entry,
    fill_row,
    places_of,
    store_row,
)
from gputensor.kernels.dglm.step.scalar import evolve, predict, update
from gputensor.kernels.dglm.types import (
    NORMAL,
    Array,
    Inputs,
    Law,
    Posterior,
    Settings,
    State,
    Structure,
)
from gputensor.kernels.runtime.jit import Share, inlined, jobs
from gputensor.kernels.runtime.lanes.access import as_row, items_of, read, write
from gputensor.kernels.runtime.lanes.arithmetic import where
from gputensor.kernels.runtime.lanes.kinds import Value


@inlined
def _record(
    family: int, row: Array, at: Places, series: Value, step: int, posteriors: Posterior
) -> None:
    unit = where(family == NORMAL, row[NOISE_VARIANCE], 1.0)
    for i in range(at.states):
        write(posteriors.mean, (series, step, i), row[MEAN + i])
        for j in range(at.states):
            covariance = row[entry(at, max(i, j), min(i, j))] * unit
            write(posteriors.covariance, (series, step, i, j), covariance)
    for i in range(at.regressors):
        write(posteriors.centre, (series, step, i), row[at.centre + i])


@jobs
def filter_series(
    share: Share,
    structure: Structure,
    settings: Settings,
    state: State,
    scratch: Array,
    inputs: Inputs,
    y: Array,
    laws: Law,
    posteriors: Posterior,
    before: bool,
) -> None:
    """Advance `state` in place. Fills `laws` and `posteriors` if they have any steps."""
    row, at = as_row(scratch[share.worker]), places_of(state)
    for job in range(share.start, share.stop, share.step):
        series = items_of(job, len(y), row)
        fill_row(row, at, settings, state, series)
        for step in range(y.shape[1]):
            value = read(y, (series, step))
            law, variance = predict(structure, row, at, inputs, series, step)
            if posteriors.mean.shape[1] and before:
                _record(structure.family, row, at, series, step, posteriors)
            variance, surprise = update(structure, row, at, law, variance, value)
            for field in range(len(law) if laws.mean.shape[1] else 0):
                write(laws[field], (series, step), law[field])
            if posteriors.mean.shape[1] and not before:
                _record(structure.family, row, at, series, step, posteriors)
            evolve(structure, row, at, ~math.isnan(value), variance, surprise)
        store_row(row, at, state, series)
