"""A panel as part of a saved fit. See docs/saved-format.md."""

from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from gputensor.forks import require_polars_threads
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.batch import Batch
from gputensor.models.storage.schema import Schema
from gputensor.tables.calendar.calendars import DAY, Calendar
from gputensor.tables.calendar.partial import Coverage
from gputensor.tables.options import reading_of
from gputensor.tables.panel.attendance import Attendance, slots_per_day
from gputensor.tables.panel.panel import Panel
from gputensor.tables.roles.roles import Roles

_ROLES = Schema(Roles, "layout id time counts")
_COVERAGE = Schema(Coverage, "quiet left_out_to")
# Format 1 has none of these, and its fits go on as if they were false.
_CALENDAR_FLAGS = "named_by_last_day", "on_wall_clock", "follows_wall_clock"
# The years 1 to 9999, in days since 1970.
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896
_DAYS = _LAST_DAY - _FIRST_DAY
# By the type of a calendar's times: its units, and the range of its start.
_KINDS = {
    "number": (("step",), -(2**63), 2**63 - 1),
    "date": (("day", "business day", "month"), _FIRST_DAY, _LAST_DAY),
    "instant": (("microsecond", "day", "business day", "month"), _FIRST_DAY * DAY, _LAST_DAY * DAY),
}


def _encode_calendar(calendar: Calendar) -> dict[str, Any]:
    start = calendar.start
    return {
        "type": {pl.Date: "date", pl.Int64: "number"}.get(start.dtype.base_type(), "instant"),
        "start": start.to_physical()[0],
        "time_zone": calendar.zone,
        "unit": calendar.unit,
        "stride": calendar.stride,
        "day_of_month": calendar.day_of_month,
        "delay": calendar.delay,
        **{name: getattr(calendar, name) for name in _CALENDAR_FLAGS},
    }


def _check_calendar(saved: dict[str, Any]) -> None:
    def within(name: str, low: int, high: int) -> bool:
        return type(value := saved.get(name, 0)) is int and low <= value <= high

    def is_zone(name: Any) -> bool:
        try:
            pl.Series([0]).cast(pl.Datetime("us")).dt.replace_time_zone(name)
        except (pl.exceptions.PolarsError, TypeError):
            return False
        return True

    kind, unit = saved["type"], saved["unit"]
    if kind not in _KINDS:
        raise InputError(f"its calendar's type cannot be {kind!r}")
    units, first, last = _KINDS[kind]
    sound = {
        "unit": unit in units,
        "start": within("start", first, last),
        "stride": within("stride", 1, last - first if unit in ("step", "microsecond") else _DAYS),
        "day_of_month": within("day_of_month", int(unit == "month"), 31),
        "delay": within("delay", 0, DAY),
        "time_zone": saved["time_zone"] is None or is_zone(saved["time_zone"]),
        "on_wall_clock": unit == "microsecond" or not saved.get("on_wall_clock"),
    }
    for name in (name for name in sound if not sound[name]):
        raise InputError(f"its calendar's {name} cannot be {saved[name]!r}")


def _decode_calendar(saved: dict[str, Any]) -> Calendar:
    _check_calendar(saved)
    types: dict[str, Any] = {
        "date": pl.Date,
        "number": pl.Int64,
        "instant": pl.Datetime("us", saved["time_zone"]),
    }
    flags: dict[str, Any] = {name: bool(saved.get(name)) for name in _CALENDAR_FLAGS}
    flags["delay"] = saved.get("delay", 0)
    start = pl.Series([saved["start"]], dtype=pl.Int64).cast(types[saved["type"]])
    return Calendar(start, saved["unit"], saved["stride"], saved["day_of_month"], **flags)


def encode_panel(panel: Panel) -> tuple[dict[str, Any], dict[str, Tensor]]:
    require_polars_threads()
    ids = panel.ids if panel.ids.dtype.is_integer() else panel.ids.cast(pl.String)
    header = {
        "series": ids.to_list(),
        "calendar": _encode_calendar(panel.calendar),
        "reading": panel.reading,
        "columns": _ROLES.encode(panel.roles),
        "regressors": list(panel.batch.regressors),
        "groups": {name: labels.tolist() for name, labels in panel.batch.groups.items()},
        "labels": {name: labels.tolist() for name, labels in panel.labels.items()},
        "categories": panel.categories,
        "holiday_rows": list(panel.attendance.holidays),
        "coverage": _COVERAGE.encode(panel.coverage),
    }
    arrays = {"y": panel.y, "appearance": panel.appearance, "unavailable": panel.unavailable}
    for index, tallies in enumerate(panel.attendance.holidays.values()):
        arrays[f"holiday.{index}"] = tallies
    arrays |= {"slots": panel.attendance.slots, "gaps": panel.attendance.gaps}
    for index, values in enumerate(panel.batch.regressors.values()):
        arrays[f"regressor.{index}"] = values
    return header, {name: torch.from_numpy(one.copy()) for name, one in arrays.items()}


def decode_panel(header: dict[str, Any], tensors: dict[str, Tensor], source: str) -> Panel:
    require_polars_threads()
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    if not len(header["series"]) == len(arrays["y"]) == len(arrays["appearance"]):
        raise InputError("the series' names do not match their counts")
    calendar, attendance = _decode_calendar(header["calendar"]), Attendance.blank(len(arrays["y"]))
    if "slots" in arrays:
        names = enumerate(header["holiday_rows"])
        holidays = {name: arrays[f"holiday.{index}"] for index, name in names}
        attendance = Attendance(arrays["slots"], holidays, arrays["gaps"])
        shapes = [(len(arrays["y"]), slots, 2) for slots in (0, 7 * slots_per_day(calendar))]
        pairs = {one.shape for one in (attendance.gaps, *holidays.values())}
        if attendance.slots.shape not in shapes or pairs != {(len(arrays["y"]), 2)}:
            raise InputError("the tallies of rows do not match the series")
    else:
        attendance = attendance.after(calendar, arrays["y"], ~np.isnan(arrays["y"]), None)
    columns = header["columns"] | {"counts": tuple(header["columns"]["counts"])}
    names = enumerate(header["regressors"])
    regressors = {name: arrays[f"regressor.{index}"] for index, name in names}
    groups = {name: np.array(labels) for name, labels in header["groups"].items()}
    return Panel(
        source=source,
        library=None,
        reading=reading_of(**header["reading"]),
        roles=_ROLES.decode(_ROLES.only(columns)),
        ids=pl.Series(header["series"]),
        appearance=arrays["appearance"],
        calendar=calendar,
        batch=Batch(arrays["y"], regressors, groups=groups),
        unavailable=arrays["unavailable"],
        labels={name: np.array(labels) for name, labels in header.get("labels", {}).items()},
        categories=header.get("categories", {}),
        attendance=attendance,
        coverage=_COVERAGE.decode(_COVERAGE.only(header.get("coverage", {}))),
    )
