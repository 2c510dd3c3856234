"""A fit that knows its table's series and calendar."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

import numpy as np
import polars as pl
import torch

from gputensor.fits import table_paths
from gputensor.fits.help_texts import with_table_help
from gputensor.fits.horizon import Ahead, Request
from gputensor.fits.job import Job
from gputensor.fits.sums import groupings
from gputensor.fits.table_job import open_grid, own_part, series_processes, wanted_by
from gputensor.fits.table_paths import TableForecast, followed_by, summarise, tabulate
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.contract import for_totals, forecast_of, traits_of_fit, update_of
from gputensor.models.execution import process_group
from gputensor.models.execution.process_group import ALONE, current_process_group, working_in
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.batch import Batch
from gputensor.models.inputs.traits import traits_of
from gputensor.models.storage import stored_fit
from gputensor.models.storage.file_format import prefixed, unprefixed
from gputensor.models.storage.files import PathLike
from gputensor.models.storage.new_series import widened
from gputensor.models.storage.stored_fit import Saved, StoredFit, options_of, rejoined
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
    _holders: process_group.ProcessGroup = ALONE

    @property
    def ids(self) -> list[Any]:
        """The names of the series, in the order of the rows of `fit`."""
        return self._job.panel.ids.to_list()

    @property
    def last_time(self) -> Any:
        """The last date, time or step that the fit has seen."""
        return self._job.panel.calendar.time(self._job.panel.steps - 1)

    def __repr__(self) -> str:
        name = type(self._job.model).__name__
        return f"TableFit({name}, {len(self.ids)} series, to {self.last_time})"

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
        request = Request(horizon, samples, quantiles, accumulate, totals, ended, seed).checked()
        ahead = self._job.extended(closed, holidays).look_ahead(request, future)
        return to_frame(forecast_table(self, ahead, progress), self._job.panel.library)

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
        request = Request(horizon, samples, [0.5], accumulate, totals, ended, seed).checked()
        ahead = self._job.extended(closed, holidays).look_ahead(request, future)
        return _paths(self, ahead, progress)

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
            update = TableFit(rejoined(self.fit), job).update
            return update(frame, closed=closed, holidays=holidays, progress=progress, **reading)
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
        if first != known.steps:  # or else the rows are of an hour that has come twice
            fit = _advanced(job, fit, known, first, progress)
        return _holding(job, fit)

    @property
    def _writers(self) -> process_group.ProcessGroup:
        """After a shared update every process holds the whole fit, but only the first writes it."""
        processes = options_of(self.fit).processes
        return processes if processes.size > 1 else self._holders

    def _whole(self) -> Saved:
        job = self._job
        if not isinstance(self.fit, StoredFit):
            name = type(job.model).__name__
            raise InputError(f"only gputensor's own models are saved, not {name}")
        header, tensors = encode_panel(gathered(job.panel))
        header["fit_options"] = job.refit_options
        header |= {"context": job.wanted.context.as_json(), "keep_order": job.wanted.keep_order}
        try:
            json.dumps(header["fit_options"])
        except TypeError:
            raise InputError(
                "only fit_options that are numbers, text or lists can be saved"
            ) from None
        own = stored_fit.whole_contents(self.fit)
        return own[0] | {"table": header}, own[1] | prefixed("table", tensors)

    def save(self, path: PathLike) -> None:
        """Write the fit with its series' names and calendar as safetensors, for `gt.load`."""
        stored_fit.write_once(path, self._whole(), self._writers)

    def state_dict(self) -> dict[str, torch.Tensor]:
        """The tensors that `save` writes, and its header as bytes. `gt.load` takes it too."""
        return stored_fit.as_state_dict(self._whole())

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
        fit, known = stored_fit.shared_out(fit, processes), own_part(known, processes)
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


def _paths(fitted: TableFit, ahead: Ahead, progress: Progress) -> TableForecast:
    job, request = job_of(fitted), ahead.request
    fit = for_totals(job.model, fitted.fit, groupings(job.panel, request.totals))
    drawn = forecast_of(fit, ahead.batch, request.samples, request.seed, progress)
    ids = followed_by(job.panel.ids.filter(ahead.kept), ahead.sums.ids)
    paths = table_paths.reshaped(drawn, ahead, job.wanted.processes)
    return TableForecast(paths, ids, ahead.times, job.panel.library)


def _summaries(fitted: TableFit, ahead: Ahead, progress: Progress) -> np.ndarray:
    marginals, request = traits_of(job_of(fitted).model).exact_marginals, ahead.request
    if marginals is None or request.has_sums:
        return summarise(_paths(fitted, ahead, progress), request.quantiles)
    options_of(fitted.fit).seed_for(request.seed)  # a bad one is refused, though nothing is drawn
    return table_paths.summarise_marginals(marginals(fitted.fit, ahead.batch, progress), ahead)


def forecast_table(fitted: TableFit, ahead: Ahead, progress: Progress = False) -> pl.DataFrame:
    """Of all processes' series, in the table's order, and then of the totals."""
    panel, series = job_of(fitted).panel, int(ahead.kept.sum())
    summaries = _summaries(fitted, ahead, progress)
    own = panel.ids.filter(ahead.kept), panel.appearance[ahead.kept], summaries[:, :series]
    ids, appearance, parts = zip(*panel.processes.collect(own), strict=True)
    order = np.concatenate(appearance).argsort()
    rows = np.concatenate([np.concatenate(parts, 1)[:, order], summaries[:, series:]], 1)
    names = followed_by(pl.concat(ids).gather(order), ahead.sums.ids)
    return tabulate(names, ahead.times, rows, ahead.request.quantiles)
