"""Fan charts."""

import re
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gputensor.fits.help_texts import with_table_help
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed, whole_number
from gputensor.plot import canvas
from gputensor.plot.canvas import MAX_PANELS, panels, time_axis, title, wall_clock, whole_ticks
from gputensor.tables.cells.table import positions
from gputensor.tables.cells.times import read_times
from gputensor.tables.files.formats import open_table
from gputensor.tables.options import ReadOptions, reading_of
from gputensor.tables.panel.grid import Wanted, read_grid
from gputensor.tables.panel.panel import Panel


def _read_forecast(forecast: Any) -> pl.DataFrame:
    """unique_id as text, ds, mean, then the quantiles from the lowest."""
    table = open_table(forecast, reading_of(), "the forecast")
    levels = [name for name in table.frame.columns if re.fullmatch(r"q(0\.\d+|[\d.]+e-\d+)", name)]
    levels.sort(key=lambda name: float(name[1:]))
    columns = {name: table.numbers(name) for name in ["mean", *levels]}
    ids = table.column("unique_id").cast(pl.String)
    return pl.DataFrame({"unique_id": ids, "ds": read_times(table, "ds"), **columns}).sort("ds")


def _choose(series: Any, ahead: pl.DataFrame) -> pl.Series:
    if series is None:
        sizes = ahead.group_by("unique_id").agg(pl.sum("mean"))
        ranked = sizes.sort("mean", "unique_id", descending=True)["unique_id"]
        return ranked.gather(np.unique(np.linspace(0, len(ranked) - 1, 6).astype(int)))
    chosen = pl.Series(list(map(str, listed(series))), dtype=pl.String)
    if not 1 <= len(chosen) <= MAX_PANELS:
        raise InputError(f"a fan chart shows 1 to {MAX_PANELS} series, not {len(chosen)}")
    return chosen


def _draw_series(axes: Axes, past: np.ndarray, y: np.ndarray, ahead: pl.DataFrame) -> None:
    past, times = (time_axis(axes, one) for one in (past, wall_clock(ahead["ds"])))
    axes.plot(past, y, ".-", color="0.25", lw=0.6, ms=6 if len(y) < 100 else 2, label="observed")
    quantiles, earlier = ahead.columns[3:], past[past < times[0]]
    half_steps = np.diff(times, prepend=earlier[-1] if len(earlier) else times[0] - 1) / 2
    edges = np.append(times - half_steps, times[-1] + half_steps[-1])
    for band in range(len(quantiles) // 2):
        low, high = quantiles[band], quantiles[-1 - band]
        alpha = 0.2 + 0.15 * min(band, 3)
        style: dict[str, Any] = {"fill": True, "color": "C0", "alpha": alpha, "lw": 0}
        label = f"{float(low[1:]) * 100:g}% to {float(high[1:]) * 100:g}%"
        axes.stairs(ahead[high], edges, baseline=ahead[low].to_numpy(), label=label, **style)
    axes.stairs(ahead["mean"], edges, baseline=None, color="navy", lw=1.5, label="mean")
    axes.use_sticky_edges = False
    if not (np.nan_to_num(y) % 1).any():  # counts get whole ticks, and an axis that reaches 1
        axes.update_datalim([(edges[0], 1.0)] if np.nan_to_num(y).max() < 1 else [])
        whole_ticks(axes.yaxis, 5)
    axes.autoscale_view()


def draw_fans(panel: Panel, forecast: Any, series: Any, history: int) -> Figure:
    ahead = _read_forecast(forecast)
    chosen, steps = _choose(series, ahead), np.arange(panel.steps)[-history:]
    past = wall_clock(panel.calendar.times(steps))
    rows = positions(chosen, panel.ids.cast(pl.String))
    figure, every = panels(len(chosen))
    for axes, name, row in zip(every, chosen, rows, strict=True):
        own = ahead.filter(pl.col("unique_id") == name)
        if row < 0 or own.is_empty():
            raise InputError(f"the series {name!r} is not in both the table and the forecast")
        title(axes, name)
        _draw_series(axes, past, panel.y[row, steps], own)
    canvas.legend_below(figure, axes)
    return figure


@with_table_help
def fan(
    frame: Any,
    forecast: Any,
    *,
    series: Sequence[Any] | None = None,
    history: int = 56,
    **reading: Unpack[ReadOptions],
) -> Figure:
    """Draw the last counts of a table, and the bands of the forecast that `gt.forecast` gave.

    history: the number of past steps to draw.
    series: the IDs to draw. The default is six, from the largest forecasts to the smallest.
    """
    panel = read_grid(open_table(frame, reading_of(**reading)), Wanted()).panel
    return draw_fans(panel, forecast, series, whole_number("history", history))
