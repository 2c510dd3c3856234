"""Regressors of words. Each word but the commonest becomes a regressor of its own, of 0 and 1."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.tables.cells.numbers import is_number
from gputensor.tables.cells.table import TEXT_TYPES, Table, positions, texts_of

MAX_CATEGORIES = 60
# By column, its words. The first is the commonest, with which the others are compared.
Categories = Mapping[str, Sequence[str]]


def _words(table: Table, name: str) -> pl.Series:
    """An empty cell is a word too: in a column of promotions, it is none."""
    return texts_of(table.column(name)).fill_null("")


def _holds_words(table: Table, name: str, processes: ProcessGroup) -> bool:
    """A stray word among numbers is a mistake, and no category."""
    tally = 0, 0
    if table.column(name).dtype in TEXT_TYPES:
        texts, counts = _words(table, name).rename("text").value_counts().get_columns()
        numeric = is_number(texts)
        tally = int(counts.filter(~numeric).sum()), int(counts.filter(numeric).sum())
    words, numbers = map(sum, zip(*processes.collect(tally), strict=True))
    return words > numbers


def find_categories(
    table: Table, names: Sequence[str], counted: np.ndarray, processes: ProcessGroup
) -> Categories:
    """counted: the rows that have a count, from which alone a word can be learnt."""
    found = {}
    for name in (one for one in names if _holds_words(table, one, processes)):
        own = _words(table, name).filter(counted).rename("text").value_counts(sort=True)
        tallies = processes.collect(dict(own.head(MAX_CATEGORIES + 1).rows()))
        counts = sum(map(Counter, tallies), Counter[str]())
        if len(counts) > MAX_CATEGORIES:
            raise InputError(
                f"{table.source}, column {name!r}: a regressor may have {MAX_CATEGORIES} different "
                "words, but this has more; merge the rare ones"
            )
        usual = min(counts, key=lambda word: (-counts[word], word))
        found[name] = [usual, *sorted(counts.keys() - {usual})]
    return found


def indicator_names(name: str, categories: Categories) -> list[str]:
    """The regressors that a column becomes."""
    return [f"{name}={word}" for word in categories[name][1:]] if name in categories else [name]


def read_regressor(
    table: Table, name: str, categories: Categories, used: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """By row, each regressor that a column becomes. used: the rows that matter, if not all."""
    if name not in categories:
        return {name: table.numbers(name)}
    words, known = _words(table, name), list(categories[name])
    codes = positions(words, pl.Series(known, dtype=pl.String))
    new = (codes < 0) & (words != "").to_numpy()
    told = np.flatnonzero(new) if used is None else used[new[used]]
    if len(told):
        unseen = words.gather(told).unique(maintain_order=True).head(5).to_list()
        logger.warning(
            "%s, column %r: the fit has no effect for %s, and takes %s rows as %r, the commonest; "
            "a new fit learns a word once it has counts",
            table.source,
            name,
            ", ".join(map(repr, unseen)),
            f"{len(told):,}",
            known[0],
        )
    missing = (codes < 0) & ~new
    return {
        indicator: np.where(missing, np.nan, codes == code)
        for code, indicator in enumerate(indicator_names(name, categories), 1)
    }
