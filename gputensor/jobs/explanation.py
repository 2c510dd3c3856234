"""`gt.explain`, which takes the fit of a table apart, and the object that it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import polars as pl
import torch

from gputensor.explanations.effects import effects_table
from gputensor.explanations.steps import Steps
from gputensor.fits.device_choice import table_options
from gputensor.fits.help_texts import with_table_options
from gputensor.fits.horizon import Ahead, Request
from gputensor.fits.job import Job
from gputensor.fits.table_fit import TableFit, job_of
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.model import Auto
from gputensor.models.contract import Model, check_model, marginals_of
from gputensor.models.execution.process_group import ALONE, working_in
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import EventLabel
from gputensor.models.inputs.checks import listed, whole_number
from gputensor.models.inputs.traits import traits_of
from gputensor.models.predictions.parts import Question
from gputensor.tables.cells.table import positions
from gputensor.tables.files.frames import to_frame
from gputensor.tables.options import TableOptions
from gputensor.tables.panel.panel import Panel
from gputensor.tables.panel.wall_clock import as_models_see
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


def _check_explaining(model: Model) -> None:
    if traits_of(check_model(model)).explain is None:
        raise InputError(
            f"this {type(model).__name__} has no parts to explain; use Auto with its default "
            "method, DCMM, PoissonDGLM or BernoulliDGLM"
        )


def _rows(panel: Panel, series: Any) -> np.ndarray:
    if series is None:
        return panel.order
    known, given = {*panel.ids.cast(pl.String)}, list[str]()
    for name in map(str, listed(series)):
        given += [name] if name in known else name.split(",")
    names = pl.Series(list(dict.fromkeys(given)), dtype=pl.String)
    rows = positions(names, panel.ids.cast(pl.String))
    for name in names.filter(rows < 0)[:1]:
        raise InputError(f"{panel.source} has no series {name!r}; its first is {panel.ids[0]!r}")
    if not len(rows):
        raise InputError("series is empty; leave it out to explain all")
    return rows


def _explained(job: Job, fit: Any, rows: np.ndarray, ahead: Ahead | None) -> Explanation:
    panel, device = job.known(job.panel.steps), job.options.device
    past = panel.batch.map(partial(torch.tensor, device=device))
    future = ahead.batch.checked_future(device) if ahead else past.during(slice(0))
    horizon, chosen = future.steps, torch.tensor(rows, device=device)
    take_apart = traits_of(job.model).explain
    assert take_apart is not None
    parts = take_apart(fit, Question(chosen, past, future))

    means, shut = np.zeros((len(rows), 0)), np.zeros((len(panel.y), horizon), bool)
    if ahead:
        shut[:, slice(None) if ahead.positions is None else ahead.positions] = ahead.shut
        means = marginals_of(fit, future).mean[chosen].cpu().numpy()
        if (totals := parts.totals.cpu().numpy()).any():
            y = panel.y[rows]
            last_seen = (np.arange(y.shape[1]) * ~np.isnan(y)).max(1, keepdims=True)
            means[totals] = np.diff(means, prepend=np.take_along_axis(y, last_seen, 1))[totals]
        means = means * ~shut[rows]
    panel = replace(panel, calendar=as_models_see(panel.calendar))
    first, context = panel.steps - parts.y.shape[1], job.wanted.context
    marks = context.schedule(panel, first, panel.steps).marks() if parts.events else []
    events = list(dict.fromkeys(mark.label for mark in marks))
    calendar = panel.calendar.from_step(first)
    steps = Steps(parts, panel.ids.gather(rows), calendar, panel.categories, means, shut[rows])
    return Explanation(steps, events, panel.library)


@with_table_options
def explain(
    frame: Any,
    model: Model | None = None,
    *,
    series: Sequence[Any] | Any = None,
    horizon: int = 0,
    future: Any = None,
    fit_options: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
    progress: Progress = False,
    **table: Unpack[TableOptions],
) -> Explanation:
    """Take each series apart into a level, a trend, seasons, holidays and regressors' effects.

    Returns an `Explanation`, with the tables `effects` and `parts`, and a `plot`.

    frame: a table, or what `gt.fit` or `gt.load` gave for one.
    model: `Auto()`, which is the default, or a `DCMM`, `PoissonDGLM` or `BernoulliDGLM`.
    series: the IDs to explain. The default is all. The fit is of all in any case.
    horizon: so many steps of the forecast are taken apart too.
    """
    horizon, fitted = whole_number("horizon", horizon, 0), None
    if future is not None and not horizon:
        raise InputError("future is given, but there is no horizon")
    with working_in(ALONE):
        if isinstance(frame, TableFit):
            fixed = {**table, "model": model, "fit_options": fit_options, "device": device}
            closed, holidays = fixed.pop("closed", ()), fixed.pop("holidays", None)
            for name in [name for name, value in fixed.items() if value][:1]:
                raise InputError(f"{name} does not apply to a fit, because that has its own")
            fitted, job = frame, job_of(frame).extended(closed, holidays)
            _check_explaining(job.model)
            if job.wanted.processes.size > 1:
                raise InputError("a fit is explained in one process; save it, and load it")
        else:
            _check_explaining(model := Auto() if model is None else model)
            options = table_options(device, None, backend, seed)
            job = Job.open(frame, model, table, fit_options, options)
            extra = {**job.fit_options, **traits_of(model).options_to_explain}
            job = replace(job, fit_options=extra)
        rows, request = _rows(job.panel, series), Request(horizon, 1, (), ended="keep")
        ahead = job.look_ahead(request, future) if horizon else None
        fit = fitted.fit if fitted else job.fit_of(job.known(), progress)
        return _explained(job, fit, rows, ahead)
