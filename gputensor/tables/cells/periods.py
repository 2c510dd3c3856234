"""Read a year with the number of its week or month, such as 202401, 2024-01 or 2024-W01."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

import polars as pl

from gputensor.tables.cells.numbers import Fault
from gputensor.tables.options import spelled

YEAR_AND_NUMBER = r"((?:19|20)\d\d)[-_/ ]?([Ww]?)(0[1-9]|[1-4]\d|5[0-3])"
# ISO's weeks begin on Monday. Those of the US CDC begin on Sunday, and other years have a 53rd.
WEEK_FORMATS = {"week": 0, "mmwr": 6}
_WEEK_NAME = r"(?i)week|woche|semaine|semana|\b(wk|kw)\b|yyyyww"
_MONTH_NAME = r"(?i)month|monat|mois|\bmes\b|yyyymm"

Period = tuple[int, int]


def _week_start(year: int, number: int, form: str) -> date:
    """The first week is that of 4 January."""
    fourth = date(year, 1, 4)
    return fourth + timedelta(7 * (number - 1) - (fourth.weekday() - WEEK_FORMATS[form]) % 7)


def _lacking(periods: Sequence[Period], form: str) -> list[int]:
    """The positions of the weeks that their years do not have."""
    return [
        position
        for position, (year, number) in enumerate(periods)
        if _week_start(year, number, form) >= _week_start(year + 1, 1, form)
    ]


def _are_weeks(periods: Sequence[Period], name: str, freq: str) -> bool | None:
    """None if nothing settles it."""
    (first_year, first), (last_year, last) = min(periods), max(periods)
    if all(number == (year + 1) % 100 for year, number in periods) and periods[1:]:
        return False  # 2012-13 is a year's name
    if max(number for _, number in periods) > 12:
        # A single 13 among months is a mistake, or the year's mean.
        return 2 * len(periods) > 52 * (last_year - first_year) + last - first
    if freq.endswith(("w", "mo", "q")):
        return freq.endswith("w")
    if last_year > first_year or re.search(_MONTH_NAME, name):
        return False
    return True if re.search(_WEEK_NAME, name) and len(periods) < 12 else None


def read_periods(
    text: pl.Series, form: str | None, freq: object, fault: Fault
) -> tuple[pl.Series, str] | None:
    """The first days of distinct weeks or months, and their format. None for other text."""
    if form not in (None, *WEEK_FORMATS) or not text.str.contains(f"^{YEAR_AND_NUMBER}$").all():
        return None
    parts = text.str.extract_groups(YEAR_AND_NUMBER).struct.unnest().rows()
    periods, bare = [(int(year), int(number)) for year, _, number in parts], text[0].isdigit()
    if bare and str(freq).isdigit():
        return None
    weeks = bool(form or parts[0][1]) or _are_weeks(periods, text.name, str(freq or "").lower())
    if weeks is None and bare:
        choices = spelled("date_format", "%Y%m", "week")
        raise fault(0, f"may be a month or a week; set {choices}")
    if not weeks:
        if not bare or max(number for _, number in periods) > 12:
            return None
        return pl.Series([date(year, month, 1) for year, month in periods]), "%Y%m"
    form = form or min(WEEK_FORMATS, key=lambda one: len(_lacking(periods, one)))
    for position in _lacking(periods, form)[:1]:
        raise fault(position, f"is no week: {periods[position][0]} has only 52")
    return pl.Series([_week_start(*one, form) for one in periods]), form
