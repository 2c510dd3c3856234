"""Score models on a table, from a rolling origin."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np
import torch

from gputensor import reports
from gputensor.fits.device_choice import table_options, with_device
from gputensor.fits.evaluation import Evaluation, Grouping
from gputensor.fits.help_texts import with_table_options
from gputensor.fits.sums import label_columns, read_totals
from gputensor.fits.table_job import open_grid, suit_to, wanted_by
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.contract import Model, check_fit_options, fit_defaults
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs.checks import flag, listed
from gputensor.models.rolling_origins import Origins
from gputensor.models.storage.files import PathLike
from gputensor.tables.files.frames import to_frame
from gputensor.tables.options import TableOptions, split_options
from gputensor.tables.panel.absences import check_ended, find_ended
from gputensor.tables.panel.context import Context, as_known
from gputensor.tables.panel.own_events import as_sources


def _label(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping):
        return {str(name): model for name, model in models.items()}
    labelled, seen = {}, Counter[str]()
    for model in listed(models):
        name = type(model).__name__
        seen[name] += 1
        labelled[name if seen[name] == 1 else f"{name} {seen[name]}"] = model
    return labelled


def _share_out(
    options: Mapping[str, Any] | None, models: Mapping[str, Model]
) -> dict[str, dict[str, Any]]:
    """The options that each model has. One that none has is an error."""
    first = next(iter(models.values()))
    given = options if isinstance(options, Mapping) else check_fit_options(first, options)
    shares = {
        label: {name: value for name, value in given.items() if name in fit_defaults(model)}
        for label, model in models.items()
    }
    check_fit_options(first, dict.fromkeys(set(given).difference(*shares.values())))
    return shares


@with_table_options
def backtest(
    frame: Any,
    models: Model | Sequence[Model] | Mapping[str, Model],
    *,
    horizon: int,
    windows: int = 4,
    step: int | None = None,
    by: Grouping | None = None,
    samples: int = 1000,
    accumulate: bool = False,
    totals: str | Sequence[str] = (),
    ended: Literal["keep", "drop"] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    report: PathLike | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    seed: int | None = 0,
    backend: Backend = "auto",
    progress: Progress = False,
    **table: Unpack[TableOptions],
) -> Any:
    """Score models by their forecasts of the table's last stretches, each from the data before.

    Returns a frame of the same kind with a row of mean scores for each model. Lower scores are
    better, but the coverages central90, hpd90 and pit90 should be near 0.9. With `totals`, the
    column `level` tells their rows from those of the series.

    models: one model, a list, or a mapping from names to models.
    windows: the number of stretches, each of `horizon` steps.
    step: the steps from the start of one stretch to that of the next. The default is the horizon.
    by: "series", "horizon" or "window" gives a row for each of those.
    fit_options: further arguments of `fit`. Each goes to the models that have it.
    """
    if by not in (None, "series", "horizon", "window"):
        raise InputError(f"by must be 'series', 'horizon' or 'window', not {by!r}")
    options, labelled = table_options(device, dtype, backend, seed), _label(models)
    if not labelled:
        raise InputError("there is no model to backtest")
    accumulate = flag("accumulate", accumulate)
    plan = Origins(horizon, windows, step, samples, accumulate, read_totals(totals))
    check_ended(ended)
    given, reading = split_options(table)
    context = Context.of(given, reading)
    wanted = wanted_by(labelled.values(), context, fit_options)
    wanted = replace(wanted, labels=label_columns(plan.totals))
    extras = _share_out(fit_options, labelled)
    with reports.writing(report, [frame, *as_sources(given["holidays"])]) as page:
        panel = open_grid(frame, reading, wanted).panel
        if ended == "drop":
            panel = panel.take(np.flatnonzero(~find_ended(panel, ended)))
        options = with_device(options, panel.y.size, labelled.values(), fit_options)
        runs = {name: (suit_to(model, panel), extras[name]) for name, model in labelled.items()}
        evaluation = Evaluation(as_known(panel, context), wanted, runs, plan, options, bool(page))
        evaluation.run(progress)
        if page:
            page.backtest(evaluation)
    return to_frame(evaluation.table(by, totals=True), panel.library)
