"""Pictures. Each function returns a matplotlib figure, and leaves pyplot's state alone."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gputensor.kernels.errors import InputError
from gputensor.models.checks import listed, whole_number
from gputensor.tables.frames import from_frame
from gputensor.tables.panel import positions, read_panel
from gputensor.tables.roles import Names
from gputensor.tables.times import read_times

__all__ = ["fan"]

_MAX_PANELS = 24


def _read_forecast(forecast: Any) -> pl.DataFrame:
    """unique_id as text, ds, mean, then the quantiles from the lowest."""
    table = from_frame(forecast, "the forecast")
    levels = [name for name in table.frame.columns if re.fullmatch(r"q0\.\d+", name)]
    columns = {name: table.numbers(name) for name in ["mean", *sorted(levels)]}
    ids = table.column("unique_id").cast(pl.String)
    return pl.DataFrame({"unique_id": ids, "ds": read_times(table, "ds"), **columns}).sort("ds")


def _choose(series: Any, ahead: pl.DataFrame) -> pl.Series:
    if series is None:
        sizes = ahead.group_by("unique_id").agg(pl.sum("mean"))
        ranked = sizes.sort("mean", "unique_id", descending=True)["unique_id"]
        return ranked.gather(np.unique(np.linspace(0, len(ranked) - 1, 6).astype(int)))
    chosen = pl.Series(list(map(str, listed(series))), dtype=pl.String)
    if not 1 <= len(chosen) <= _MAX_PANELS:
        raise InputError(f"a fan chart shows 1 to {_MAX_PANELS} series, not {len(chosen)}")
    return chosen


def _draw_series(axes: Axes, past: np.ndarray, y: np.ndarray, ahead: pl.DataFrame) -> None:
    axes.plot(past, y, ".-", color="0.25", lw=0.6, label="observed")
    times, quantiles = ahead["ds"].to_numpy(), ahead.columns[3:]
    if times.dtype.kind == "M":
        past, times = dates.date2num(past), dates.date2num(times)
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    half_steps = np.diff(times, prepend=past[-1]) / 2
    edges = np.append(times - half_steps, times[-1] + half_steps[-1])
    for band in range(len(quantiles) // 2):
        low, high = quantiles[band], quantiles[-1 - band]
        style: dict[str, Any] = {
            "fill": True,
            "color": "C0",
            "alpha": 0.2 + 0.15 * min(band, 3),
            "lw": 0,
        }
        label = f"{float(low[1:]) * 100:g}% to {float(high[1:]) * 100:g}%"
        axes.stairs(ahead[high], edges, baseline=ahead[low].to_numpy(), label=label, **style)
    axes.stairs(ahead["mean"], edges, baseline=None, color="navy", lw=1.5, label="mean")
    axes.use_sticky_edges = False
    if not (np.nan_to_num(y) % 1).any():  # counts get whole ticks, and an axis that reaches 1
        axes.update_datalim([(edges[0], 1.0)] if np.nan_to_num(y).max() < 1 else [])
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.autoscale_view()
    axes.spines[["top", "right"]].set_visible(False)


def fan(
    frame: Any,
    forecast: Any,
    *,
    series: Sequence[Any] | None = None,
    history: int = 56,
    freq: str | int | None = None,
    id_column: str | None = None,
    time_column: str | None = None,
    value_column: str | None = None,
) -> Figure:
    """The last `history` steps of `frame`, and the bands of the table that `gt.forecast` gave.

    series: the IDs to draw. The default is six, from the largest forecasts to the smallest.
    """
    names = Names(id_column, time_column, value_column)
    panel = read_panel(from_frame(frame, "the table", time_column), names, (), freq)
    ahead = _read_forecast(forecast)
    chosen = _choose(series, ahead)
    steps = np.arange(panel.y.shape[1])[-whole_number("history", history) :]
    past, rows = (
        panel.calendar.times(steps).to_numpy(),
        positions(chosen, panel.ids.cast(pl.String)),
    )
    columns = min(2, len(chosen))
    lines = -(-len(chosen) // columns)
    figure = Figure(figsize=(5.5 * columns, 2.4 * lines + 0.5), layout="constrained")
    for place, name in enumerate(chosen):
        own = ahead.filter(pl.col("unique_id") == name)
        if rows[place] < 0 or own.is_empty():
            raise InputError(f"the series {name!r} is not in both the table and the forecast")
        axes = figure.add_subplot(lines, columns, place + 1)
        axes.set_title(name, loc="left", fontsize="medium", parse_math=False)
        _draw_series(axes, past, panel.y[rows[place], steps], own)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure
