"""The options that several commands share, in groups. A command takes a group as one argument."""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from os.path import isfile
from pathlib import Path
from typing import Annotated, Any, is_typeddict

from typer import Argument, Option, Typer

from gputensor.cli.choices import assignments, build_models, given, items, numbers
from gputensor.models.registry import MODELS
from gputensor.tables.options import TableOptions, declarations, flag_of

_FILE = "CSV, TSV, gzip, Parquet, xlsx, npy or npz; or - for standard input."
File = Annotated[Path, Argument(help=_FILE)]
OptionalFile = Annotated[Path | None, Argument(help=_FILE)]
Horizon = Annotated[int, Option(help="Steps to forecast.")]
Samples = Annotated[int, Option(help="Paths to simulate for each series.")]
ModelName = Annotated[str | None, Option(help=f"One of {', '.join(MODELS)}. Default: auto.")]
Out = Annotated[Path | None, Option(help="A .csv or .parquet file. Default: standard output.")]
Report = Annotated[Path | None, Option(help="An .html file for scores, diagnostics and pictures.")]
Saved = Annotated[Path | None, Option("--from", help="A fit that `fit` saved, in place of FILE.")]
Future = Annotated[Path | None, Option(help="The regressors' values over the horizon.")]
Device = Annotated[str | None, Option(help="cpu or cuda. Default: by the size of the job.")]
Backend = Annotated[str, Option(help="auto, fused or torch.")]
ShowProgress = Annotated[
    bool | None, Option("--progress/--no-progress", help="Default: on in a terminal.")
]
_SAMPLER = "For a sampler such as pgds:"


def items_or_files(texts: Iterable[str]) -> list[str]:
    """Commas part them, but a file's name may have one. `Path.is_file` refuses a long list."""
    return [item for text in texts for item in ([text] if isfile(text) else items(text))]


def wants_bar(progress: bool | None) -> bool:
    from gputensor.models.execution.process_group import current_process_group

    wanted = sys.stderr.isatty() if progress is None else progress
    return current_process_group().rank == 0 and wanted


@dataclass(frozen=True)
class Sums:
    accumulate: Annotated[
        bool, Option("--accumulate", help="Running totals over the horizon, as for a lead time.")
    ] = False
    totals: Annotated[
        list[str] | None, Option(help="Columns to add up by, or all: such as store,all.")
    ] = None
    ended: Annotated[
        str | None, Option(help="Series that ended long ago: keep (default) or drop.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        return vars(self) | {"totals": items(*self.totals or ())}


@dataclass(frozen=True)
class Settings:
    seasons: Annotated[
        str | None,
        Option(
            help="Periods, such as 7,365.25, or none; for blrhs and pgds nested, such as 24,7. "
            "Default: by the frequency."
        ),
    ] = None
    rank: Annotated[
        str | None,
        Option(help="For pgds and blrhs: components, such as 30; or Tucker's, such as 4,5,2."),
    ] = None
    link: Annotated[
        str | None, Option(help="count (default) or real data; for pgds also binary.")
    ] = None
    max_lag: Annotated[
        int | None, Option(help="For btf and par: the longest lag. Default: 10.")
    ] = None
    order: Annotated[int | None, Option(help="For par, inar and pyinar: the number of lags.")] = (
        None
    )
    joint: Annotated[
        bool | None,
        Option("--joint/--no-joint", help="For btf: whether series depend on each other."),
    ] = None
    chains: Annotated[int | None, Option(help=f"{_SAMPLER} the number of chains.")] = None
    warmup: Annotated[int | None, Option(help=f"{_SAMPLER} sweeps before the first draw.")] = None
    draws: Annotated[int | None, Option(help=f"{_SAMPLER} the draws of each chain.")] = None
    thin: Annotated[int | None, Option(help=f"{_SAMPLER} sweeps for each draw.")] = None
    checkpoint: Annotated[
        Path | None, Option(help=f"{_SAMPLER} a file from which the same command can resume.")
    ] = None
    restarts: Annotated[int | None, Option(help="For blrhs: the number of random starts.")] = None
    epochs: Annotated[int | None, Option(help="For blrhs: the most epochs of a run.")] = None
    set: Annotated[
        list[str] | None,
        Option(
            help="NAME=VALUE: any other setting of the model or option of its fit, such as "
            "discount=0.95."
        ),
    ] = None

    def build(self, names: Iterable[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The models, and the options of their fits."""
        options = given(**vars(self) | {"set": None})
        if self.seasons is not None:
            has_none = self.seasons.lower() == "none"
            options["seasons"] = [] if has_none else numbers("--seasons", self.seasons)
        if self.rank is not None:
            parts = [int(n) if n.is_integer() else n for n in numbers("--rank", self.rank)]
            options["rank"] = parts[0] if len(parts) == 1 else tuple(parts)
        return build_models(names, options | assignments(self.set or ()))

    def arguments(self, name: str) -> dict[str, Any]:
        models, fit_options = self.build([name])
        return {"model": models[name], "fit_options": fit_options}


@dataclass(frozen=True)
class Run:
    seed: Annotated[int, Option(help="The same seed gives the same result.")] = 0
    device: Device = None
    backend: Backend = "auto"
    progress: ShowProgress = None

    def arguments(self) -> dict[str, Any]:
        return vars(self) | {"progress": wants_bar(self.progress)}


@dataclass(frozen=True)
class TableJob:
    """All that a command takes to fit models to a table."""

    table: TableOptions
    settings: Settings
    run: Run

    def arguments(self) -> dict[str, Any]:
        """All but the settings, which need the models' names."""
        return {**self.table, **self.run.arguments()}

    def files(self) -> list[Path | None]:
        """Those that it may name, which no output must replace."""
        return [self.settings.checkpoint, *map(Path, self.table.get("holidays", ()))]


def _options_of(taker: Any) -> Iterator[Parameter]:
    """Of a command or a group, with each group's options in its place."""
    if is_typeddict(taker):
        for name, declared in declarations(taker).items():
            kind: Any = list[str] if declared.option.repeats else str
            flag = Annotated[kind | None, Option(flag_of(name), help=declared.help)]  # for typer
            yield Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=flag)
        return
    for parameter in signature(taker).parameters.values():
        if _is_group(parameter):
            yield from _options_of(parameter.annotation)
        else:
            yield parameter.replace(kind=parameter.KEYWORD_ONLY)


def _is_group(parameter: Parameter) -> bool:
    return is_dataclass(parameter.annotation) or is_typeddict(parameter.annotation)


def _call(taker: Any, values: dict[str, Any]) -> Any:
    """A group of a table's options becomes a dict of those that were given."""
    if is_typeddict(taker):
        own = given(**{name: values[name] for name in declarations(taker)})
        lists = {name: value for name, value in own.items() if isinstance(value, list)}
        return own | {name: items_or_files(texts) for name, texts in lists.items()}
    arguments = {
        name: _call(parameter.annotation, values) if _is_group(parameter) else values[name]
        for name, parameter in signature(taker).parameters.items()
    }
    return taker(**arguments)


def add_command(app: Typer, command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each group's fields in place of the group."""

    @wraps(command)
    def run(**values: Any) -> None:
        _call(command, values)

    options = list(_options_of(command))
    vars(run)["__signature__"] = Signature(options)
    run.__annotations__ = {option.name: option.annotation for option in options}
    return app.command()(run)
