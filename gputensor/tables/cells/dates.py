"""Read dates as people write them. The order of day and month is decided over all of them."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache

import numpy as np

from gputensor.kernels.runtime.errors import logger
from gputensor.tables.cells.numbers import Fault
from gputensor.tables.options import spelled

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
EXPECTED = "a date such as 2017-03-31, 31/03/2017, Mar 31 2017 or 2017-03, or a whole number"
# Written out, because the standard library's follow the locale.
_NAMES = "january february march april may june july august september october november december"
_MONTHS = _NAMES.split()
MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS, 1)
    for length in (3, 4 if name == "september" else 3, len(name))
}
_FILLER = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bof\b")


def _year(digits: str) -> int:
    """Two digits are 1969 to 2068, as in POSIX."""
    if len(digits) not in (2, 4):
        raise ValueError
    century = 1900 if int(digits) >= 69 else 2000
    return int(digits) if len(digits) == 4 else century + int(digits)


def _day(year: str, month: str | int, day: str = "1") -> date:
    if len(day) > 2 or len(str(month)) > 2:
        raise ValueError
    return date(_year(year), int(month), int(day))


def _with_a_word(parts: list[str], position: int, year_first: bool) -> date:
    word, numbers = parts[position], parts[:position] + parts[position + 1 :]
    if word in ("q", "w"):
        number, year = numbers[:2] if position == 0 else numbers[1::-1]
        if word == "w":
            return date.fromisocalendar(_year(year), int(number), int((numbers[2:] or ["1"])[0]))
        return _day(year, 3 * int(number) - 2)
    (month,) = [n for n, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)]
    if len(numbers) == 1:
        return _day(numbers[0], month)
    day, year = numbers[::-1] if year_first or len(numbers[0]) == 4 else numbers
    return _day(year, month, day)


@lru_cache(2**16)
def readings(text: str, year_first: bool = False) -> dict[str, date]:
    """The date under each order in which it is one. Text in lower case."""
    text = _FILLER.sub("", text)
    parts = re.findall(r"[0-9]+|[^\W0-9]+", text)
    words = [index for index, part in enumerate(parts) if not (part.isascii() and part.isdigit())]
    if len(parts) == 1 and re.fullmatch(r"(19|20)\d{6}", parts[0]):
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    found: dict[str, date] = {}
    if re.fullmatch(r"\d\d?\W*[a-z]{3,}\.?|[a-z]{3,}\.? +\d\d?", text.strip()):
        return found  # 10-Mar and Mar 10 are days with no year
    for order in ORDERS:
        try:
            if len(words) == 1:
                found[order] = _with_a_word(parts, words[0], year_first)
            elif len(parts) == 2 and 4 in map(len, parts) and not re.fullmatch(r"\d+[.,]\d", text):
                found[order] = _day(*sorted(parts, key=len, reverse=True))
            elif len(parts) == 3:
                by_letter = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
                found[order] = _day(by_letter["y"], by_letter["m"], by_letter["d"])
        except (ValueError, IndexError, OverflowError):
            continue
    return found


def _evenness(days: Sequence[date]) -> float:
    """The share of the steps between the first and the last day that have one."""
    distinct = np.unique(np.array(days, "datetime64[D]"))
    months = distinct.astype("datetime64[M]")
    ticks = months if len(np.unique(months)) == len(months) else distinct
    gaps = np.diff(ticks.astype(int))
    return len(gaps) * np.gcd.reduce(gaps) / gaps.sum() if len(gaps) else 1.0


def read_dates(
    texts: Sequence[str], order: str | None, source: str, fault: Fault
) -> tuple[list[date], str | None]:
    """The dates, and their order if the texts have one."""
    each = [readings(text, order == "ymd") for text in texts]
    possible = [order] if order else list(ORDERS)
    settled_by = 0
    for position, found in enumerate(each):
        if not found:
            raise fault(position, f"is not {EXPECTED}; for others set {spelled('date_format')}")
        left = [one for one in possible if one in found]
        if not left:
            why = f"{texts[settled_by]!r} is" if order is None else "the dates are taken to be"
            own = ORDERS[next(iter(found))]
            raise fault(position, f"is {own}, but {why} {ORDERS[possible[0]]}")
        settled_by, possible = position if left != possible else settled_by, left
    options = {tuple(found[one] for found in each): one for one in reversed(possible)}
    if len(options) == 1:
        return list(next(iter(options))), possible[0] if len(possible) == 1 else None
    second, best = sorted(options, key=_evenness)[-2:]
    if _evenness(best) < 4 * _evenness(second):
        position = next(position for position, day in enumerate(best) if day != second[position])
        choices = spelled("date_format", options[best], options[second])
        raise fault(position, f"may be {best[position]} or {second[position]}; set {choices}")
    note = "%s: the dates are read %s, which alone spaces them evenly"
    logger.warning(note, source, ORDERS[options[best]])
    return list(best), options[best]
