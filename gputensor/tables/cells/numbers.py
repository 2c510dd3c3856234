"""Read numbers from text, with the decimal mark that all the cells together imply."""

from collections.abc import Callable

import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.options import spelled

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"]
# What published tables write for a count that is unknown or withheld.
_WITHHELD = ["...", "..", ".", "…", ":", "x", "[x]", "[c]", "[z]", "*", "**", "?", "n.a.", "n/d"]
# Some write these for a zero, and others for a count that is unknown.
DASHES = ["-", "--", "–", "—", "−"]
MARKERS = _WITHHELD + DASHES
# From a cell's position and what is wrong with it, the error.
Fault = Callable[[int, str], InputError]
_OTHER = {".": ",", ",": "."}
# One mark before three digits may be either kind.
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def _read(text: pl.Series, decimal: str) -> pl.Series:
    """Null where a cell is not a number with this mark."""
    mark = rf"[{_OTHER[decimal]}\s'’]"
    # India groups by two, ahead of the last three digits.
    grouped = rf"^[+-]?[1-9]\d{{0,2}}({mark}\d{{2,3}})*{mark}\d{{3}}([{decimal}]\d*)?$"
    bare = text.str.replace_all(mark, "").zip_with(text.str.contains(grouped), text)
    if decimal == ",":
        bare = bare.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    return bare.cast(pl.Float64, strict=False)


def _tidied(text: pl.Series) -> pl.Series:
    words = dict.fromkeys(MISSING) | {"true": "1", "false": "0"}
    return text.str.to_lowercase().str.replace("−", "-", literal=True).replace(words)


def is_number(text: pl.Series) -> pl.Series:
    """Whether each cell is one under either mark; null where it is missing."""
    text = _tidied(text.str.strip_chars())
    readable = _read(text, ".").is_not_null() | _read(text, ",").is_not_null()
    return readable.set(text.is_null(), None)


def _guess_mark(text: pl.Series, counts: bool, european: bool, fault: Fault) -> str:
    """Where no cell settles it. A count is whole, so 1,234 is no fraction; but 1,000 may be one."""
    ambiguous = text.str.contains(_AMBIGUOUS).fill_null(False)
    if not ambiguous.any():
        return "."
    position = int(ambiguous.arg_true()[0])
    mark, some = text[position][-4], text.filter(ambiguous)
    round_only, beside_plain = some.str.ends_with("000").all(), len(some) < text.count()
    if some.str.contains(mark, literal=True).all():
        surely_grouped = not round_only or (beside_plain and not european)
        if mark == "." and not european:
            if not (beside_plain if round_only else counts):
                return "."
        elif (counts and surely_grouped) or not (counts or european):
            return _OTHER[mark]
    small, large = float(text[position].replace(",", ".")), text[position].replace(mark, "")
    raise fault(position, f"may mean {small:g} or {large}; set {spelled('decimal', '.', ',')}")


def shown_mark(text: pl.Series) -> str | None:
    """The decimal mark that some cells need, if none needs the other."""
    tidy = _tidied(text.unique().str.strip_chars())
    fitting = [mark for mark in _OTHER if _read(tidy, mark).null_count() == tidy.null_count()]
    return fitting[0] if len(fitting) == 1 else None


def parse_numbers(
    text: pl.Series, decimal: str | None, *, counts: bool, european: bool, fault: Fault
) -> pl.Series:
    """Float64, null where a cell is missing. european: whether semicolons part the file's cells."""
    whole = text.cast(pl.Int64, strict=False)
    if whole.null_count() == text.null_count():
        return whole.cast(pl.Float64)
    # Few texts differ, and each is read once.
    first = text.is_first_distinct().arg_true()
    distinct = text.gather(first)
    tidy = _tidied(distinct)

    def at(position: int, problem: str) -> InputError:
        return fault(first[position], problem)

    readings = {mark: _read(tidy, mark) for mark in _OTHER}
    unread = {mark: one.is_null() & tidy.is_not_null() for mark, one in readings.items()}
    for position in (unread["."] & unread[","]).arg_true()[:1]:
        raise at(position, "is not a number")
    needs = {_OTHER[mark]: cells.arg_true()[0] for mark, cells in unread.items() if cells.any()}
    first_needed = min(needs, key=needs.__getitem__, default=None)
    mark = decimal or first_needed or _guess_mark(tidy, counts, european, at)
    if _OTHER[mark] in needs:
        why = f"{spelled('decimal')} is" if decimal else f"{distinct[needs[mark]]!r} has"
        raise at(needs[_OTHER[mark]], f"has the decimal mark {_OTHER[mark]!r}, but {why} {mark!r}")
    return text.replace_strict(distinct, readings[mark], return_dtype=pl.Float64)
