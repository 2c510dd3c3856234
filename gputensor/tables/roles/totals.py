"""Series that are the sums of the others: left out where they are called totals, or else noted."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.tables.cells.table import TEXT_TYPES, Table, named
from gputensor.tables.options import spelled
from gputensor.tables.roles.composite import joined_name
from gputensor.tables.roles.margins import note_rows
from gputensor.tables.roles.names import ONLY_TOTAL, SOME_TOTAL, plain

# Published figures are rounded, and some of their parts are withheld.
_ROUNDING, _SHARE_OF_TIMES = 0.01, 0.7
_LAST_STEPS = 64


def _adds_up(total: np.ndarray, parts: np.ndarray) -> bool:
    known = ~np.isnan(total) & (total != 0)
    close = abs(total - parts)[known] <= _ROUNDING * total[known]
    return bool(known.any() and close.mean() >= _SHARE_OF_TIMES)


def _numbers(table: Table, names: Sequence[str]) -> np.ndarray:
    """[column, row]. All are missing if one is wrong: the reading proper then names it."""
    try:
        return table.columns_of_numbers(names, counts=True, markers="silent")
    except InputError:
        return np.full((len(names), len(table.frame)), np.nan)


def without_total_columns(
    table: Table, series: Sequence[str], known: Collection[str]
) -> tuple[str, ...]:
    """Of a wide table. known: series of the table that this one continues."""
    marked = [name for name in series if re.search(SOME_TOTAL, name) and name not in known]
    if not marked or len(series) < len(marked) + 2:
        return tuple(series)
    values = dict(zip(series, _numbers(table.whole(), series), strict=True))
    others = np.nansum([values[name] for name in series if name not in marked], 0)
    totals = [name for name in marked if _adds_up(values[name], others)]
    rest = [name for name in marked if name not in totals]
    if rest[1:] and _adds_up(np.sum([values[name] for name in rest], 0), others):
        totals += rest
    if totals:
        note = "%s: the columns %s are totals of the others, and are left out; %s forecasts a total"
        logger.warning(note, table.source, ", ".join(map(repr, totals)), spelled("totals", "all"))
    return tuple(name for name in series if name not in totals)


def without_total_rows(
    table: Table,
    key: Sequence[str],
    time: str | None,
    counts: Sequence[str],
    known: Collection[str],
) -> Table:
    """The table has its joined ID. A `unique_id` lists series on purpose, totals among them."""
    worded = [name for name in key if table.frame.schema[name] in TEXT_TYPES]
    if not worded or not counts or plain(key[0]) == "uniqueid":
        return table
    name, texts = str(joined_name(key)), [named(one).cast(pl.String) for one in worded]
    marks = [
        text.str.contains(SOME_TOTAL).cast(pl.Int8) + text.str.contains(ONLY_TOTAL).cast(pl.Int8)
        for text in texts
    ]
    labels = table.lazy().select(map(named, worded)).unique()
    if not labels.select(pl.sum_horizontal(marks).max()).collect().item():
        return table
    whole = table.whole()
    # Rows with their totals in the same parts of the ID add up to the whole once.
    level = pl.sum_horizontal(mark * 3**position for position, mark in enumerate(marks[:4]))
    is_new = ~named(name).cast(pl.String).is_in(list(known))
    levels = whole.frame.select(level * is_new).to_series().to_numpy()
    when = whole.frame[time].rank("dense").fill_null(0) if time else np.zeros(len(levels), int)
    sums = np.zeros((levels.max() + 1, np.max(np.asarray(when)) + 1, len(counts)))
    np.add.at(sums, (levels, np.asarray(when)), np.nan_to_num(_numbers(whole, counts).T))
    several = whole.frame[name].filter(levels == 0).n_unique() > 1
    totals = [one for one in range(1, len(sums)) if several and _adds_up(sums[one], sums[0])]
    if not totals:
        return table
    note_rows(whole, np.flatnonzero(np.isin(levels, totals)), "totals of the other series")
    return whole.without(np.isin(levels, totals))


def note_sum(source: str, ids: pl.Series, y: np.ndarray) -> None:
    """A total under another name stays a series, but must not be added to the others unawares."""
    last = y[:, -_LAST_STEPS:]
    sizes = np.nansum(last, 1)
    largest = int(sizes.argmax())
    others = np.nansum(last, 0) - np.nan_to_num(last[largest])
    enough = (sizes > 0).sum() > 2 and (last[largest] > 0).sum() > 3
    if enough and _adds_up(last[largest], others):
        remark = "it is forecast as one more, and a total of all the series would count it twice"
        note = f"%s: the series %r is the sum of the others; {remark}"
        logger.warning(note, source, ids[largest])
