"""A model and its table, checked and ready to fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gputensor.fits.device_choice import with_device
from gputensor.fits.horizon import Ahead, Request, look_ahead
from gputensor.fits.table_job import open_grid, suit_to, wanted_by
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.contract import Model, check_fit_options, check_inputs, fit_batch
from gputensor.models.execution.process_group import ALONE, current_process_group, working_in
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import traits_of
from gputensor.tables.options import split_options
from gputensor.tables.panel.context import Context, as_known, with_events
from gputensor.tables.panel.grid import Wanted
from gputensor.tables.panel.panel import Panel


@dataclass(frozen=True)
class Job:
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
        table_options: Mapping[str, Any],
        fit_options: Mapping[str, Any] | None,
        options: RunOptions,
        **labels: Any,
    ) -> "Job":
        """labels: the fields of `Wanted` that ask for them."""
        known, reading = split_options(table_options)
        context = Context.of(known, reading)
        wanted = replace(wanted_by([model], context, fit_options), **labels)
        extra = check_fit_options(model, fit_options)
        if traits_of(model).by_series:
            wanted = replace(wanted, processes=current_process_group())
            if wanted.keep_order and wanted.processes.size > 1:
                raise InputError(
                    "settings that differ by series need one process, or tensors "
                    "that each process cuts itself"
                )
        panel = open_grid(frame, reading, wanted).panel
        check_inputs(model, regressors=bool(context.regressors), groups=bool(panel.batch.groups))
        if context.has_events and not {"events", "regressors"} & {*traits_of(model).inputs}:
            raise InputError(f"{type(model).__name__} takes no regressors, and so no holidays")
        options = with_device(options, sum(wanted.processes.collect(panel.y.size)), [model], extra)
        return cls(panel, suit_to(model, panel), wanted, extra, options)

    @property
    def refit_options(self) -> dict[str, Any]:
        """For a fit of other counts, which the checkpoint would refuse."""
        return {key: value for key, value in self.fit_options.items() if key != "checkpoint"}

    def known(self, first_new: int = 0) -> Panel:
        """The panel as the model sees it. first_new: as in `as_known`."""
        context = self.wanted.context
        panel = as_known(self.panel, context, first_new)
        return with_events(panel, context, panel.steps, traits_of(self.model).inputs)

    def look_ahead(self, request: Request, future: Any) -> Ahead:
        inputs = traits_of(self.model).inputs
        return look_ahead(self.panel, self.wanted.context, inputs, request, future)

    def extended(self, closed: Any, holidays: Any) -> "Job":
        """With further closed days and events."""
        context = self.wanted.context.extended(closed, holidays, self.panel.reading["date_format"])
        return replace(self, wanted=replace(self.wanted, context=context))

    def fit_of(self, panel: Panel, progress: Progress) -> Any:
        processes = current_process_group() if traits_of(self.model).is_own else ALONE
        with panel.naming_cells(), working_in(processes):
            batch = panel.batch.during(slice(panel.steps))
            batch = batch.with_counts(self.options.read(batch.y, "real"))
            return fit_batch(self.model, batch, self.options, self.fit_options, progress)
