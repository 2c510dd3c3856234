"""One filter's state, settings and scratch space, as a flat row of positions.

On a CPU each position holds lanes, and so a row holds several filters. Only the covariance's lower
triangle is kept.
"""

from typing import NamedTuple

from gputensor.kernels.dglm.types import Array, Settings, State
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.access import read, write
from gputensor.kernels.runtime.lanes.kinds import Value

(
    DAMPING,
    RANDOM_EFFECT,
    RANDOM_EFFECT_VARIANCE,
    OUTLIER_LIMIT,
    VOLATILITY_DISCOUNT,
    SEEN,
    WINDOW_TOTAL,
    WINDOW_LARGEST,
    NOISE_VARIANCE,
    DOF,
    MEAN,
) = range(11)


class Offsets(NamedTuple):
    """The two sizes, and then where each of the other fields starts."""

    states: int
    regressors: int
    covariance: int
    centre: int
    low: int
    high: int
    pinned: int
    growth: int
    ceiling: int
    design: int  # this step's regression vector F, and after the update its capped growth
    links: int  # RF
    end: int


@inlined
def offsets_of(state: State) -> Offsets:
    states, regressors = state.mean.shape[1], state.centre.shape[1]
    centre = MEAN + states + states * (states + 1) // 2
    growth = centre + 4 * regressors
    return Offsets(
        states,
        regressors,
        covariance=MEAN + states,
        centre=centre,
        low=centre + regressors,
        high=centre + 2 * regressors,
        pinned=centre + 3 * regressors,
        growth=growth,
        ceiling=growth + states,
        design=growth + 2 * states,
        links=growth + 3 * states,
        end=growth + 4 * states,
    )


def row_length(state: State) -> int:
    return offsets_of.py_func(state).end  # type: ignore[attr-defined]


@inlined
def entry(at: Offsets, i: int, j: int) -> int:
    """The position of the covariance of two states, with j ≤ i."""
    return at.covariance + (i * (i + 1) >> 1) + j


@inlined
def fill_row(row: Array, at: Offsets, settings: Settings, state: State, series: Value) -> None:
    numbers = (
        settings.damping,
        settings.random_effect,
        settings.random_effect_variance,
        settings.outlier_limit,
        settings.volatility_discount,
        state.seen,
        state.window_total,
        state.window_largest,
        state.noise_variance,
        state.dof,
    )
    for position in range(MEAN):
        row[position] = read(numbers[position], (series,))
    for i in range(at.states):
        row[MEAN + i] = read(state.mean, (series, i))
        row[at.growth + i] = read(settings.growth, (series, i))
        row[at.ceiling + i] = read(settings.ceiling, (series, i))
        for j in range(i + 1):
            row[entry(at, i, j)] = read(state.covariance, (series, i, j))
    ranges = state.centre, state.low, state.high, state.pinned
    for field in range(len(ranges)):
        for i in range(at.regressors):
            row[at.centre + field * at.regressors + i] = read(ranges[field], (series, i))


@inlined
def store_row(row: Array, at: Offsets, state: State, series: Value) -> None:
    numbers = state.seen, state.window_total, state.window_largest, state.noise_variance, state.dof
    for field in range(len(numbers)):
        write(numbers[field], (series,), row[SEEN + field])
    for i in range(at.states):
        write(state.mean, (series, i), row[MEAN + i])
        for j in range(at.states):
            write(state.covariance, (series, i, j), row[entry(at, max(i, j), min(i, j))])
    ranges = state.centre, state.low, state.high
    for field in range(len(ranges)):
        for i in range(at.regressors):
            write(ranges[field], (series, i), row[at.centre + field * at.regressors + i])
