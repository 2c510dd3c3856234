"""The first and the last period of an event log, which its rows may cover only in part."""

from typing import NamedTuple

import numpy as np
import polars as pl

from gputensor.tables.calendar.calendars import DAY, Calendar, wall_clock

# Less of a period than this is not worth leaving it out for.
_NEGLIGIBLE = 0.02
_MIN_PERIODS = 2


class Coverage(NamedTuple):
    """Times are microseconds on the wall clock, or the table's whole numbers."""

    quiet: int | None = None  # a period that ends in a longer stretch with no row is cut short
    left_out_to: int | None = None  # the last row of a last period that was left out


class Edges(NamedTuple):
    first_is_partial: bool
    last_is_partial: bool
    coverage: Coverage


def ticks(times: pl.Series) -> np.ndarray:
    return times.to_numpy() if times.dtype == pl.Int64 else wall_clock(times)


def _longest_by_chance(stretches: np.ndarray, gaps: np.ndarray) -> int:
    """Of a stretch with no row at a period's edge: by those of other periods, and by all gaps."""
    if len(stretches) < 2:
        return int(gaps.max())
    middle, high = np.quantile(stretches, [0.5, 0.9])
    margin = 3 * np.median(gaps) if len(stretches) < 10 else 0  # the spread of few says little
    return int(min(gaps.max(), high + 2 * (high - middle) + margin))


def find_edges(
    calendar: Calendar, times: pl.Series, steps: np.ndarray, known: Coverage | None
) -> Edges:
    """times: those of the rows, with their steps. known: from the table that this continues."""
    order = np.argsort(moments := ticks(times), stable=True)
    moments, steps = moments[order], steps[order]
    used, firsts = np.unique(steps, return_index=True)
    starts, ends = (ticks(calendar.times(used + shift)) for shift in (0, 1))
    if calendar.unit == "business day":
        ends = starts + DAY * calendar.stride
    heads, tails = moments[firsts] - starts, ends - moments[np.append(firsts[1:], len(steps)) - 1]
    least = _NEGLIGIBLE * (ends - starts)
    quiet = known and known.quiet
    first = known is not None and known.left_out_to is not None and used[0] > 0
    if known is None and len(used) >= _MIN_PERIODS:
        gaps = np.diff(np.unique(moments))
        first = heads[0] > _longest_by_chance(heads[1:], gaps - 1) + least[0]
        quiet = _longest_by_chance(tails[:-1], gaps)
    last = quiet is not None and tails[-1] > quiet + least[-1]
    return Edges(bool(first), bool(last), Coverage(quiet, int(moments[-1]) if last else None))
