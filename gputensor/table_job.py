"""What the jobs on a table share: its panel, the device, the default seasons."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from gputensor.kernels.backend import Backend
from gputensor.kernels.errors import InputError
from gputensor.models.checks import listed
from gputensor.models.protocols import Model, accepts, check_model
from gputensor.models.run_options import RunOptions
from gputensor.tables.context import Context
from gputensor.tables.frames import from_frame
from gputensor.tables.panel import Panel, read_panel
from gputensor.tables.roles import Names
from gputensor.tables.table import Table


def open_panel(
    frame: Any,
    names: Names,
    regressors: str | Sequence[str] | None,
    freq: str | int | None,
    *,
    whole: bool = False,
    context: Context | None = None,
) -> tuple[Table, Panel]:
    table = from_frame(frame, "the table", names.time)
    columns = [] if regressors is None else list(map(str, listed(regressors)))
    others = [table.column(name).name for name in context.columns] if context else []
    panel = read_panel(table, names, columns, freq, whole=whole, others=others)
    logging.getLogger("gputensor").info(
        "%s series over %s steps of %s, from %s to %s",
        *(f"{size:,}" for size in panel.y.shape),
        panel.calendar.frequency,
        panel.calendar.time(0),
        panel.calendar.time(panel.y.shape[1] - 1),
    )
    return table, panel


def table_options(
    device: str | torch.device | None, dtype: torch.dtype | None, backend: Backend, seed: int | None
) -> RunOptions:
    """A table is on no device, so it goes to CUDA where there is one."""
    if device is None and backend != "fused" and torch.cuda.is_available():
        device = "cuda"
    return RunOptions.resolve(None, device, dtype, backend, seed)


def group_argument(model: Model, groups: Mapping[str, Any]) -> dict[str, Any]:
    """`groups=` for the model's `fit`, or no argument if there are none."""
    if groups and not accepts(model.fit, "groups"):
        raise InputError(f"{type(model).__name__} takes no groups; use Auto or MultiScale")
    return {"groups": groups} if groups else {}


def suit_to(model: Any, panel: Panel) -> Model:
    """The model, with the calendar's seasons if it has left them open."""
    if hasattr(check_model(model), "_with_default_seasons"):
        model = model._with_default_seasons(panel.calendar.seasons)
    if getattr(model, "seasons", None) and panel.calendar.clock_changes(panel.y.shape[1]):
        logging.getLogger("gputensor").warning(
            "daylight saving changes the clock within %s, but seasons count elapsed steps; "
            "to follow the wall clock, give the times without their zone",
            panel.source,
        )
    return model
