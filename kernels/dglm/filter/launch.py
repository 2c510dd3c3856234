"""The filter: each lane of a job is a series."""

import math

import torch
from torch import Tensor

from gputensor.kernels.dglm import types
from gputensor.kernels.dglm.step.row import (
    MEAN,
    NOISE_VARIANCE,
    Offsets,
    entry,
    fill_row,
    offsets_of,
    row_length,
    store_row,
)
from gputensor.kernels.dglm.step.scalar import evolve, predict, update
from gputensor.kernels.dglm.types import Inputs, Posterior, Predictive, Settings, State, Structure
from gputensor.kernels.runtime.backend import Array
from gputensor.kernels.runtime.jit import Share, inlined, long_jobs
from gputensor.kernels.runtime.lanes.access import as_row, items_of, read, write
from gputensor.kernels.runtime.lanes.arithmetic import some, where
from gputensor.kernels.runtime.lanes.kinds import Value
from gputensor.kernels.runtime.lanes.single import is_single
from gputensor.kernels.runtime.launcher import Launcher, lane_jobs

# Within these bounds a filter in float32 keeps about four digits.
_MOST_COUNT, _MOST_MEAN, _MOST_VARIANCE = 1000.0, 15.0, 100.0
_LEAST_SHARE, _LEAST_VARIANCE_UNIT = 1e-3, 1e-2


@inlined
def _hurdle_part(family: int, y: Value) -> Value:
    return where(y > 1, 1.0, y) if family == types.BERNOULLI else where(y > 0, y - 1, math.nan)


@inlined
def _record(
    family: int, row: Array, at: Offsets, series: Value, step: int, posteriors: Posterior
) -> None:
    unit = where(family == types.NORMAL, row[NOISE_VARIANCE], 1.0)
    for i in range(at.states):
        write(posteriors.mean, (series, step, i), row[MEAN + i])
        for j in range(at.states):
            covariance = row[entry(at, max(i, j), min(i, j))] * unit
            write(posteriors.covariance, (series, step, i, j), covariance)
    for i in range(at.regressors):
        write(posteriors.centre, (series, step, i), row[at.centre + i])


@inlined
def _suits_singles(
    row: Array, at: Offsets, predictive: Predictive, variance: Value, y: Value
) -> Value:
    """variance: F′RF. If it is far below the level's, it is what is left of a cancellation."""
    moderate = (abs(predictive.mean) < _MOST_MEAN) & (predictive.variance < _MOST_VARIANCE)
    moderate &= ~(y > _MOST_COUNT)
    return moderate & (variance > _LEAST_SHARE * max(row[at.covariance], _LEAST_VARIANCE_UNIT))


@long_jobs
def filter_series(
    share: Share,
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    y: Array,
    hurdle: bool,
    predictives: Predictive,
    posteriors: Posterior,
    before: bool,
    done: Array,
    scratch: Array,
) -> None:
    """Advance `state` in place. Fills `predictives` and `posteriors` if they have any steps.

    done: [series], or empty. A pass in float32 sets it for the series that it can finish, and
        leaves the states of the others. One in float64 then skips the former.
    """
    row, at = as_row(scratch[share.worker]), offsets_of(state)
    for job in range(share.start, share.stop, share.step):
        series = items_of(job, len(y), row)
        if len(done) and not some(read(done, (series,)) == 0):
            continue
        fill_row(row, at, settings, state, series)
        sound = True
        for step in range(y.shape[1]):
            value = read(y, (series, step))
            value = _hurdle_part(structure.family, value) if hurdle else value
            predictive, variance = predict(structure, row, at, inputs, series, step)
            if is_single(variance) and some(~_suits_singles(row, at, predictive, variance, value)):
                sound = False
                break
            if posteriors.mean.shape[1] and before:
                _record(structure.family, row, at, series, step, posteriors)
            variance, surprise = update(structure, row, at, predictive, variance, value)
            for field in range(len(predictive) if predictives.mean.shape[1] else 0):
                write(predictives[field], (series, step), predictive[field])
            if posteriors.mean.shape[1] and not before:
                _record(structure.family, row, at, series, step, posteriors)
            evolve(structure, row, at, ~math.isnan(value), variance, surprise)
        if sound:
            store_row(row, at, state, series)
            if len(done):
                write(done, (series,), 1.0)


def dglm_filter(
    launcher: Launcher,
    structure: Structure,
    settings: Settings,
    state: State,
    inputs: Inputs,
    y: Tensor,
    hurdle: bool,
    predictives: Predictive,
    posteriors: Posterior,
    before: bool,
    precision: Tensor,
) -> None:
    by_row, dtypes = launcher.by_row, [torch.float64]
    # A regressor, or a value of the normal family, may be large beside its changes.
    plain = structure.family != types.NORMAL and not inputs.regressors.shape[2]
    if launcher.PREFERS_FLOAT32 and precision.dtype == torch.float32 and plain:
        dtypes.insert(0, torch.float32)
    done = y.new_zeros(len(y) if dtypes[1:] else 0)
    known = inputs._replace(regressors=by_row(inputs.regressors))
    results = by_row((predictives, posteriors), written=True)
    arguments = structure, settings, state, known, by_row(y), hurdle, *results, before, done
    for dtype in dtypes:
        jobs, threads, scratch = lane_jobs(launcher, len(y), [row_length(state)], y.device, dtype)
        launcher.run(filter_series, jobs, *arguments, scratch, threads=threads)
