"""Find the recent counts of a table that their one-step forecasts found very unlikely."""

from collections.abc import Mapping
from typing import Any, Unpack

import polars as pl
import torch

from gputensor.fits.device_choice import table_options
from gputensor.fits.help_texts import with_table_options
from gputensor.fits.job import Job
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.model import Auto
from gputensor.models.contract import Model, one_step_of, traits_of_fit
from gputensor.models.execution.process_group import ALONE, working_in
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.checks import number, whole_number
from gputensor.models.inputs.traits import traits_of
from gputensor.tables.files.frames import to_frame
from gputensor.tables.options import TableOptions


@with_table_options
def unusual(
    frame: Any,
    model: Model | None = None,
    *,
    last: int = 1,
    level: float = 0.001,
    fit_options: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
    progress: Progress = False,
    **table: Unpack[TableOptions],
) -> Any:
    """List the latest counts that are far higher or lower than their one-step forecasts.

    Returns a frame of the same kind, the least likely count first, with the columns unique_id, ds,
    y, mean and tail_probability.

    last: the number of steps at the table's end to look at.
    level: a count is listed if one as high, or as low, had a probability below this.
    """
    last, level = whole_number("last", last), number("level", level, "(0, 1)")
    options = table_options(device, None, backend, seed)
    with working_in(ALONE):
        model = Auto() if model is None else model
        job = Job.open(frame, model, table, fit_options, options)
        panel = job.known()
        origin = panel.steps - last
        if origin < 1:
            raise InputError(f"last={last} needs more steps than that, but there are {panel.steps}")
        with panel.naming_cells():
            y = job.options.read(panel.y, traits_of(job.model).support)
        fit = job.fit_of(panel.with_counts(panel.y[:, :origin]), progress)
    if not traits_of_fit(fit).has_one_step:
        raise InputError(
            f"{type(model).__name__} has no one-step distributions; "
            "use Auto, a dynamic model or a sampler"
        )
    with panel.naming_cells(origin):
        latest = panel.batch.with_counts(y).during(slice(origin, origin + last))
        predictive = one_step_of(fit, latest)
    tails = predictive.tail_probability(y[:, origin:])
    # A series' first count has no forecast of its own to be judged by.
    started = (~y.isnan()).cumsum(1)[:, origin:] > 1
    series, steps = found = ((tails < level) & started).nonzero(as_tuple=True)
    figures = {"y": y[:, origin:], "mean": predictive.mean, "tail_probability": tails}
    columns = {name: values[found].cpu().numpy() for name, values in figures.items()}
    ids = panel.ids.gather(series.cpu().numpy())
    times = panel.calendar.times(origin + steps.cpu().numpy())
    flagged = pl.DataFrame({"unique_id": ids, "ds": times, **columns})
    return to_frame(flagged.sort("tail_probability", maintain_order=True), panel.library)
