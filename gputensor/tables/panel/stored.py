"""A panel as part of a saved fit. See docs/saved-format.md."""

from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.calendar.calendars import Calendar
from gputensor.tables.options import Reading
from gputensor.tables.panel.panel import Panel
from gputensor.tables.roles.roles import Roles


def _encode_calendar(calendar: Calendar) -> dict[str, Any]:
    start = calendar.start
    return {
        "type": {pl.Date: "date", pl.Int64: "number"}.get(start.dtype.base_type(), "instant"),
        "start": start.to_physical()[0],
        "time_zone": getattr(start.dtype, "time_zone", None),
        "unit": calendar.unit,
        "stride": calendar.stride,
        "day_of_month": calendar.day_of_month,
    }


def _decode_calendar(saved: dict[str, Any]) -> Calendar:
    types: dict[str, Any] = {
        "date": pl.Date,
        "number": pl.Int64,
        "instant": pl.Datetime("us", saved["time_zone"]),
    }
    start = pl.Series([saved["start"]]).cast(types[saved["type"]])
    return Calendar(start, saved["unit"], saved["stride"], saved["day_of_month"])


def encode_panel(panel: Panel) -> tuple[dict[str, Any], dict[str, Tensor]]:
    ids = panel.ids if panel.ids.dtype.is_integer() else panel.ids.cast(pl.String)
    header = {
        "series": ids.to_list(),
        "calendar": _encode_calendar(panel.calendar),
        "reading": asdict(panel.reading),
        "columns": asdict(panel.roles),
        "regressors": list(panel.regressors),
        "groups": {name: labels.tolist() for name, labels in panel.groups.items()},
    }
    arrays = {"y": panel.y, "appearance": panel.appearance, "unavailable": panel.unavailable}
    arrays |= {f"regressor.{index}": one for index, one in enumerate(panel.regressors.values())}
    return header, {name: torch.from_numpy(one.copy()) for name, one in arrays.items()}


def decode_panel(header: dict[str, Any], tensors: dict[str, Tensor], source: str) -> Panel:
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    if not len(header["series"]) == len(arrays["y"]) == len(arrays["appearance"]):
        raise InputError("the series' names do not match their counts")
    return Panel(
        source,
        None,
        Reading.of(header["reading"]),
        Roles(**header["columns"] | {"counts": tuple(header["columns"]["counts"])}),
        pl.Series(header["series"]),
        arrays["appearance"],
        _decode_calendar(header["calendar"]),
        arrays["y"],
        {name: arrays[f"regressor.{index}"] for index, name in enumerate(header["regressors"])},
        arrays["unavailable"],
        {name: np.array(labels) for name, labels in header["groups"].items()},
    )
