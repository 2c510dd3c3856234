"""The picture of an explanation."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gputensor.explanations.steps import Steps
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed
from gputensor.plot.canvas import legend_below, panels, short, time_axis, title, wall_clock
from gputensor.tables.cells.table import positions

_DEFAULT_SERIES, _MAX_SERIES = 3, 6
_SHOWN_STEPS, _MAX_EFFECTS, _MAX_LABELS = 400, 12, 12
# A season that moves less than this is not drawn.
_FLAT = 0.02
_NO_FACTORS = ("level", "trend", "unexplained")


def _choose(steps: Steps, series: Any) -> np.ndarray:
    if series is None:
        return np.argsort(-np.nansum(steps.y, 1), stable=True)[:_DEFAULT_SERIES]
    names = pl.Series(list(map(str, listed(series))), dtype=pl.String)
    if not 1 <= len(names) <= _MAX_SERIES:
        raise InputError(f"this picture shows 1 to {_MAX_SERIES} series, not {len(names)}")
    rows = positions(names, steps.ids.cast(pl.String))
    for name in names.filter(rows < 0)[:1]:
        raise InputError(f"the explanation has no series {name!r}")
    return rows


def _draw_fit(top: Axes, below: Axes, steps: Steps, row: int) -> None:
    first = max(steps.past - _SHOWN_STEPS, 0)
    times, _ = (time_axis(axes, wall_clock(steps.times[first:])) for axes in (top, below))
    past = steps.past - first
    top.plot(times[:past], steps.y[row, first:], ".", color="0.55", ms=3, label="observed")
    top.plot(times, steps.fitted[row, first:], color="C0", lw=0.8, label="fitted")
    level = (steps.level * steps.factors["trend"])[row, first:]
    top.plot(times, level, color="black", lw=1.8, label="level and trend")
    if steps.forecast.shape[1]:
        top.plot(times[past:], steps.forecast[row], ".", color="C1", ms=4, label="forecast")
    title(top, steps.ids[row])
    below.vlines(times, 0, np.nan_to_num(steps.unexplained[row, first:]), color="0.45", lw=0.8)
    below.axhline(0, color="black", lw=0.5)
    below.set_xlim(top.get_xlim())
    title(below, "unexplained")


def _draw_season(axes: Axes, rows: pl.DataFrame) -> None:
    """Its phases go across."""
    positions, labels = np.arange(len(rows)), [short(name, 26) for name in rows["name"]]
    axes.vlines(positions, rows["low"], rows["high"], color="C0", alpha=0.5, lw=3)
    axes.plot(positions, rows["value"], "o-", color="C0", ms=3, lw=0.8)
    axes.axhline(1, color="0.6", lw=0.6)
    every = -(-len(rows) // _MAX_LABELS) or 1
    ticks = [
        label[:3] if label.isalpha() else label.split()[1] if " " in label else label[:2]
        for label in labels
    ]
    axes.set_xticks(positions[::every], ticks[::every])
    axes.set_ylabel("factor")


def _draw_others(axes: Axes, rows: pl.DataFrame) -> None:
    """The largest effects go down, with their names."""
    rows = rows[rows["value"].log().abs().arg_sort(descending=True)[:_MAX_EFFECTS].sort()]
    positions, labels = np.arange(len(rows)), [short(name, 26) for name in rows["name"]]
    axes.hlines(positions, rows["low"], rows["high"], color="C0", alpha=0.5, lw=3)
    axes.plot(rows["value"], positions, "o", color="C0", ms=4)
    axes.axvline(1, color="0.6", lw=0.6)
    axes.set_yticks(positions, labels, parse_math=False, fontsize="small")
    axes.set(xlabel="factor", ylim=(max(len(rows), 1) - 0.5, -0.5))
    title(axes, "holidays and regressors")


def draw_parts(steps: Steps, effects: pl.DataFrame, series: Any) -> Figure:
    rows, seasons = _choose(steps, series), [one.name for one in steps.seasons]
    others = effects.filter(~pl.col("part").is_in([*_NO_FACTORS, *seasons]))
    seasons = [one for one in seasons if np.ptp(steps.factors[one][rows], 1).max() > _FLAT]
    is_regressor = pl.col("part").is_in([*steps.regressors])
    named = pl.when(is_regressor).then(pl.format("{}: {}", "part", "name")).otherwise("name")
    others = others.with_columns(name=named)
    kinds = 2 + len(seasons) + bool(len(others))
    figure, every = panels(kinds * len(rows), len(rows), (9 if len(rows) == 1 else 5.5, 2.2))
    for column, row in enumerate(map(int, rows)):
        top, *middle, bottom = every[column :: len(rows)]
        own = pl.col("unique_id") == steps.ids[row]
        _draw_fit(top, bottom, steps, row)
        for axes, season in zip(middle, seasons, strict=False):
            _draw_season(axes, effects.filter(own, part=season))
            title(axes, season.replace("_", " "))
        if len(others):
            _draw_others(middle[-1], others.filter(own))
    legend_below(figure, every[0])
    return figure
