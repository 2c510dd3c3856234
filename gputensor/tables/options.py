"""The options of every job on a table, each declared once.

A declaration here makes the keyword of the Python functions, its entry in `help()`, the flag of the
commands, and the check of its choices. An option for reading is saved with a fit, under its name.
"""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, cast, get_args, get_origin

from gputensor.kernels.runtime.errors import InputError

on_command_line = ContextVar("on_command_line", default=False)

Layout = Literal["long", "wide", "transposed", "column", "events"]
Names = str | Sequence[str]


class Option(NamedTuple):
    help: str
    default: Any = None
    repeats: bool = False  # whether its flag may come several times, with commas between items


class ReadOptions(TypedDict, total=False):
    """For a table that is not read rightly by itself. None leaves the choice to the reader."""

    id_column: Annotated[
        Names | None, Option("The column of series names; or several, such as store,item.")
    ]
    time_column: Annotated[Any, Option("The column of times; or several, such as year,week.")]
    value_column: Annotated[str | None, Option("The column of counts.")]
    layout: Annotated[Layout | None, Option("The table's layout, by default inferred.")]
    freq: Annotated[str | int | None, Option("Such as 1d, 1w, 1mo or 15min, by default inferred.")]
    date_format: Annotated[
        str | None, Option("dmy, mdy, ymd, excel, week, mmwr, or such as %d.%m.%Y.")
    ]
    time_zone: Annotated[str | None, Option("The clock, such as Europe/Paris.")]
    absent: Annotated[
        Literal["zero", "missing"] | None, Option("What an absent row means, by default missing.")
    ]
    duplicates: Annotated[
        Literal["sum", "last"] | None, Option("How to merge repeated rows, by default an error.")
    ]
    negative: Annotated[
        Literal["zero", "missing"] | None, Option("What a negative count is, by default an error.")
    ]
    week_label: Annotated[
        Literal["first", "last"] | None, Option("The day that names a week, by default inferred.")
    ]
    partial: Annotated[
        Literal["drop", "keep"] | None,
        Option("What to do with a period that events cover in part, by default drop."),
    ]
    decimal: Annotated[Literal[".", ","] | None, Option("The decimal mark, where it is in doubt.")]
    encoding: Annotated[str | None, Option("Of text, such as cp1251, by default inferred.")]
    sheet: Annotated[str | None, Option("The sheet of a workbook.")]
    array: Annotated[str | None, Option("The array of a .npz file.")]


class ContextOptions(TypedDict, total=False):
    """What the user knows beyond the counts."""

    regressors: Annotated[
        Names, Option("The columns of numbers or words that explain the counts.", (), repeats=True)
    ]
    group: Annotated[
        Names, Option("Columns that group the series, to share seasons and shocks.", (), True)
    ]
    holidays: Annotated[
        Any, Option("A country such as US or DE-BY, a table of events, or both.", repeats=True)
    ]
    unavailable: Annotated[
        str | None,
        Option(
            "A column that is 1 or true where a series could not be sold. Such counts are missing, "
            "and such forecasts zero."
        ),
    ]
    closed: Annotated[
        Any,
        Option(
            "Dates such as 2017-12-25 on which nothing could be sold. Their counts are missing, "
            "and their forecasts zero.",
            default=(),
            repeats=True,
        ),
    ]


class TableOptions(ReadOptions, ContextOptions, total=False):
    pass


class Declared(NamedTuple):
    option: Option
    type: Any
    choices: tuple[str, ...]

    @property
    def help(self) -> str:
        choices = " or ".join(map(repr, self.choices))
        return f"{self.option.help} It is {choices}." if choices else self.option.help


@cache
def declarations(options: Any) -> dict[str, Declared]:
    """Of one of the classes above."""
    found = {}
    for name, annotation in options.__annotations__.items():
        kind, option = get_args(annotation)
        literals = [one for one in get_args(kind) if get_origin(one) is Literal]
        found[name] = Declared(option, kind, get_args(literals[0]) if literals else ())
    return found


def flag_of(name: str) -> str:
    return "--" + name.removesuffix("_column").replace("_", "-")


def spelled(name: str, *values: str) -> str:
    """An option with any of some values, as this user would write it."""
    if on_command_line.get():
        shown = " or ".join(value if value.isalnum() else repr(value) for value in values)
        return f"{flag_of(name)} {shown}".strip()
    return f"{name}={' or '.join(map(repr, values))}" if values else name


def _checked(options: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """With the defaults of those that are not given."""
    declared = declarations(options)
    for name, value in given.items():
        if name not in declared:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        if (choices := declared[name].choices) and value not in (None, *choices):
            listed = ", ".join(map(repr, choices))
            raise InputError(f"{spelled(name)} must be one of {listed}, not {value!r}")
    return {name: given.get(name, one.option.default) for name, one in declared.items()}


def reading_of(**given: Any) -> ReadOptions:
    """Every option for reading, as plain values that a saved fit can hold."""
    import numpy as np  # `gputensor --help` has no need of it

    reading = _checked(ReadOptions, given)
    reading |= {name: np.asarray(reading[name]).tolist() for name in ("freq", "id_column")}
    if isinstance(parts := reading["time_column"], list | tuple):
        reading["time_column"] = ",".join(map(str, parts))
    return cast(ReadOptions, reading)


def split_options(given: Mapping[str, Any]) -> tuple[ContextOptions, ReadOptions]:
    """A job's options, checked and with their defaults."""
    context = {name: one for name, one in given.items() if name in declarations(ContextOptions)}
    reading = reading_of(**{name: one for name, one in given.items() if name not in context})
    return cast(ContextOptions, _checked(ContextOptions, context)), reading
