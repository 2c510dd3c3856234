"""The simple forecasts against which a report sets a model."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gputensor.models.empirical.model import Empirical
from gputensor.models.execution.chunks import row_chunks
from gputensor.models.predictions.forecast import Forecast, Paths
from gputensor.tables.panel.panel import Panel

# A baseline reads so many turns of a week, and fewer of a year, over which levels move further.
_WEEKS, _YEARS = 8, 3
_PHASES = {"microsecond": "time of the week", "day": "weekday", "business day": "weekday"}


@dataclass(frozen=True)
class SeasonalBaseline:
    """Forecast each step by the counts at its phase in the last turns of a season."""

    period: int
    turns: int

    def fit(self, y: Tensor, **_: Any) -> "SeasonalFit":
        length = self.period * self.turns
        recent = torch.nn.functional.pad(y[:, -length:], (length, 0), value=torch.nan)[:, -length:]
        by_phase = recent.unflatten(1, (self.turns, self.period)).mT
        unseen = by_phase.isnan().all(2, keepdim=True)
        return SeasonalFit(by_phase.where(~unseen, y.nanmedian(1).values[:, None, None]))


class SeasonalFit(NamedTuple):
    by_phase: Tensor  # [series, phase from the next step on, turn]

    def forecast(self, horizon: int, *, samples: int, seed: int | None) -> Forecast:
        needed, turns = self.by_phase[:, :horizon], math.ceil(horizon / self.by_phase.shape[1])
        seed = seed or 0  # a chunk must give the same paths each time

        def draw(rows: slice) -> Tensor:
            fit = Empirical(amounts=True).fit(needed[rows].flatten(0, 1))
            paths = fit.forecast(turns, samples=samples, seed=seed + rows.start).samples
            return paths.unflatten(1, (-1, needed.shape[1])).mT.flatten(2)[..., :horizon]

        chunks = row_chunks(len(needed), 2 * horizon * samples, needed.device)
        return Forecast(Paths(draw, (samples, len(needed), horizon), chunks, needed.device))


class Baseline(NamedTuple):
    model: Any
    does: str  # completes "a baseline that …"


def season_of(panel: Panel, model: Any, steps: int) -> int | None:
    """The longest season, of the calendar or else of the model, that so many steps cover."""
    periods = panel.calendar.seasons or getattr(model, "seasons", None) or ()
    whole = [round(one) for one in periods if isinstance(one, int | float)]
    return max((period for period in whole if 1 < period <= steps), default=None)


def _seasonal(panel: Panel, period: int) -> Baseline:
    calendar = panel.calendar
    longest = round(max(calendar.seasons, default=0))
    if period != longest:
        does = f"repeats the same step of the last {_WEEKS} cycles of {period} steps"
    elif calendar.unit == "month" or period * calendar.days_per_step > 7:
        does = f"repeats the same time of year from the last {_YEARS} years"
        return Baseline(SeasonalBaseline(period, _YEARS), does)
    else:
        does = f"repeats the same {_PHASES[calendar.unit]} from the last {_WEEKS} weeks"
    return Baseline(SeasonalBaseline(period, _WEEKS), does)


def baselines_for(panel: Panel, model: Any, steps: int) -> dict[str, Baseline]:
    """By label, the seasonal one first. steps: those before the first window."""
    if (np.nan_to_num(panel.y) < 0).any():
        return {}
    period = season_of(panel, model, steps)
    return ({"seasonal baseline": _seasonal(panel, period)} if period else {}) | {
        "naive: last 112 steps": Baseline(Empirical(amounts=True), "repeats the last 112 values"),
        "naive: last step": Baseline(Empirical(window=1, amounts=True), "repeats the last value"),
    }
