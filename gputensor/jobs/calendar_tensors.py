"""Tables as tensors with the calendar's modes."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import polars as pl
import torch

from gputensor.fits.help_texts import with_table_help
from gputensor.fits.table_job import open_grid
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.execution.memory import require_memory
from gputensor.models.inputs.checks import listed
from gputensor.models.inputs.observations import sparse_tensor
from gputensor.models.tensors.named import NamedTensor
from gputensor.tables.calendar.modes import CalendarModes, in_zone, whole_days
from gputensor.tables.cells.table import positions
from gputensor.tables.cells.times import read_times
from gputensor.tables.files.formats import open_table
from gputensor.tables.options import ReadOptions, reading_of
from gputensor.tables.panel.grid import Wanted


@with_table_help
def fold_calendar(frame: Any, modes: Sequence[str], **reading: Unpack[ReadOptions]) -> NamedTensor:
    """Fold a table of counts into a dense `NamedTensor` of the shape [series, *modes].

    Steps that fall in one cell are added, and the cell is missing if any of them is.

    modes: any of "hour", "weekday", "day", "week", "month" and "year", in any order.
    """
    options = reading_of(**reading)
    time_zone = options["time_zone"]
    panel = open_grid(frame, options, Wanted(whole=True, keep_order=True)).panel
    times = in_zone(panel.calendar.times(np.arange(panel.steps)), time_zone)
    calendar = CalendarModes(times, modes)
    ends = np.array([-1, 0, len(times) - 1, len(times)])
    around = panel.calendar.times(ends)
    calendar.note_partial_cells(around if time_zone is None else in_zone(around, time_zone))
    needs = {"the tensor: use fewer modes or series": 8 * len(panel.y) * calendar.absent.numel()}
    require_memory("folding", needs, torch.device("cpu"))
    values = torch.zeros(len(panel.y), *calendar.absent.shape, dtype=torch.float64)
    values.flatten(1).index_add_(1, calendar.cell_of_step, torch.from_numpy(panel.y))
    labels = {"series": panel.ids.to_list(), **calendar.labels}
    values.masked_fill_(calendar.absent, torch.nan)
    return NamedTensor(values, labels, calendar.absent, calendar.cell_of_step)


@with_table_help
def count_events(
    frame: Any,
    modes: Sequence[str],
    *,
    time_column: str = "ds",
    by: Sequence[str] = (),
    date_format: str | None = None,
    time_zone: str | None = None,
) -> NamedTensor:
    """Count a table of single events into a sparse `NamedTensor` of the shape [*by, *modes].

    The record is taken to run from the start of the first event's day to the end of the last's.

    modes: any of "hour", "weekday", "day", "week", "month" and "year", in any order.
    by: columns of categories, each of which becomes a mode with sorted labels.
    time_column, date_format: the column of times and such as "dmy", if they are not plain.
    time_zone: the clock to read, such as "Europe/Paris".
    """
    table = open_table(frame, reading_of(time_column=time_column, date_format=date_format))
    times = in_zone(read_times(table, table.column(time_column).name), time_zone)
    steps = whole_days(times, "hour" in listed(modes))
    calendar = CalendarModes(steps, modes)
    if steps.dtype == pl.Date:
        around = steps.gather([0, 0, -1, -1]).to_physical() + pl.Series([-1, 0, 0, 1])
        calendar.note_partial_cells(around.cast(pl.Date))
    labels, indices = {}, []
    for name in map(str, listed(by)):
        if name in labels or name in calendar.labels:
            raise InputError(f"two modes would be called {name!r}; rename the column")
        column = table.filled(name)
        column = column.cast(pl.String) if column.dtype == pl.Categorical else column
        known = column.unique().sort()
        labels[name] = known.to_list()
        indices.append(positions(column, known))
    labels |= calendar.labels
    counts = sparse_tensor(
        torch.from_numpy(np.stack([*indices, *calendar.indices(times)])),
        torch.ones(len(times), dtype=torch.float64),
        tuple(map(len, labels.values())),
    )
    return NamedTensor(counts.coalesce(), labels, calendar.absent, calendar.cell_of_step)
