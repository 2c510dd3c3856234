"""What a column's name and first cells say that it holds."""

import re
from collections.abc import Sequence

import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.cells.numbers import is_number
from gputensor.tables.cells.table import TEXT_TYPES, Table, named
from gputensor.tables.cells.times import is_date
from gputensor.tables.options import spelled

# In letters and digits only. A name in an earlier group wins; two in one group are an error.
USUAL_NAMES = {
    "id": [
        "uniqueid",
        "series seriesid item itemid sku product productid article part",
        "id key name",
    ],
    "time": ["ds", "date datetime timestamp", "time", "day week month quarter year period step t"],
    "value": [
        "y",
        "value count counts sales quantity qty units demand sold target",
        "n orders cases",
    ],
}
SAMPLE = 200  # cells by which a column is known


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def usual_column(table: Table, role: str, free: Sequence[str]) -> str | None:
    for group in USUAL_NAMES[role]:
        found = [name for name in free if plain(name) in group.split()]
        if len(found) > 1:
            option = spelled(f"{role}_column")
            raise InputError(
                f"{table.source}: any of {found} may be the {role} column; set {option}"
            )
        if found:
            return found[0]
    return None


def word_share(column: pl.Series) -> float:
    """Of the first cells that are not missing, the share that are not numbers."""
    if column.dtype not in TEXT_TYPES:
        return 0.0
    numbers = is_number(column.head(SAMPLE).cast(pl.String))
    return (numbers.count() - int(numbers.sum())) / max(numbers.count(), 1)


def holds_dates(column: pl.Series) -> bool:
    if column.dtype not in TEXT_TYPES:
        return column.dtype in (pl.Date, pl.Datetime)
    return word_share(first := column.drop_nulls().head(1)) == 1 and is_date(first[0])


def joined(table: Table, names: Sequence[str], separator: str) -> tuple[Table, str]:
    """With one more column, of the texts of others."""
    parts, name = [named(one).cast(pl.String).str.strip_chars() for one in names], ",".join(names)
    if separator == " ":  # a date before a time of day
        parts[0] = parts[0].str.replace(r"[ T]00:00:00(\.0+)?$", "")
    return table.with_column(pl.concat_str(parts, separator=separator).alias(name)), name


def joined_from(table: Table, name: str | None) -> list[str]:
    """The columns that `joined` would give this name, if the table has them all."""
    parts = [table.find(part) for part in (name or "").split(",")]
    return list(map(str, parts)) if parts[1:] and all(parts) else []


def is_id_like(name: str) -> bool:
    return bool(re.search(r"(id|no|number)$|^$", plain(name)))


def usual_time(table: Table, free: Sequence[str]) -> str | None:
    """The number of a week or a month comes round again, so a column of dates is better."""
    name = usual_column(table, "time", free)
    if (
        name
        and plain(name) in USUAL_NAMES["time"][-1].split()
        and not holds_dates(table.frame[name])
    ):
        dated = [one for one in free[:8] if holds_dates(table.frame[one])]
        return dated[0] if len(dated) == 1 else name
    return name


def says_id(name: str) -> bool:
    """As id and order_id do, but not Madrid."""
    return bool(re.search(r"(^|[\W_])id$", name.lower()))


def numbers_rows(table: Table, name: str, time: str) -> bool:
    """Whether a column such as order_id is new in every row, and not just on the only day."""
    if not is_id_like(name) or (plain(name) != "id" and usual_column(table, "id", [name])):
        return False
    if table.frame[time].n_unique() <= 2 or table.has_repeats(name):
        return False
    if word_share(column := table.frame[name]) or (table.reading.freq and says_id(name)):
        return True
    # A series' counts may all differ too, but they are not a run of whole numbers.
    gaps = column.cast(pl.String).cast(pl.Int64, strict=False).sort().diff()[1:]
    return bool((gaps == 1).fill_null(False).all())
