"""The command line. Heavy imports wait inside the commands, so that --help is quick."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import gputensor
from gputensor.kernels.errors import InputError
from gputensor.terminal import showing_notes

_MODELS = {
    "dcmm": "DCMM",
    "poisson": "PoissonDGLM",
    "bernoulli": "BernoulliDGLM",
    "normal": "NormalDLM",
    "empirical": "Empirical",
}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[
    Path, Argument(help="CSV or Parquet: long (unique_id, ds, y), or wide with the times first.")
]
Horizon = Annotated[int, Option(help="Steps to forecast.")]
Seasons = Annotated[
    str | None, Option(help="Periods, such as 7,365.25, or none. Default: by the frequency.")
]
Regressors = Annotated[
    list[str] | None,
    Option(help="Names of regressor columns, such as price,promo.", show_default=False),
]
Freq = Annotated[str | None, Option(help="Such as 1d, 1w, 1mo or 15min. Default: inferred.")]
IdColumn = Annotated[str | None, Option("--id", help="The column of series names.")]
TimeColumn = Annotated[str | None, Option("--time", help="The column of times.")]
ValueColumn = Annotated[str | None, Option("--value", help="The column of counts.")]
Samples = Annotated[int, Option(help="Paths to simulate for each series.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Device = Annotated[str | None, Option(help="cpu or cuda. Default: cuda if there is one.")]
Backend = Annotated[str, Option(help="auto, fused or torch.")]
Out = Annotated[Path | None, Option(help="A .csv or .parquet file. Default: standard output.")]
ShowProgress = Annotated[
    bool | None,
    Option("--progress/--no-progress", help="Default: on in a terminal.", show_default=False),
]


@contextmanager
def _running() -> Iterator[None]:
    """Show notes, and turn bad input into one message and the exit code 2."""
    try:
        with showing_notes():
            yield
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(2) from None


def _items(*texts: str) -> list[str]:
    return [item.strip() for item in ",".join(texts).split(",") if item.strip()]


def _numbers(option: str, text: str) -> list[float]:
    try:
        return [float(item) for item in _items(text)]
    except ValueError:
        raise InputError(f"{option} takes numbers separated by commas, not {text!r}") from None


def _model(name: str, seasons: str | None) -> Any:
    if name.lower() not in _MODELS:
        raise InputError(f"there is no model {name!r}; choose from {', '.join(_MODELS)}")
    model = getattr(gputensor, _MODELS[name.lower()])()
    if seasons is None or not hasattr(model, "seasons"):
        return model
    return replace(
        model, seasons=[] if seasons.lower() == "none" else _numbers("--seasons", seasons)
    )


def _wants_bar(progress: bool | None) -> bool:
    return sys.stderr.isatty() if progress is None else progress


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gputensor {gputensor.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian forecasting of count time series."""


@app.command()
def forecast(
    file: File,
    horizon: Horizon,
    model: Annotated[str, Option(help=f"One of {', '.join(_MODELS)}.")] = "dcmm",
    quantiles: Annotated[str, Option(help="Levels between 0 and 1.")] = "0.05,0.5,0.95",
    seasons: Seasons = None,
    regressors: Regressors = None,
    future: Annotated[Path | None, Option(help="The regressors' values over the horizon.")] = None,
    freq: Freq = None,
    id_column: IdColumn = None,
    time_column: TimeColumn = None,
    value_column: ValueColumn = None,
    samples: Samples = 1000,
    seed: Seed = 0,
    device: Device = None,
    backend: Backend = "auto",
    out: Out = None,
    progress: ShowProgress = None,
) -> None:
    """Forecast every series of a table."""
    from gputensor.tables.files import check_output, read_table, write_table

    with _running():
        check_output(out, [file, future])
        result = gputensor.forecast(
            read_table(file),
            _model(model, seasons),
            horizon=horizon,
            quantiles=_numbers("--quantiles", quantiles),
            samples=samples,
            regressors=_items(*regressors or ()),
            future=future and read_table(future),
            freq=freq,
            id_column=id_column,
            time_column=time_column,
            value_column=value_column,
            device=device,
            seed=seed,
            backend=backend,  # type: ignore[arg-type]
            progress=_wants_bar(progress),
        )
        write_table(result, out)


@app.command()
def backtest(
    file: File,
    horizon: Horizon,
    model: Annotated[
        list[str] | None, Option(help=f"Any of {', '.join(_MODELS)}. Default: dcmm,empirical.")
    ] = None,
    windows: Annotated[int, Option(help="Number of forecast origins.")] = 4,
    step: Annotated[int | None, Option(help="Steps between origins. Default: the horizon.")] = None,
    by: Annotated[str | None, Option(help="Split the scores by series, horizon or window.")] = None,
    seasons: Seasons = None,
    regressors: Regressors = None,
    freq: Freq = None,
    id_column: IdColumn = None,
    time_column: TimeColumn = None,
    value_column: ValueColumn = None,
    samples: Samples = 1000,
    seed: Seed = 0,
    device: Device = None,
    backend: Backend = "auto",
    out: Out = None,
    progress: ShowProgress = None,
) -> None:
    """Score models on the end of a table, from a rolling origin."""
    from gputensor.tables.files import check_output, read_table, write_table

    with _running():
        check_output(out, [file])
        result = gputensor.backtest(
            read_table(file),
            {name: _model(name, seasons) for name in _items(*model or ["dcmm,empirical"])},
            horizon=horizon,
            windows=windows,
            step=step,
            by=by,  # type: ignore[arg-type]
            samples=samples,
            regressors=_items(*regressors or ()),
            freq=freq,
            id_column=id_column,
            time_column=time_column,
            value_column=value_column,
            device=device,
            seed=seed,
            backend=backend,  # type: ignore[arg-type]
            progress=_wants_bar(progress),
        )
        write_table(result, out)


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for the table and the chart.")] = Path(
        "gputensor-demo"
    ),
    device: Device = None,
    progress: ShowProgress = None,
) -> None:
    """Backtest and forecast real grocery sales."""
    from gputensor.demo import run_demo

    with _running():
        run_demo(out, device, _wants_bar(progress))


def main() -> None:
    app(prog_name="gputensor")
