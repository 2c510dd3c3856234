"""A panel as part of a saved fit. See docs/saved-format.md."""

from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.calendar.calendars import Calendar
from gputensor.tables.calendar.partial import Coverage
from gputensor.tables.options import Reading
from gputensor.tables.panel.attendance import Attendance, slots_per_day
from gputensor.tables.panel.panel import Panel
from gputensor.tables.roles.roles import Roles

# Format 1 has none of these, and its fits go on as if they were false.
_CALENDAR_FLAGS = "named_by_last_day", "on_wall_clock", "follows_wall_clock"


def _encode_calendar(calendar: Calendar) -> dict[str, Any]:
    start = calendar.start
    return {
        "type": {pl.Date: "date", pl.Int64: "number"}.get(start.dtype.base_type(), "instant"),
        "start": start.to_physical()[0],
        "time_zone": getattr(start.dtype, "time_zone", None),
        "unit": calendar.unit,
        "stride": calendar.stride,
        "day_of_month": calendar.day_of_month,
        "delay": calendar.delay,
        **{name: getattr(calendar, name) for name in _CALENDAR_FLAGS},
    }


def _decode_calendar(saved: dict[str, Any]) -> Calendar:
    types: dict[str, Any] = {
        "date": pl.Date,
        "number": pl.Int64,
        "instant": pl.Datetime("us", saved["time_zone"]),
    }
    start = pl.Series([saved["start"]]).cast(types[saved["type"]])
    flags: dict[str, Any] = {name: bool(saved.get(name)) for name in _CALENDAR_FLAGS}
    flags["delay"] = int(saved.get("delay", 0))
    return Calendar(start, saved["unit"], saved["stride"], saved["day_of_month"], **flags)


def encode_panel(panel: Panel) -> tuple[dict[str, Any], dict[str, Tensor]]:
    ids = panel.ids if panel.ids.dtype.is_integer() else panel.ids.cast(pl.String)
    header = {
        "series": ids.to_list(),
        "calendar": _encode_calendar(panel.calendar),
        "reading": asdict(panel.reading),
        "columns": asdict(panel.roles),
        "regressors": list(panel.regressors),
        "groups": {name: labels.tolist() for name, labels in panel.groups.items()},
        "labels": {name: labels.tolist() for name, labels in panel.labels.items()},
        "categories": panel.categories,
        "holiday_rows": list(panel.attendance.holidays),
        "coverage": panel.coverage._asdict(),
    }
    arrays = {"y": panel.y, "appearance": panel.appearance, "unavailable": panel.unavailable}
    arrays |= {
        f"holiday.{place}": one for place, one in enumerate(panel.attendance.holidays.values())
    }
    arrays |= {"slots": panel.attendance.slots, "gaps": panel.attendance.gaps}
    arrays |= {f"regressor.{index}": one for index, one in enumerate(panel.regressors.values())}
    return header, {name: torch.from_numpy(one.copy()) for name, one in arrays.items()}


def decode_panel(header: dict[str, Any], tensors: dict[str, Tensor], source: str) -> Panel:
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    if not len(header["series"]) == len(arrays["y"]) == len(arrays["appearance"]):
        raise InputError("the series' names do not match their counts")
    calendar, attendance = _decode_calendar(header["calendar"]), Attendance.blank(len(arrays["y"]))
    if "slots" in arrays:
        holidays = {
            name: arrays[f"holiday.{place}"] for place, name in enumerate(header["holiday_rows"])
        }
        attendance = Attendance(arrays["slots"], holidays, arrays["gaps"])
        shapes = [(len(arrays["y"]), slots, 2) for slots in (0, 7 * slots_per_day(calendar))]
        pairs = {one.shape for one in (attendance.gaps, *holidays.values())}
        if attendance.slots.shape not in shapes or pairs != {(len(arrays["y"]), 2)}:
            raise InputError("the tallies of rows do not match the series")
    else:
        attendance = attendance.after(calendar, arrays["y"], ~np.isnan(arrays["y"]), None)
    return Panel(
        source,
        None,
        Reading.of(header["reading"]),
        Roles(**header["columns"] | {"counts": tuple(header["columns"]["counts"])}),
        pl.Series(header["series"]),
        arrays["appearance"],
        calendar,
        arrays["y"],
        {name: arrays[f"regressor.{index}"] for index, name in enumerate(header["regressors"])},
        arrays["unavailable"],
        {name: np.array(labels) for name, labels in header["groups"].items()},
        {name: np.array(labels) for name, labels in header.get("labels", {}).items()},
        header.get("categories", {}),
        attendance,
        Coverage(**header.get("coverage", {})),
    )
