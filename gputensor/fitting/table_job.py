"""What the jobs on a table share: what they need of it, the device, the default seasons."""

import dataclasses
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import EachSeries, listed
from gputensor.models.inputs.protocols import Model, accepts, check_model
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import OwnModel, traits_of
from gputensor.tables.calendar.calendars import ticks_of
from gputensor.tables.files.opening import open_table
from gputensor.tables.options import Reading
from gputensor.tables.panel.context import Context
from gputensor.tables.panel.gridding import Grid, Wanted, read_grid
from gputensor.tables.panel.panel import Panel

_OPTIONS_BY_SERIES = {"groups", "prior", "factor_samples"}


def _differs_by_series(settings: Any) -> bool:
    if dataclasses.is_dataclass(settings):
        fields = vars(settings)
        return fields.get("classes") is not None or any(map(_differs_by_series, fields.values()))
    if isinstance(settings, tuple):
        return isinstance(settings, EachSeries) or any(map(_differs_by_series, settings))
    return False


def wanted_by(
    models: Iterable[Model],
    regressors: str | Sequence[str] | None,
    context: Context,
    fit_options: Any,
) -> Wanted:
    """A model of the user's own is taken to accept any number, and to know the series' order."""
    checked = [check_model(model) for model in models]
    supports = {traits_of(model).support for model in checked}
    all_own = all(isinstance(model, OwnModel) for model in checked)
    by_series = isinstance(fit_options, Mapping) and _OPTIONS_BY_SERIES & fit_options.keys()
    return Wanted(
        regressors=[] if regressors is None else list(map(str, listed(regressors))),
        context=context,
        counts=bool(supports & {"count", "binary"}),
        signed=supports <= {"real"},
        keep_order=bool(by_series) or not all_own or any(map(_differs_by_series, checked)),
    )


def open_grid(frame: Any, reading: Reading, wanted: Wanted) -> Grid:
    grid = read_grid(open_table(frame, reading, in_parts=wanted.team.size > 1), wanted)
    calendar, steps = grid.panel.calendar, grid.panel.steps
    logging.getLogger("gputensor").info(
        "%s series over %s steps of %s, from %s to %s",
        *(f"{size:,}" for size in (sum(wanted.team.collect(len(grid.panel.y))), steps)),
        *(calendar.frequency, calendar.time(0), calendar.time(steps - 1)),
    )
    return grid


def table_options(
    device: str | torch.device | None, dtype: torch.dtype | None, backend: Backend, seed: int | None
) -> RunOptions:
    """A table is on no device, so it goes to CUDA where there is one."""
    if device is None and torch.cuda.is_available():
        device = "cuda"
    return RunOptions.resolve(None, device, dtype, backend, seed)


def group_argument(model: Model, panel: Panel) -> dict[str, Any]:
    """`groups=` for the model's `fit`, or no argument if there are none."""
    if panel.groups and not accepts(model.fit, "groups"):
        raise InputError(f"{type(model).__name__} takes no groups; use Auto or MultiScale")
    return {"groups": panel.groups} if panel.groups else {}


def suit_to(model: Any, panel: Panel) -> Model:
    """The model, with the calendar's seasons if it has left them open."""
    with_first_day = traits_of(check_model(model)).with_first_day
    if with_first_day and panel.calendar.frequency == "1d":
        model = with_first_day(int(ticks_of(panel.calendar.start, "day")[0]))
    if with_default_seasons := traits_of(model).with_default_seasons:
        model = with_default_seasons(panel.calendar.seasons)
    if getattr(model, "seasons", None) and panel.calendar.clock_changes(panel.steps):
        logging.getLogger("gputensor").warning(
            "daylight saving changes the clock within %s, but seasons count elapsed steps; "
            "to follow the wall clock, give the times without their zone",
            panel.source,
        )
    return model
