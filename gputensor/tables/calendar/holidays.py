"""A country's public holidays, by name."""

from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple

from gputensor.kernels.runtime.errors import InputError

EASTER = "Easter Sunday"


class Holidays(NamedTuple):
    """Each maps dates to names."""

    proper: dict[date, str]
    in_lieu: dict[date, str]  # days off for holidays that fall on a weekend
    feasts: dict[date, str]  # no days off, but they move sales

    @property
    def days_off(self) -> dict[date, str]:
        return dict(sorted((self.proper | self.in_lieu).items()))


def _calendars(place: str, years: range) -> list[Any]:
    """Without the days in lieu, and with them."""
    try:
        import holidays
    except ImportError:
        remedy = "install it with: pip install holidays"
        raise InputError(f"holidays need their package; {remedy}") from None
    country, _, region = place.strip().upper().partition("-")
    try:
        blank = holidays.country_holidays(country)
        region = {name.upper(): name for name in blank.subdivisions}.get(region, region)
        # Names must not follow the machine's language, as a saved fit knows its holidays by them.
        language = "en_US" if "en_US" in blank.supported_languages else blank.default_language
        return [
            holidays.country_holidays(
                country, region or None, years, observed=observed, language=language
            )
            for observed in (False, True)
        ]
    except (NotImplementedError, TypeError):
        raise InputError(
            f"there are no holidays for {place!r}; give a country code such as US, one with "
            "a region such as DE-BY, or a file of events such as events.csv"
        ) from None


def _plain(names: str) -> str:
    """The first of a day's names, without a remark such as "(observed)"."""
    return names.split(";")[0].split(" (")[0].strip()


@lru_cache(maxsize=16)
def public_holidays(place: str, years: range) -> Holidays:
    from dateutil.easter import easter  # type: ignore[import-untyped]

    strict, observed = _calendars(place, years)
    proper = {day: _plain(strict[day]) for day in sorted(strict) if day in observed}
    in_lieu = {day: _plain(observed[day]) for day in sorted(observed) if day not in proper}
    feasts = {
        easter(year): EASTER
        for year in years
        if "Christmas" in proper.get(date(year, 12, 25), "") and easter(year) not in proper
    }
    return Holidays(proper, in_lieu, feasts)
