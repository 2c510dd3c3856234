"""Find the columns that name the series: those under which series and time identify each row."""

from collections.abc import Sequence
from itertools import combinations

from gputensor.tables.cells.table import named
from gputensor.tables.roles.columns import Column, Columns
from gputensor.tables.roles.names import WEAK, is_id_like, plain, says_id

Key = tuple[str, ...]

_MOST_CANDIDATES, _MOST_PARTS = 10, 4
# Fewer repeated rows than this share are taken for mistakes, and not for further series.
STRAY_SHARE = 0.1
# The new series that a column makes must be at least so long, on average, against the others.
# A column of counts tells rows apart too, so one of bare numbers has more to prove.
_LENGTH_BY_LABELS, _LENGTH_BY_NUMBERS = 0.25, 0.6


def numbers_rows(columns: Columns, one: Column, time: Key) -> bool:
    """Whether a column such as order_id is new in every row, and not just on the only day."""
    if not is_id_like(one.name) or (plain(one.name) != "id" and one.is_usual("id")):
        return False
    if columns.distinct(*time) <= 2 or columns.distinct(one.name) < columns.rows:
        return False
    if not one.numbers.len() or (columns.table.reading["freq"] and says_id(one.name)):
        return one.kind not in ("fractions", "blank")
    # A series' counts may all differ too, but they are not a run of whole numbers.
    return bool((one.numbers.sort().diff()[1:] == 1).all())


class Keys:
    """time: the columns of a row's time; none if times go across. free: those that may name."""

    def __init__(self, columns: Columns, time: Key, free: Sequence[str]) -> None:
        self.columns, self.time = columns, time
        self._outer = [one for one in columns.outer(free) if not one.is_notes]

    def told_apart(self, key: Sequence[str]) -> int:
        return self.columns.distinct(*key, *self.time)

    def repeats(self, key: Sequence[str]) -> int:
        return self.columns.rows - self.told_apart(key)

    def _lasts(self, one: Column) -> bool:
        """Whether its values come at several times, as an order's number does not."""
        if self.columns.distinct(*self.time) <= 2:
            return True
        return self.told_apart([one.name]) >= 1.5 * self.columns.distinct(one.name)

    def labels(self) -> list[str]:
        """The columns that are words, or are named as IDs are."""
        found = []
        for column in self._outer:
            worded = column.is_text or (column.role != "value" and column.kind == "mixed")
            if (worded or column.role == "id") and column.kind != "other" and self._lasts(column):
                found.append(column.name)
        return found[:_MOST_CANDIDATES]

    def numbers(self) -> list[str]:
        bare = (one for one in self._outer if one.kind == "whole" and one.role is None)
        return [one.name for one in bare if not one.unit and self._lasts(one)][:_MOST_PARTS]

    def makes_series(self, key: Key, start: Key) -> bool:
        """Whether each column that it adds makes series, rather than a few odd rows."""
        distinct, labels = self.columns.distinct, self.labels()
        for name in (name for name in key if name not in start and self.time):
            rest = [one for one in {*key, *start} if one != name]
            rest = rest if distinct(*rest) < distinct(*key, *start) else list(start)
            rows = self.told_apart(key) - self.told_apart(rest)
            series = distinct(*key) - distinct(*rest)
            least = _LENGTH_BY_LABELS if name in labels else _LENGTH_BY_NUMBERS
            if rows * distinct(*rest) < least * series * self.told_apart(rest):
                return False
        return True

    def names_every_row(self, key: Key) -> bool:
        blank = self.columns.table.lazy()
        for name in key:
            blank = blank.filter(named(name).is_null())
        return blank.head(1).collect().is_empty()

    def smallest(self, candidates: Sequence[str], slack: float = 0) -> list[list[Key]]:
        """By size, the sets that tell apart as many rows as all do, but for a share `slack`."""
        sample = Keys(self.columns.sampled(self.time), self.time, ())

        def suffices(keys: Keys, key: Key) -> bool:
            return keys.told_apart(key) >= (1 - slack) * keys.told_apart(candidates)

        found: list[list[Key]] = []
        for size in range(1, min(len(candidates), _MOST_PARTS) + 1):
            smaller = [set(key) for keys in found for key in keys]
            every = combinations(candidates, size)
            new = (key for key in every if not any(part <= set(key) for part in smaller))
            enough = (key for key in new if suffices(sample, key) and suffices(self, key))
            found.append([key for key in enough if self.names_every_row(key)])
            if found[-1] and set(candidates) <= set(self.labels()):
                break
        if not any(found) and candidates and self.names_every_row(tuple(candidates)):
            return [[tuple(candidates)]]
        return found

    def best(self, keys: Sequence[Key]) -> list[Key]:
        """The one that makes the fewest series, and any that group the rows otherwise as well."""
        columns = self.columns

        def merit(key: Key) -> tuple[int, int]:
            return columns.distinct(*key), sum(columns[name].role != "id" for name in key)

        def ranks(key: Key) -> int:
            return sum(columns[name].rank if columns[name].role else WEAK + 1 for name in key)

        first, *others = sorted(keys, key=lambda key: (*merit(key), ranks(key)))
        rivals = (key for key in others if merit(key) == merit(first))
        return [first, *(key for key in rivals if columns.distinct(*first, *key) > merit(key)[0])]
