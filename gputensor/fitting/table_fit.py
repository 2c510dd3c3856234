"""A fit that knows its table's series and calendar."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Unpack

import numpy as np
import polars as pl
import torch

from gputensor.fitting.horizon import Ahead, Request, look_ahead, summarise, tabulate
from gputensor.fitting.table_job import group_argument, open_grid, suit_to, wanted_by
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed
from gputensor.models.inputs.protocols import Model, accepts, check_fit_options, check_regressors
from gputensor.models.inputs.regressors import regressor_argument
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import OwnModel, traits_of
from gputensor.models.running.progress import Progress
from gputensor.models.running.team import ALONE, current_team, working_in
from gputensor.models.storage.files import PathLike
from gputensor.models.storage.saving import prefixed, unprefixed
from gputensor.models.storage.stored_fit import (
    Saved,
    StoredFit,
    as_state_dict,
    options_of,
    whole_contents,
    write_once,
)
from gputensor.models.storage.widening import widened
from gputensor.tables.calendar.placing import Earlier
from gputensor.tables.files.frames import to_frame
from gputensor.tables.options import Reading, ReadOptions
from gputensor.tables.panel.context import Context, apply_context
from gputensor.tables.panel.gridding import Wanted
from gputensor.tables.panel.joining import continued, gathered
from gputensor.tables.panel.panel import Panel
from gputensor.tables.panel.stored import decode_panel, encode_panel

# A fit that can be updated keeps so many steps of its table, for pictures.
_KEPT_STEPS = 56
# They belong to one file, and the next day's may be another kind.
_OF_ONE_FILE = {"encoding": None, "sheet": None, "array": None}
_OF_ROLES = {"layout", "id_column", "time_column", "value_column"}


@dataclass(frozen=True)
class Job:
    """A model and its table, checked and ready to fit."""

    panel: Panel
    model: Model
    wanted: Wanted
    fit_options: dict[str, Any]
    options: RunOptions

    @classmethod
    def open(
        cls,
        frame: Any,
        model: Model,
        regressors: Sequence[str],
        context: Context,
        fit_options: Mapping[str, Any] | None,
        options: RunOptions,
        reading: Reading,
    ) -> "Job":
        wanted = wanted_by([model], regressors, context, fit_options)
        extra = check_fit_options(model, fit_options)
        if traits_of(model).by_series:
            wanted = replace(wanted, team=current_team())
            if wanted.keep_order and wanted.team.size > 1:
                raise InputError(
                    "settings that differ by series need one process, or tensors "
                    "that each process cuts itself"
                )
        panel = open_grid(frame, reading, wanted).panel
        check_regressors(model, [*panel.regressors, *filter(None, [context.holidays])])
        group_argument(model, panel)
        return cls(panel, suit_to(model, panel), wanted, extra, options)

    @property
    def refit_options(self) -> dict[str, Any]:
        """For a fit of other counts, which the checkpoint would refuse."""
        return {key: one for key, one in self.fit_options.items() if key != "checkpoint"}

    def fit_of(self, panel: Panel, progress: Progress) -> Any:
        past = regressor_argument(panel.regressors, slice(panel.steps))
        arguments = (
            self.fit_options | group_argument(self.model, panel) | self.options.as_arguments()
        )
        own = isinstance(self.model, OwnModel)  # a user's model knows nothing of teams
        with panel.naming_cells(), working_in(current_team() if own else ALONE):
            return self.model.fit(
                self.options.read(panel.y, "real"), **past, **arguments, progress=progress
            )

    def run(self, progress: Progress) -> "TableFit":
        return self.holding(
            self.fit_of(apply_context(self.panel, self.wanted.context, 0)[0], progress)
        )

    def holding(self, fit: Any) -> "TableFit":
        kept = self.panel.last(_KEPT_STEPS) if hasattr(fit, "update") else self.panel
        return TableFit(fit, replace(self, panel=kept))


def _with_closed(wanted: Wanted, closed: Any) -> Wanted:
    days = [
        day for some in (wanted.context.closed, closed) if some is not None for day in listed(some)
    ]
    return replace(wanted, context=replace(wanted.context, closed=days))


@dataclass(frozen=True, eq=False, repr=False)
class TableFit:
    """What `gt.fit` returns. `fit` is the model's own, with its series in the order of `ids`."""

    fit: Any
    _job: Job

    @property
    def ids(self) -> list[Any]:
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

    def forecast(
        self,
        horizon: int,
        *,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        samples: int = 1000,
        closed: Any = (),
        future: Any = None,
        seed: int | None = 0,
        progress: Progress = False,
    ) -> Any:
        """As `gt.forecast`. closed: dates beside those that the fit knows."""
        request, job = Request.checked(horizon, samples, quantiles), self._job
        ahead = look_ahead(job.panel, _with_closed(job.wanted, closed).context, request, future)
        return to_frame(forecast_table(self, request, ahead, seed, progress), job.panel.library)

    def update(
        self,
        frame: Any,
        *,
        closed: Any = (),
        progress: Progress = False,
        **reading: Unpack[ReadOptions],
    ) -> "TableFit":
        """The fit on the table continued by later rows, which may bring new series.

        They are read as the first table was, but for the options given. A model that cannot be
        updated, such as a sampler, is fitted again on all the rows.
        """
        job, old = self._job, self._job.panel
        if job.wanted.team.size > 1:
            raise InputError("a fit of a table is updated in one process; save it, and load it")
        given = {name: value for name, value in reading.items() if value is not None}
        options = Reading.of(asdict(old.reading) | _OF_ONE_FILE | given)
        wanted = _with_closed(job.wanted, closed)
        roles = None if _OF_ROLES & given.keys() else old.roles
        earlier = Earlier(old.calendar.from_step(old.steps), roles, "freq" in given)
        new = open_grid(frame, options, replace(wanted, earlier=earlier)).panel
        panel, places = continued(old, new, wanted.keep_order)
        job = replace(job, panel=panel, wanted=wanted)
        with working_in(ALONE):
            if not hasattr(self.fit, "update"):
                return replace(job, fit_options=job.refit_options).run(progress)
            marked, fit = apply_context(panel, wanted.context, 0, old.steps)[0], self.fit
            if len(panel.ids) > len(old.ids):
                unseen = np.full((len(panel.ids), 1), np.nan)
                blank = job.fit_of(
                    replace(marked, y=unseen, regressors=dict.fromkeys(marked.regressors, unseen)),
                    False,
                )
                fit = widened(fit, blank, torch.tensor(places, device=job.options.device))
        later = regressor_argument(marked.regressors, slice(old.steps, panel.steps))
        later |= {"progress": progress} if accepts(fit.update, "progress") else {}
        with panel.naming_cells(old.steps):
            return job.holding(fit.update(marked.y[:, old.steps :], **later))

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
        write_once(path, self._whole(), options_of(self.fit).team)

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
        return TableFit(fit, replace(self._job, options=options_of(fit).alone()))


def restore_table_fit(fit: StoredFit, saved: Saved, source: str) -> TableFit:
    header = saved[0]["table"]
    panel = decode_panel(header, unprefixed("table", saved[1]), source)
    wanted = wanted_by([fit.model], list(panel.regressors), Context(**header["context"]), None)
    wanted = replace(wanted, keep_order=header["keep_order"])
    return TableFit(fit, Job(panel, fit.model, wanted, header["fit_options"], options_of(fit)))


def job_of(fitted: TableFit) -> Job:
    """Of a fit that can be updated, its panel has only the last steps."""
    return fitted._job  # noqa: SLF001


def forecast_table(
    fitted: TableFit, request: Request, ahead: Ahead, seed: int | None, progress: Progress
) -> pl.DataFrame:
    job = job_of(fitted)
    panel, team = job.panel, job.wanted.team
    arguments = ahead.arguments | (
        {"progress": progress} if accepts(fitted.fit.forecast, "progress") else {}
    )
    paths = fitted.fit.forecast(request.horizon, samples=request.samples, seed=seed, **arguments)
    summaries = np.concatenate(team.collect(summarise(paths, request.levels, ahead.shut)), 1)
    return tabulate(gathered(panel.last(0)), 0, summaries, request.levels)
