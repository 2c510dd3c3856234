"""The options for reading a table, and how a message spells one."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Any, Literal, TypedDict

import numpy as np

from gputensor.kernels.runtime.errors import InputError

on_command_line = ContextVar("on_command_line", default=False)

Layout = Literal["long", "wide", "transposed", "column", "events"]
_CHOICES = {
    "layout": ("long", "wide", "transposed", "column", "events"),
    "absent": ("zero", "missing"),
    "duplicates": ("sum", "last"),
    "negative": ("zero", "missing"),
    "week_label": ("first", "last"),
    "partial": ("drop", "keep"),
    "decimal": (".", ","),
}


def spelled(name: str, *values: str) -> str:
    """An option with any of some values, as this user would write it."""
    if on_command_line.get():
        flag = "--" + name.removesuffix("_column").replace("_", "-")
        return " ".join([flag, " or ".join(v if v.isalnum() else repr(v) for v in values)]).strip()
    return f"{name}={' or '.join(map(repr, values))}" if values else name


class ReadOptions(TypedDict, total=False):
    """The keyword arguments of every function that takes a table. See docs/tables.md."""

    id_column: str | Sequence[str] | None
    time_column: str | Sequence[str] | None
    value_column: str | None
    layout: Layout | None
    freq: str | int | None
    date_format: str | None
    time_zone: str | None
    absent: Literal["zero", "missing"] | None
    duplicates: Literal["sum", "last"] | None
    negative: Literal["zero", "missing"] | None
    week_label: Literal["first", "last"] | None
    partial: Literal["drop", "keep"] | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    sheet: str | None
    array: str | None


@dataclass(frozen=True)
class Reading:
    """`ReadOptions`, checked. None leaves the choice to the reader."""

    id_column: Any = None
    time_column: str | None = None
    value_column: str | None = None
    layout: Layout | None = None
    freq: str | int | None = None
    date_format: str | None = None
    time_zone: str | None = None
    absent: str | None = None
    duplicates: str | None = None
    negative: str | None = None
    week_label: str | None = None
    partial: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    array: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Reading":
        for name in sorted(options.keys() - {field.name for field in fields(cls)}):
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        for name, choices in _CHOICES.items():
            if options.get(name) not in (None, *choices):
                listed = ", ".join(map(repr, choices))
                raise InputError(f"{spelled(name)} must be one of {listed}, not {options[name]!r}")
        # As plain values, which a saved fit can hold.
        plain = {
            name: np.asarray(options[name]).tolist()
            for name in ("freq", "id_column")
            if name in options
        }
        if isinstance(parts := options.get("time_column"), list | tuple):
            plain["time_column"] = ",".join(map(str, parts))
        return cls(**{**options, **plain})
