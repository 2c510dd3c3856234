"""What a table's user must decide: duplicate rows, negative counts and absent rows."""

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.tables.calendar.alignment import Aligned
from gputensor.tables.cells.table import Table
from gputensor.tables.options import ReadOptions, spelled
from gputensor.tables.panel.panel import Panel
from gputensor.tables.roles import duplicates
from gputensor.tables.roles.roles import Roles, Share


def refuse_duplicates(table: Table, cells: np.ndarray, rows: np.ndarray, what: str) -> None:
    for later in (~pl.Series(cells).is_first_distinct()).arg_true()[:1]:
        first, row = (table.row_numbers[rows[i]] for i in ((cells == cells[later]).argmax(), later))
        raise InputError(f"{table.source}: rows {first} and {row} have the same {what}")


def merge_duplicates(
    share: Share, keys: np.ndarray, values: np.ndarray, local_clock: bool
) -> np.ndarray:
    """Of the rows with one key, each gets the value that they come to. values: [column, row]."""
    whole, table, roles, _, processes = share
    rule = "sum" if roles.layout == "events" else table.reading["duplicates"]
    if rule is None:
        if pl.Series(keys).n_unique() < len(keys):
            remedy = duplicates.remedy(whole, roles, local_clock)
            refuse_duplicates(table, keys, np.arange(len(keys)), remedy)
        return values
    distinct, index = np.unique(keys, return_inverse=True)
    merged = np.zeros((len(distinct), len(values)))
    if rule == "sum":
        seen = np.zeros_like(merged)
        np.add.at(merged, index, np.nan_to_num(values.T, posinf=np.inf, neginf=-np.inf))
        np.add.at(seen, index, ~np.isnan(values.T))
        merged[seen == 0] = np.nan
    else:
        last = np.zeros(len(distinct), np.int64)
        np.maximum.at(last, index, np.arange(len(keys)))
        merged = values.T[last]
    if roles.layout != "events" and (count := sum(processes.collect(len(keys) - len(distinct)))):
        done = "are added up" if rule == "sum" else "replace the earlier ones"
        logger.warning("%s: %s duplicate rows %s", table.source, f"{count:,}", done)
        duplicates.note_merged_series(whole, roles)
    return merged[index].T


def without_rounding_errors(values: np.ndarray) -> np.ndarray:
    """A spreadsheet's 0.1 * 30 is 3.0000000000000004, and is a count."""
    whole = values.round()
    if (whole == values)[~np.isnan(values)].all():
        return values
    with np.errstate(invalid="ignore"):
        return np.where(abs(values - whole) <= 1e-14 * abs(whole).clip(max=1e9), whole, values)


def settle_negatives(share: Share, given: np.ndarray, merged: np.ndarray) -> np.ndarray:
    """For counts, [column, row], before and after their duplicates were merged."""
    _, table, roles, _, processes = share
    rule, negative = table.reading["negative"], merged < 0
    at_fault = negative & (given < 0)
    if rule is None and negative.any():
        row, column = np.argwhere(at_fault.T)[0]
        name = roles.counts[column] if roles.counts else str(column)
        remedy = f"set {spelled('negative', 'zero', 'missing')}"
        raise table.fault(row, name, f"the count {given[column, row]:g} is negative; {remedy}")
    if count := sum(processes.collect(int(at_fault.sum()))):
        logger.warning("%s: %s negative counts are taken as %s", table.source, f"{count:,}", rule)
    return np.where(negative, 0 if rule == "zero" else np.nan, merged) if negative.any() else merged


def note_lookalikes(source: str, ids: pl.Series) -> None:
    """IDs stay as they are, but milk and MILK are seldom two items."""
    text = ids.cast(pl.String)
    folded = text.str.normalize("NFKC").str.to_lowercase()
    for later in (~folded.is_first_distinct()).arg_true()[:1]:
        first = text.filter(folded == folded[later])[0]
        logger.warning("%s: %a and %a look alike, but are two series", source, first, text[later])


def absent_rule(reading: ReadOptions, roles: Roles) -> str | None:
    """None if nothing says what an absent row means; it is then missing."""
    return reading["absent"] or ("zero" if roles.layout == "events" else None)


def note_absent(source: str, count: int, what: str, rule: str | None) -> None:
    if count:
        hint = f"; if they mean that there were none, set {spelled('absent', 'zero')}"
        outcome = (rule, "") if rule else ("missing", hint)
        logger.warning("%s: %s absent %s count as %s%s", source, f"{count:,}", what, *outcome)


def leave_out_partial(source: str, y: np.ndarray, aligned: Aligned) -> None:
    """y already ends before a last period that is partial. A first one becomes missing."""
    calendar, remedy = aligned.calendar, f"if it is whole, set {spelled('partial', 'keep')}"
    if aligned.edges.last_is_partial:
        cut = f"{source} ends partway through the period from {calendar.time(aligned.span - 1)}"
        if y.shape[1] <= aligned.edges.first_is_partial:
            raise InputError(f"{cut}, and has no whole one; {remedy}")
        logger.warning("%s, which is left out, and is the first to be forecast; %s", cut, remedy)
    if aligned.edges.first_is_partial:
        y[:, 0] = np.nan
        cut = f"{source} lacks the start of the period from {calendar.time(0)}"
        logger.warning("%s, which is left out; %s", cut, remedy)


def note_gaps(panel: Panel, empty_cells: int, whole: bool) -> None:
    source, processes, missing = panel.source, panel.processes, np.isnan(panel.y)
    own = empty_cells, int((~missing[:, -1]).sum()), len(missing)
    empty_cells, current, series = map(sum, zip(*processes.collect(own), strict=True))
    if empty_cells:
        note = "%s: %s empty cells count as missing, not as zero"
        logger.warning(note, source, f"{empty_cells:,}")
    if not whole and 2 * current < series:
        note = "%s ends at %s, where only %d of %d series have a value"
        logger.warning(note, source, panel.calendar.time(panel.steps - 1), current, series)
    by_process = processes.collect(panel.ids.filter(missing.all(1)).to_list())
    if blank := [name for names in by_process for name in names]:
        note = "%s: %d series have no value at all, the first being %r"
        logger.warning(note, source, len(blank), blank[0])
