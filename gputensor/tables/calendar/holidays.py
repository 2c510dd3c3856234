"""Regressors for a country's public holidays."""

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.calendar.calendars import Calendar

# People shop ahead of a holiday, on about so many days.
_EVE_DAYS = 2


def local_days(calendar: Calendar, steps: int, purpose: str) -> np.ndarray:
    """[steps + 1]: the day on which each step begins, and the one after the last."""
    if calendar.unit == "step":
        raise InputError(f"{purpose} need dates, but the times are whole numbers")
    return calendar.times(np.arange(steps + 1)).dt.date().to_numpy()


def _public_holidays(place: str, years: range) -> np.ndarray:
    try:
        import holidays
    except ImportError:
        raise InputError(
            "holidays need their package; install it with: pip install holidays"
        ) from None
    country, _, region = str(place).strip().upper().partition("-")
    try:
        regions = {name.upper(): name for name in holidays.country_holidays(country).subdivisions}
        found = holidays.country_holidays(country, regions.get(region, region) or None, years)
    except (NotImplementedError, TypeError):
        raise InputError(
            f"there are no holidays for {place!r}; give a country code such as US, or one with "
            "a region such as DE-BY"
        ) from None
    return pl.Series(sorted(found), dtype=pl.Date).to_numpy()


def holiday_regressors(calendar: Calendar, steps: int, place: str) -> dict[str, np.ndarray]:
    """Each [1, steps]. A step longer than a day counts the holidays from its date to the next."""
    days = local_days(calendar, steps, "holidays")
    if calendar.day_of_month == 31:  # a month's end stands for the time up to it
        months = days.astype("datetime64[M]") + 1 - calendar.stride
        days = months.astype("datetime64[D]")
    first, last = days[[0, -1]].astype("datetime64[Y]").astype(int) + 1970
    dates = _public_holidays(place, range(first, last + 2))

    def between(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return (np.searchsorted(dates, stop) - np.searchsorted(dates, start))[None].astype(float)

    if calendar.unit == "month" or (calendar.unit != "microsecond" and calendar.stride > 1):
        return {"holiday": between(days[:-1], days[1:])}
    today = between(days[:-1], days[:-1] + 1)
    soon = between(days[:-1] + 1, days[:-1] + 1 + _EVE_DAYS).clip(max=1)
    return {"holiday": today, "holiday_eve": soon * (1 - today)}
