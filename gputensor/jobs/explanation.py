"""The object that `gt.explain` returns."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import polars as pl

from gputensor.explaining.effects import effects_table
from gputensor.explaining.steps import Steps
from gputensor.models.inputs.batch import EventLabel
from gputensor.tables.files.frames import to_frame
from gputensor.terminal import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED_SERIES = 3


class Explanation:
    """Each series of a table as a level times its seasons, holidays and regressors' effects.

    `effects` has a row and a sentence for each effect, `parts` a row for each step, and `plot`
    draws them. Printing it gives the sentences on the clear effects in the first series.
    """

    def __init__(self, steps: Steps, events: Sequence[EventLabel], library: Any) -> None:
        self._steps, self._events, self._library = steps, events, library

    @cached_property
    def _effects(self) -> pl.DataFrame:
        return effects_table(self._steps, self._events)

    @cached_property
    def effects(self) -> Any:
        """A row for each effect in each series: unique_id, part, name, value, low, high, meaning.

        The value is a factor, and low to high is its 90% interval. The parts "level" and
        "unexplained" are in the counts' own units.
        """
        return to_frame(self._effects, self._library)

    @cached_property
    def parts(self) -> Any:
        """A row for each series and time: y, fitted, level, each factor, and unexplained.

        `fitted` is the level times the factors, and `unexplained` is y less that. Over a horizon,
        the column `forecast` has the forecast's mean, and takes the place of y.
        """
        return to_frame(self._steps.table(), self._library)

    def plot(self, series: Sequence[Any] | Any = None) -> "Figure":
        """A column of panels for each of some series. The default is the three largest."""
        from gputensor.plot.parts import draw_parts

        return draw_parts(self._steps, self._effects, series)

    def __repr__(self) -> str:
        ids, lines = self._steps.ids, []
        covers_1 = (pl.col("low") <= 1) & (pl.col("high") >= 1)
        unclear = covers_1.fill_null(False) & (pl.col("part") != "unexplained")
        for name in ids.head(_PRINTED_SERIES):
            own = self._effects.filter(pl.col("unique_id") == name, ~unclear)
            lines += [f"{name}:", *(f"  {one}" for one in own["meaning"])]
        more = len(ids) - _PRINTED_SERIES
        if more > 0:
            lines.append(f"… and {more:,} more series, in `effects`")
        return "\n".join(map(printable, lines))
