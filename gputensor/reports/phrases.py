"""Numbers and stretches of time, as a report's sentences give them."""

from datetime import datetime, time

from gputensor.tables.calendar.calendars import Calendar

_UNITS = {
    "1min": "minute",
    "1h": "hour",
    "1d": "day",
    "1b": "business day",
    "1w": "week",
    "1mo": "month",
    "1q": "quarter",
    "1y": "year",
}


def amount(value: float | None) -> str:
    if value is None:
        return "–"
    if abs(value) >= 100 or value % 1 == 0:
        return f"{round(value):,}"
    return f"{value:.1f}" if abs(value) >= 1 else f"{value:.2g}"


def change(new: float, old: float | None) -> str:
    if old is None:
        return "–"
    share = f" ({new / old - 1:+.0%})" if old > 0 else ""
    return f"{'+' if new >= old else ''}{amount(new - old)}{share}".replace("-", "−")


def counted(calendar: Calendar, steps: int) -> str:
    """Such as "14 days", or for one step "day"."""
    unit = _UNITS.get(calendar.frequency, "step")
    return unit if steps == 1 else f"{steps:,} {unit}s"


def _moment(calendar: Calendar, step: int) -> str:
    value = calendar.time(step)
    if isinstance(value, datetime) and not value.second:
        whole_days = calendar.unit != "microsecond" and value.time() == time()
        return f"{value:%Y-%m-%d}" if whole_days else f"{value:%Y-%m-%d %H:%M}"
    return str(value)


def stretch(calendar: Calendar, first: int, steps: int) -> str:
    """Such as "the 14 days from 2018-01-01 to 2018-01-14"."""
    start, end = _moment(calendar, first), _moment(calendar, first + steps - 1)
    if steps == 1:
        return f"the {counted(calendar, 1)} {'' if calendar.unit == 'step' else 'of '}{start}"
    return f"the {counted(calendar, steps)} from {start} to {end}"
