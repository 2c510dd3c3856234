"""Guess which columns hold the times, the IDs and the counts, where no option names them."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.cells.table import Table
from gputensor.tables.cells.times import is_date
from gputensor.tables.options import spelled
from gputensor.tables.roles.columns import (
    SAMPLE,
    USUAL_NAMES,
    holds_dates,
    is_id_like,
    plain,
    usual_column,
    word_share,
)

_log = logging.getLogger("gputensor")


def layout_hint() -> str:
    names = ", ".join(spelled(f"{role}_column") for role in USUAL_NAMES)
    return f"; with no ID column the table is read as wide: for a long one, set {names}"


def time_names(table: Table, free: Sequence[str], has_id: bool) -> list[str]:
    """The columns whose names are times, if the table is laid out so."""
    first = table.frame[free[0]]
    if holds_dates(first) and not is_date(first.name) and not table.reading.layout:
        return []
    if dated := [name for name in free[:SAMPLE] if is_date(name)]:
        return dated + [name for name in free[SAMPLE:] if is_date(name)]
    numbered = {name: found for name in free if (found := re.fullmatch(r"(\D*)(\d+)(\.0)?", name))}
    if table.reading.layout == "transposed":
        return list(numbered) if free[0] not in numbered else list(free[1:])
    steps = np.diff([int(found[2]) for found in numbered.values()])
    years = (
        bool(first.name)
        and list(numbered) == list(free[1:])
        and all(re.fullmatch(r"(19|20)\d\d(\d{4})?", name) for name in numbered)
    )
    enough = len(steps) > 0 if years else len(steps) > 1 and (has_id or word_share(first) == 1)
    return list(numbered) if enough and (steps > 0).all() else []


def guess_time(table: Table, free: Sequence[str]) -> str:
    """The only column of dates, or else the first."""
    dated = [name for name in free[:8] if holds_dates(table.frame[name])]
    dated += (
        [name for name in free[8:] if table.frame.schema[name] in (pl.Date, pl.Datetime)]
        if len(free) < SAMPLE
        else []
    )
    if len(dated) == 1:
        return dated[0]
    first = table.frame[free[0]]
    numbers = first.cast(pl.Float64, strict=False) if first.dtype == pl.String else first
    if numbers.dtype.is_numeric() and not numbers.has_nulls() and not table.reading.date_format:
        if not (numbers.cast(pl.Float64).diff().drop_nulls() > 0).all():
            raise InputError(
                f"{table.source} has no column of dates, and {first.name!r} is not rising times; "
                f"set {spelled('time_column')}{layout_hint()}"
            )
        _log.warning("%s: the first column, %r, is read as the times", table.source, first.name)
    return first.name


def guess_id(table: Table, time: str, free: Sequence[str]) -> str | None:
    """A series of a wide table may be called "item" too, but there the times do not repeat."""
    name, repeats = usual_column(table, "id", free), table.has_repeats(time)
    if name and (repeats or plain(name) == "uniqueid" or word_share(table.frame[name])):
        return name
    if name and (len(free) == 1 or (len(free) == 2 and usual_column(table, "value", free))):
        return name
    shares = {one: word_share(table.frame[one]) for one in (free if len(free) <= 8 else ())}
    worded = [one for one, share in shares.items() if share == 1 or (share and repeats)]
    plausible = (
        repeats or len(free) > 1 or table.reading.freq
    )  # or else it is a series with a fault
    if len(worded) != 1 or not plausible:
        return None
    if not repeats and not table.reading.freq and table.frame[worded[0]].n_unique() > 1:
        raise InputError(
            f"{table.source} has one row for each time, so the text in {worded[0]!r} may not name "
            f"series; set {spelled('id_column')} if it does, or else "
            f"{spelled('value_column')} and {spelled('layout', 'wide')}"
        )
    _log.info("%s: the column %r names the series", table.source, worded[0])
    return worded[0]


def guess_value(table: Table, free: Sequence[str]) -> str | None:
    if name := usual_column(table, "value", free):
        return name
    if len(free) == 1 and word_share(table.frame[free[0]]) < 1 and not is_id_like(free[0]):
        return free[0]
    return None
