"""A panel of elapsed steps, as the wall clock has them. That is how seasons repeat.

The hour that the clocks skip becomes a missing step. Of one that comes twice, the first counts.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gputensor.tables.calendar.calendars import Calendar, wall_clock
from gputensor.tables.panel.panel import Panel


def wall_steps(calendar: Calendar, steps: int) -> np.ndarray | None:
    """[steps]: the position of each on the wall clock. None if that makes no difference."""
    if not calendar.follows_wall_clock or not calendar.clock_changes(steps):
        return None
    clock = wall_clock(calendar.times(np.arange(steps)))
    return (clock - clock[0]) // calendar.stride


def as_models_see(calendar: Calendar) -> Calendar:
    if not calendar.follows_wall_clock:
        return calendar
    return replace(calendar, on_wall_clock=True, follows_wall_clock=False)


def steps_on_wall(calendar: Calendar, steps: int) -> int:
    """How many steps of the wall clock the first of the calendar's span."""
    positions = wall_steps(calendar, steps) if steps else None
    return steps if positions is None else int(positions.max()) + 1


def on_wall_clock(panel: Panel, steps: int) -> Panel:
    """steps: as far as its regressors run."""
    positions = wall_steps(panel.calendar, steps)
    if positions is None:
        return panel

    def moved(cells: np.ndarray, carry: bool = False) -> np.ndarray:
        own, sources = np.unique(positions[: cells.shape[1]], return_index=True)
        every = np.arange(own.max(initial=-1) + 1)
        found = cells[:, sources[np.searchsorted(own, every, "right") - 1]]
        return found if carry else np.where(np.isin(every, own), found, np.nan)

    return replace(
        panel,
        calendar=as_models_see(panel.calendar),
        batch=panel.batch.map_known(partial(moved, carry=True)).with_counts(moved(panel.y)),
        unavailable=moved(panel.unavailable, carry=True),
    )
