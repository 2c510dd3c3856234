"""The steps after a panel: what is asked of them, and what is known of them beforehand."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch

from gputensor.fits.sums import Sums, read_totals
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.batch import Batch, Input
from gputensor.models.inputs.checks import flag, probabilities
from gputensor.models.inputs.regressors import carry_forward
from gputensor.models.predictions.forecast import check_size
from gputensor.tables.files.formats import open_table
from gputensor.tables.panel.absences import check_ended, find_closed, find_ended
from gputensor.tables.panel.context import (
    Context,
    find_unavailable,
    split_future,
    with_events,
)
from gputensor.tables.panel.future import with_future
from gputensor.tables.panel.panel import MAX_CELLS, Panel
from gputensor.tables.panel.wall_clock import on_wall_clock, wall_steps

_FUTURE_HINT = "; give its future values in the future table, or in rows whose count is empty"


class Request(NamedTuple):
    horizon: int
    samples: int
    quantiles: Sequence[float]
    accumulate: bool = False
    totals: Sequence[str] = ()
    ended: str | None = None
    seed: int | None = 0

    def checked(self) -> "Request":
        levels = tuple(dict.fromkeys(probabilities("quantiles", self.quantiles)))
        sums = flag("accumulate", self.accumulate), read_totals(self.totals)
        size = check_size(self.horizon, self.samples)
        return Request(*size, levels, *sums, check_ended(self.ended), self.seed)

    @property
    def has_sums(self) -> bool:
        return self.accumulate or bool(self.totals)


class Ahead(NamedTuple):
    request: Request
    times: pl.Series  # [horizon]
    batch: Batch  # over the model's horizon, which is on the wall clock
    positions: np.ndarray | None  # [horizon]: among those steps, if the clocks change
    kept: np.ndarray  # [series]: false for those that are left out
    shut: np.ndarray  # [kept series or 1, horizon]: where nothing can be sold
    sums: Sums  # of the kept series

    def asking(self, sums: Sums, **changes: Any) -> "Ahead":
        """The same steps, with other totals and some changes to the request."""
        return self._replace(sums=sums, request=self.request._replace(**changes))


def _without_gaps_when_shut(panel: Panel, shut: np.ndarray) -> Panel:
    """A step whose forecast is zero needs no regressors, but paths pass through it."""
    regressors, steps = dict(panel.batch.regressors), panel.steps
    for name, known in panel.batch.regressors.items():
        gaps = np.isnan(known[:, steps:]) & (shut if len(known) > 1 else shut.all(0))
        if gaps.any():
            carried = carry_forward(torch.from_numpy(known)).numpy()
            filled = np.where(gaps, carried[:, steps:], known[:, steps:])
            regressors[name] = np.hstack([known[:, :steps], filled])
    return panel.with_regressors(regressors)


def look_ahead(
    panel: Panel, context: Context, inputs: Collection[Input], request: Request, future: Any
) -> Ahead:
    """It checks all that the forecast needs, so call it before a fit, which may take long.

    inputs: those that the model takes.
    """
    series, horizon, end = len(panel.y), request.horizon, panel.steps + request.horizon
    if series * horizon * (1 + len(request.quantiles)) > MAX_CELLS:
        raise InputError(
            f"the forecast table would pass the limit of {MAX_CELLS:,} cells; shorten the horizon"
        )
    panel.calendar.check_reach(end)
    if future is not None:
        reading = panel.reading | {"time_column": panel.roles.time, "sheet": None}
        future = open_table(future, reading, "the future table")
    future, flagged = split_future(future, panel, context, horizon)
    shut = find_unavailable(panel, context, end) | find_closed(panel, context.holidays, end)
    shut, kept = shut[:, panel.steps :] | flagged, ~find_ended(panel, request.ended)
    unneeded = shut if kept.all() else shut | ~kept[:, None]
    extended = _without_gaps_when_shut(with_future(panel, horizon, future), unneeded)
    seen = on_wall_clock(extended, end)

    positions = wall_steps(panel.calendar, end)
    positions = None if positions is None else (positions[panel.steps :] - seen.steps).clip(min=0)
    steps = horizon if positions is None else int(positions.max()) + 1
    known, later = with_events(seen, context, seen.steps + steps, inputs), np.arange(steps)
    batch = known.batch.map_known(lambda cells: cells.take(seen.steps + later, 1, mode="clip"))
    batch = batch.with_counts(np.broadcast_to(np.nan, (series, steps)))
    with seen.naming_cells(seen.steps, _FUTURE_HINT):
        batch.checked_future(torch.device("cpu"))
    sums = Sums.of(panel.last(0).take(np.flatnonzero(kept)), request.totals)
    times = panel.calendar.times(panel.steps + np.arange(horizon))
    shut = shut[kept] if len(shut) > 1 else shut
    return Ahead(request, times, batch, positions, kept, shut, sums)
