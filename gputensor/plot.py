"""Pictures. Each function returns a matplotlib figure, and leaves pyplot's state alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gputensor.kernels.errors import InputError
from gputensor.models.checks import whole_number
from gputensor.tables.panel import Names, positions, read_panel
from gputensor.tables.table import from_frame

__all__ = ["fan"]

_MAX_PANELS = 24


def _draw_forecast(axes: Axes, rows: pl.DataFrame, quantiles: Sequence[str]) -> None:
    times = rows["ds"].to_numpy()
    for band in range(len(quantiles) // 2):
        low, high = quantiles[band], quantiles[-1 - band]
        label = f"{float(low[1:]) * 100:g}% to {float(high[1:]) * 100:g}%"
        axes.fill_between(
            times,
            rows[low],
            rows[high],
            step="mid",
            color="C0",
            alpha=0.2 + 0.15 * min(band, 3),
            lw=0,
            label=label,
        )
    axes.plot(times, rows["mean"], color="navy", drawstyle="steps-mid", label="mean")
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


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
    table = from_frame(forecast, "the forecast")
    ahead = table.frame.with_columns(
        table.column("unique_id").cast(pl.String), table.column("mean")
    )
    quantiles = sorted(
        (c for c in ahead.columns if c.startswith("q0.")), key=lambda c: float(c[1:])
    )
    if series is None:
        sizes = (
            ahead.group_by("unique_id")
            .agg(pl.sum("mean"))
            .sort("mean", "unique_id", descending=True)
        )
        series = (
            sizes["unique_id"]
            .gather(np.unique(np.linspace(0, len(sizes) - 1, 6).astype(int)))
            .to_list()
        )
    chosen = pl.Series(
        [series] if isinstance(series, str) else list(map(str, series)), dtype=pl.String
    )
    if not 1 <= len(chosen) <= _MAX_PANELS:
        raise InputError(f"a fan chart shows 1 to {_MAX_PANELS} series, not {len(chosen)}")
    steps = np.arange(panel.y.shape[1])[-whole_number("history", history) :]
    columns = min(2, len(chosen))
    lines = -(-len(chosen) // columns)
    figure = Figure(figsize=(5.5 * columns, 2.4 * lines + 0.5), layout="constrained")
    for place, (name, row) in enumerate(
        zip(chosen, positions(chosen, panel.ids.cast(pl.String)), strict=True)
    ):
        rows = ahead.filter(pl.col("unique_id") == name)
        if row < 0 or rows.is_empty():
            raise InputError(f"the series {name!r} is not in both the table and the forecast")
        axes = figure.add_subplot(lines, columns, place + 1)
        axes.plot(
            panel.calendar.times(steps).to_numpy(),
            panel.y[row, steps],
            ".-",
            color="0.25",
            lw=0.6,
            label="observed",
        )
        _draw_forecast(axes, rows, quantiles)
        axes.set_title(name, loc="left", fontsize="medium", parse_math=False)
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        if axes.get_ylim()[0] > -0.5 and (rows[quantiles].to_numpy() % 1 == 0).all():
            axes.set_ylim(top=max(1.0, axes.get_ylim()[1]))  # a count axis reaches 1
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
