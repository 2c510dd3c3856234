"""A model and its table, checked and ready to fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gputensor.fitting.horizon import Ahead, Request, look_ahead
from gputensor.fitting.placing import placed
from gputensor.fitting.table_job import group_argument, open_grid, suit_to, wanted_by
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.protocols import (
    Model,
    accepts,
    check_fit_options,
    check_regressors,
    lean,
)
from gputensor.models.inputs.regressors import regressor_argument
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.inputs.traits import OwnModel, traits_of
from gputensor.models.running.progress import Progress
from gputensor.models.running.team import ALONE, current_team, working_in
from gputensor.tables.options import Reading
from gputensor.tables.panel.context import Context, as_known, with_events
from gputensor.tables.panel.gridding import Wanted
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
        regressors: Sequence[str],
        context: Context,
        fit_options: Mapping[str, Any] | None,
        options: RunOptions,
        reading: Reading,
        **labels: Any,
    ) -> "Job":
        """labels: the fields of `Wanted` that ask for them."""
        wanted = replace(wanted_by([model], regressors, context, fit_options), **labels)
        extra = check_fit_options(model, fit_options)
        if traits_of(model).by_series:
            wanted = replace(wanted, team=current_team())
            if wanted.keep_order and wanted.team.size > 1:
                raise InputError(
                    "settings that differ by series need one process, or tensors "
                    "that each process cuts itself"
                )
        panel = open_grid(frame, reading, wanted).panel
        check_regressors(model, panel.regressor_columns)
        if context.has_events and not accepts(model.fit, "regressors"):
            raise InputError(f"{type(model).__name__} takes no regressors, and so no holidays")
        group_argument(model, panel)
        options = placed(options, sum(wanted.team.collect(panel.y.size)), [model], extra)
        return cls(panel, suit_to(model, panel), wanted, extra, options)

    @property
    def refit_options(self) -> dict[str, Any]:
        """For a fit of other counts, which the checkpoint would refuse."""
        return {key: one for key, one in self.fit_options.items() if key != "checkpoint"}

    def known(self, first_new: int = 0) -> Panel:
        """The panel as the model sees it. first_new: as in `as_known`."""
        context = self.wanted.context
        panel = as_known(self.panel, context, first_new)
        return with_events(panel, context, panel.steps, traits_of(self.model).knows_events)

    def look_ahead(self, request: Request, future: Any) -> Ahead:
        layered = traits_of(self.model).knows_events
        return look_ahead(self.panel, self.wanted.context, layered, request, future)

    def extended(self, closed: Any, holidays: Any) -> "Job":
        """With further closed days and events."""
        context = self.wanted.context.extended(closed, holidays, self.panel.reading.date_format)
        return replace(self, wanted=replace(self.wanted, context=context))

    def fit_of(self, panel: Panel, progress: Progress) -> Any:
        past = regressor_argument(panel.regressors, slice(panel.steps))
        arguments = (
            lean(self.model)
            | self.fit_options
            | group_argument(self.model, panel)
            | self.options.as_arguments()
        )
        own = isinstance(self.model, OwnModel)  # a user's model knows nothing of teams
        with panel.naming_cells(), working_in(current_team() if own else ALONE):
            return self.model.fit(
                self.options.read(panel.y, "real"), **past, **arguments, progress=progress
            )
