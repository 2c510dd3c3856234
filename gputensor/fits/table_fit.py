"""A fit that knows its table's series and calendar."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

import numpy as np
import polars as pl
import torch

from gputensor.fits.help_texts import with_table_help
from gputensor.fits.horizon import Ahead, Request
from gputensor.fits.job import Job
from gputensor.fits.sums import Sums, groupings
from gputensor.fits.table_job import open_grid, own_part, series_processes, wanted_by
from gputensor.fits.table_paths import (
    TableForecast,
    followed_by,
    reshaped,
    summarise,
    summarise_marginals,
    tabulate,
)
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.contract import forecast_of, traits_of_fit, update_of
from gputensor.models.execution.process_group import (
    ALONE,
    ProcessGroup,
    current_process_group,
    working_in,
)
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.traits import traits_of
from gputensor.models.storage.file_format import prefixed, unprefixed
from gputensor.models.storage.files import PathLike
from gputensor.models.storage.new_series import widened
from gputensor.models.storage.stored_fit import (
    Saved,
    StoredFit,
    as_state_dict,
    options_of,
    rejoined,
    shared_out,
    whole_contents,
    write_once,
)
from gputensor.tables.calendar.alignment import Earlier
from gputensor.tables.files.frames import to_frame
from gputensor.tables.options import ReadOptions, reading_of
from gputensor.tables.panel.context import Context
from gputensor.tables.panel.grid import Grid
from gputensor.tables.panel.joins import continued, gathered
from gputensor.tables.panel.panel import Panel
from gputensor.tables.panel.stored import decode_panel, encode_panel
from gputensor.tables.panel.wall_clock import steps_on_wall

# A filter keeps so many steps of its table, for pictures.
_KEPT_STEPS = 56
# They belong to one file, and the next day's may be another kind.
_OF_ONE_FILE = {"encoding": None, "sheet": None, "array": None}
_OF_ROLES = {"layout", "id_column", "time_column", "value_column"}


@dataclass(frozen=True, eq=False, repr=False)
class TableFit:
    """The fit of a table, with its series' names and its calendar, as `gt.fit` returns it.

    It can `forecast`, take later rows by `update`, and `save` itself for `gt.load`. `fit` is the
    model's own fit, whose series are in the order of `ids`.
    """

    fit: Any
    _job: Job
    _holders: ProcessGroup = ALONE

    @property
    def ids(self) -> list[Any]:
        """The names of the series, in the order of the rows of `fit`."""
        return self._job.panel.ids.to_list()

    @property
    def last_time(self) -> Any:
        """The last date, time or step that the fit has seen."""
        return self._job.panel.calendar.time(self._job.panel.steps - 1)

    def __repr__(self) -> str:
        return (
            f"TableFit({type(self._job.model).__name__}, {len(self.ids)} series, to "
            f"{self.last_time})"
        )

    @with_table_help
    def forecast(
        self,
        horizon: int,
        *,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        samples: int = 1000,
        accumulate: bool = False,
        totals: str | Sequence[str] = (),
        ended: Literal["keep", "drop"] | None = None,
        closed: Any = (),
        holidays: Any = None,
        future: Any = None,
        seed: int | None = 0,
        progress: Progress = False,
    ) -> Any:
        """Forecast every series, as a frame of unique_id, ds, mean and a column for each quantile.

        closed, holidays: dates with no sales, and a table of events, beside those that the fit
            knows.
        """
        request = Request.checked(horizon, samples, quantiles, accumulate, totals, ended)
        ahead = self._job.extended(closed, holidays).look_ahead(request, future)
        table = forecast_table(self, request, ahead, seed, progress)
        return to_frame(table, self._job.panel.library)

    @with_table_help
    def paths(
        self,
        horizon: int,
        *,
        samples: int = 1000,
        accumulate: bool = False,
        totals: str | Sequence[str] = (),
        ended: Literal["keep", "drop"] | None = None,
        closed: Any = (),
        holidays: Any = None,
        future: Any = None,
        seed: int | None = 0,
        progress: Progress = False,
    ) -> TableForecast:
        """Draw joint paths of every series, as a `TableForecast` with their names and times.

        closed, holidays: dates with no sales, and a table of events, beside those that the fit
            knows.
        """
        request = Request.checked(horizon, samples, [0.5], accumulate, totals, ended)
        ahead = self._job.extended(closed, holidays).look_ahead(request, future)
        return _table_paths(self, request, ahead, seed, progress)

    @with_table_help
    def update(
        self,
        frame: Any,
        *,
        closed: Any = (),
        holidays: Any = None,
        progress: Progress = False,
        **reading: Unpack[ReadOptions],
    ) -> "TableFit":
        """The fit on the table continued by later rows, which may bring new series.

        They are read as the first table was, but for the options given. A model that is no filter,
        such as a sampler, is fitted again on all the rows, so that updates equal one run.

        closed, holidays: dates and events that the fit is to know from now on.
        """
        if self._job.wanted.processes.size > 1:
            whole = replace(self._job.wanted, processes=ALONE)
            job = replace(self._job, panel=gathered(self._job.panel), wanted=whole)
            return TableFit(rejoined(self.fit), job).update(
                frame, closed=closed, holidays=holidays, progress=progress, **reading
            )
        job, old = self._job.extended(closed, holidays), self._job.panel
        new = _later_rows(job, frame, reading)
        country, keep_order = job.wanted.context.holidays, job.wanted.keep_order
        panel, positions = continued(old, new.panel, new.present, country, keep_order)
        job = replace(job, panel=panel)
        if not traits_of_fit(self.fit).is_filter:
            with working_in(ALONE if traits_of(job.model).by_series else current_process_group()):
                refit = run_job(replace(job, fit_options=job.refit_options), progress)
            return replace(refit, _holders=current_process_group())
        with working_in(ALONE):
            known, fit = job.known(old.steps), self.fit
            if len(panel.ids) > len(old.ids):
                unseen = np.full((len(panel.ids), 1), np.nan)
                empty = dict.fromkeys(known.batch.regressors, unseen)
                batch = Batch(unseen, empty, groups=known.batch.groups)
                blank = job.fit_of(replace(known, batch=batch), False)
                fit = widened(fit, blank, torch.tensor(positions, device=job.options.device))
        first = steps_on_wall(old.calendar, old.steps)
        if first == known.steps:  # the rows are of an hour that has come twice
            return _holding(job, fit)
        return _holding(job, _advanced(job, fit, known, first, progress))

    @property
    def _writers(self) -> ProcessGroup:
        """After a shared update every process holds the whole fit, but only the first writes it."""
        processes = options_of(self.fit).processes
        return processes if processes.size > 1 else self._holders

    def _whole(self) -> Saved:
        job = self._job
        if not isinstance(self.fit, StoredFit):
            raise InputError(
                f"only gputensor's own models are saved, not {type(job.model).__name__}"
            )
        header, tensors = encode_panel(gathered(job.panel))
        header["fit_options"] = job.refit_options
        header |= {"context": job.wanted.context.as_json(), "keep_order": job.wanted.keep_order}
        try:
            json.dumps(header["fit_options"])
        except TypeError:
            raise InputError(
                "only fit_options that are numbers, text or lists can be saved"
            ) from None
        own = whole_contents(self.fit)
        return own[0] | {"table": header}, own[1] | prefixed("table", tensors)

    def save(self, path: PathLike) -> None:
        """Write the fit with its series' names and calendar as safetensors, for `gt.load`."""
        write_once(path, self._whole(), self._writers)

    def state_dict(self) -> dict[str, torch.Tensor]:
        """The tensors that `save` writes, and its header as bytes. `gt.load` takes it too."""
        return as_state_dict(self._whole())

    def to(
        self,
        device: str | torch.device | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
        *,
        backend: Backend | None = None,
    ) -> "TableFit":
        """This fit on another device, with results of another dtype, or on another backend."""
        fit = self.fit.to(device, dtype, backend=backend)
        return replace(self, fit=fit, _job=replace(self._job, options=options_of(fit).alone()))


def _advanced(job: Job, fit: Any, known: Panel, first: int, progress: Progress) -> Any:
    """A filter after the steps from `first` on. A process group shares out its series for that."""
    processes = series_processes(job.model, job.wanted, len(known.y))
    if processes.size > 1:
        with known.naming_cells(first):  # all must refuse a bad count, not its owner alone
            options_of(fit).read(known.y[:, first:], traits_of(job.model).support)
        fit, known = shared_out(fit, processes), own_part(known, processes)
    with known.naming_cells(first):
        fit = update_of(fit, known.batch.during(slice(first, known.steps)), progress)
    return rejoined(fit) if processes.size > 1 else fit


def _holding(job: Job, fit: Any) -> TableFit:
    kept = job.panel.last(_KEPT_STEPS) if traits_of_fit(fit).is_filter else job.panel
    return TableFit(fit, replace(job, panel=kept), current_process_group())


def run_job(job: Job, progress: Progress) -> TableFit:
    return _holding(job, job.fit_of(job.known(), progress))


def _later_rows(job: Job, frame: Any, reading: Mapping[str, Any]) -> Grid:
    old, given = job.panel, {name: value for name, value in reading.items() if value is not None}
    roles = None if _OF_ROLES & given.keys() else old.roles
    calendar, series = old.calendar.from_step(old.steps), set(old.ids.cast(pl.String))
    earlier = Earlier(calendar, roles, "freq" in given, series, old.coverage)
    wanted = replace(
        job.wanted, earlier=earlier, categories=old.categories, labels=(), spare_labels=True
    )
    return open_grid(frame, reading_of(**{**old.reading, **_OF_ONE_FILE, **given}), wanted)


def restore_table_fit(fit: StoredFit, saved: Saved, source: str) -> TableFit:
    header = saved[0]["table"]
    panel = decode_panel(header, unprefixed("table", saved[1]), source)
    context = replace(Context.from_json(header["context"]), regressors=panel.regressor_columns)
    wanted = replace(wanted_by([fit.model], context, None), keep_order=header["keep_order"])
    return TableFit(fit, Job(panel, fit.model, wanted, header["fit_options"], options_of(fit)))


def job_of(fitted: TableFit) -> Job:
    """Of a filter, its panel has only the last steps."""
    return fitted._job  # noqa: SLF001


def _horizon_times(panel: Panel, request: Request) -> pl.Series:
    return panel.calendar.times(panel.steps + np.arange(request.horizon))


def _table_paths(
    fitted: TableFit, request: Request, ahead: Ahead, seed: int | None, progress: Progress
) -> TableForecast:
    job = job_of(fitted)
    totals = groupings(job.panel, request.totals)
    drawn = forecast_of(fitted.fit, ahead.batch, request.samples, seed, totals, progress)
    ids = followed_by(job.panel.ids.filter(ahead.kept), ahead.sums.ids)
    paths = reshaped(drawn, request, ahead, job.wanted.processes)
    return TableForecast(paths, ids, _horizon_times(job.panel, request), job.panel.library)


def _summaries(
    fitted: TableFit, request: Request, ahead: Ahead, seed: int | None, progress: Progress
) -> np.ndarray:
    marginals = traits_of(job_of(fitted).model).exact_marginals
    if marginals is None or request.has_sums:
        return summarise(_table_paths(fitted, request, ahead, seed, progress), request.levels)
    options_of(fitted.fit).seed_for(seed)  # a bad one is refused, though nothing is drawn
    chunks = marginals(fitted.fit, ahead.batch, progress)
    return summarise_marginals(chunks, request.levels, ahead)


def forecast_table(
    fitted: TableFit, request: Request, ahead: Ahead, seed: int | None, progress: Progress
) -> pl.DataFrame:
    """Of all processes' series, in the table's order, and then of the totals."""
    panel, series = job_of(fitted).panel, int(ahead.kept.sum())
    summaries = _summaries(fitted, request, ahead, seed, progress)
    own = panel.ids.filter(ahead.kept), panel.appearance[ahead.kept], summaries[:, :series]
    ids, appearance, parts = zip(*panel.processes.collect(own), strict=True)
    order = np.concatenate(appearance).argsort()
    rows = np.concatenate([np.concatenate(parts, 1)[:, order], summaries[:, series:]], 1)
    names = followed_by(pl.concat(ids).gather(order), ahead.sums.ids)
    return tabulate(names, _horizon_times(panel, request), rows, request.levels)


def plain_table(fitted: TableFit, request: Request, ahead: Ahead, seed: int | None) -> pl.DataFrame:
    """Without the sums that were asked for, which a fan chart cannot set beside the counts."""
    no_sums = ahead._replace(sums=Sums.of(job_of(fitted).panel, ()))
    return forecast_table(fitted, request._replace(accumulate=False), no_sums, seed, False)
