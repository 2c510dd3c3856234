"""Say what would mend two rows of one series and time. No advice may merge different series."""

from gputensor.kernels.runtime.errors import logger
from gputensor.tables.cells.table import Table
from gputensor.tables.options import spelled
from gputensor.tables.roles.columns import Columns
from gputensor.tables.roles.composite import parts_of
from gputensor.tables.roles.keys import Keys
from gputensor.tables.roles.roles import Roles
from gputensor.tables.roles.time_axis import layout_hint

# Series with a row at under this share of the times may well be a log of single events.
_SPARSE = 0.1


def _telling_apart(table: Table, roles: Roles) -> tuple[Keys, list[str], str | None]:
    """The keys, the columns that tell repeated rows apart, and the option that would use them."""
    columns, key, time = Columns(table), parts_of(table, roles.id), parts_of(table, roles.time)
    counts = () if roles.layout == "wide" else roles.counts
    taken = {roles.id, roles.time, *key, *time, *counts}
    free = [name for name in table.frame.columns if name not in taken]
    keys = Keys(columns, time, free)
    for hour in (one.name for one in columns.outer(free) if one.unit == "hour" and time):
        if keys.repeats([*key, hour]) < keys.repeats(key):
            return keys, [hour], spelled("time_column", ",".join([*time, hour]))
    found: list[str] = []
    for name in sorted(keys.labels(), key=lambda name: keys.repeats([*key, name])):
        odd = table.frame[name].has_nulls() and not keys.makes_series((*key, name), key)
        if not odd and keys.repeats([*key, *found, name]) < keys.repeats([*key, *found]):
            found.append(name)
    parts = sorted([*key, *found], key=table.frame.columns.index)
    return keys, found, spelled("id_column", ",".join(parts)) if found else None


def remedy(table: Table, roles: Roles, local_clock: bool) -> str:
    """What two rows have the same of, and what to do."""
    what = {"long": "series and time", "wide": "time"}.get(roles.layout, "series")
    reading, (keys, found, option) = table.reading, _telling_apart(table, roles)
    events = f"; if each row is an event, set {spelled('layout', 'events')}"
    if option:
        key = [*parts_of(table, roles.id), *found]
        steps = keys.columns.distinct(*key) * keys.told_apart(())
        sparse = bool(keys.time) and keys.told_apart(key) < _SPARSE * steps
        names = " and ".join(map(repr, found))
        advice = f"{what}, but rows differ in {names}; set {option} to keep them apart"
        if sparse:
            advice += events if reading["freq"] else f"{events} and {spelled('freq')}"
        return advice
    # With `duplicates`, less is inferred. So the advice names the columns that were.
    usual = keys.columns.usual("id", table.frame.columns[:40])
    inferred = {
        "id_column": roles.id if roles.id and [roles.id] != usual else None,
        "time_column": roles.time if keys.time[1:] and not table.stacking else None,
    }
    joined = [spelled(key, one) for key, one in inferred.items() if one and not reading.get(key)]
    advice = f"{what}; set {', '.join(joined)} and " if joined else f"{what}; set "
    advice += spelled("duplicates", "sum", "last")
    if local_clock:
        advice += f"; if the clocks went back, set {spelled('time_zone')}"
    if roles.layout == "wide":
        advice += events + layout_hint() if reading["freq"] else layout_hint()
    return advice


def note_merged_series(table: Table, roles: Roles) -> None:
    _, found, option = _telling_apart(table, roles)
    if option:
        note = "%s: the merged rows differ in %s; to keep them apart, set %s"
        logger.warning(note, table.source, " and ".join(map(repr, found)), option)
