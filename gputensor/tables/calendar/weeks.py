"""Whether a week is named by its first day or its last, which decides the holidays in it."""

import logging
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy

from gputensor.kernels.runtime.errors import logger
from gputensor.tables.calendar.calendars import Calendar
from gputensor.tables.calendar.events import Event
from gputensor.tables.calendar.periods import Periods
from gputensor.tables.options import spelled

_FRIDAY = 4
# The counts decide if the events stand out so many times more one way, and by this χ².
_CLEAR_RATIO, _CLEAR_MARGIN = 2.0, 25.0


def _standing_out(calendar: Calendar, scores: np.ndarray, events: list[Event]) -> float:
    """The χ² of the events' mean scores, name by name."""
    starts = Periods(calendar, 0, len(scores), "holidays").starts
    steps = np.searchsorted(starts, np.array([one.day for one in events], "M8[D]"), "right") - 1
    by_name = defaultdict(list)
    for event, step in zip(events, steps, strict=True):
        if 0 <= step < len(scores):
            by_name[event.name].append(scores[step])
    return sum(sum(own) ** 2 / len(own) for own in by_name.values())


def _by_counts(calendar: Calendar, means: np.ndarray, events: list[Event]) -> bool | None:
    logs = np.log1p(np.nan_to_num(means, nan=np.nanmedian(means)))
    errors = logs - scipy.ndimage.median_filter(logs, 9, mode="mirror")
    scores = errors / (1.5 * np.median(abs(errors)) + 0.01)
    labelled = (replace(calendar, named_by_last_day=by_last) for by_last in (False, True))
    first, last = (_standing_out(weeks, scores, events) for weeks in labelled)
    clear = max(first, last) > _CLEAR_RATIO * min(first, last) + _CLEAR_MARGIN
    return bool(last > first) if clear else None


def with_week_label(
    calendar: Calendar, given: str | None, column: str, means: np.ndarray, events: list[Event]
) -> Calendar:
    """By the option; or else the column's name, the counts or the weekday, with a note.

    means: [time], over the series.
    """
    if given is not None:
        return replace(calendar, named_by_last_day=given == "last")
    words = re.search(r"(?<![a-z])(week)?(?:(end)|start|begin|commenc)", column.lower())
    last = bool(words[2]) if words else _by_counts(calendar, means, events)
    last = calendar.start[0].weekday() >= _FRIDAY if last is None else last
    logger.log(
        logging.WARNING if last else logging.INFO,
        "for holidays, each week is taken to be named by its %s day; if not, set %s",
        "last" if last else "first",
        spelled("week_label", "first" if last else "last"),
    )
    return replace(calendar, named_by_last_day=last)
