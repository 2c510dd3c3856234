"""The command line. Heavy imports wait inside the commands, so that --help is quick."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.choices import MODELS, build_models, given, items, numbers
from gputensor.kernels.errors import InputError
from gputensor.terminal import showing_notes

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@contextmanager
def _running() -> Iterator[None]:
    """Show notes, and turn bad input into one message and the exit code 2."""
    try:
        with showing_notes() as notes:
            yield
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(2) from None
    if notes.interrupted:  # the result is written, but a script must not take it for a whole run
        raise typer.Exit(130)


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
    """Bayesian forecasting and imputation of count time series."""


@app.command()
def forecast(
    file: opt.File,
    horizon: opt.Horizon,
    model: Annotated[str, Option(help=f"One of {', '.join(MODELS)}.")] = "auto",
    quantiles: Annotated[str, Option(help="Levels between 0 and 1.")] = "0.05,0.5,0.95",
    seasons: opt.Seasons = None,
    rank: opt.Rank = None,
    link: opt.Link = None,
    max_lag: opt.MaxLag = None,
    order: opt.Order = None,
    joint: opt.Joint = None,
    chains: opt.Chains = None,
    warmup: opt.Warmup = None,
    draws: opt.Draws = None,
    thin: opt.Thin = None,
    restarts: opt.Restarts = None,
    epochs: opt.Epochs = None,
    checkpoint: opt.Checkpoint = None,
    regressors: opt.Regressors = None,
    group: opt.Group = None,
    holidays: opt.Holidays = None,
    unavailable: opt.Unavailable = None,
    closed: opt.Closed = None,
    future: Annotated[Path | None, Option(help="The regressors' values over the horizon.")] = None,
    freq: opt.Freq = None,
    id_column: opt.IdColumn = None,
    time_column: opt.TimeColumn = None,
    value_column: opt.ValueColumn = None,
    samples: opt.Samples = 1000,
    seed: opt.Seed = 0,
    device: opt.Device = None,
    backend: opt.Backend = "auto",
    out: opt.Out = None,
    progress: opt.ShowProgress = None,
) -> None:
    """Forecast every series of a table."""
    from gputensor.tables.files import check_output, read_table, write_table

    with _running():
        check_output(out, [file, future], checkpoint)
        result = gputensor.forecast(
            read_table(file),
            build_models(
                [model],
                seasons=seasons,
                rank=rank,
                link=link,
                max_lag=max_lag,
                order=order,
                joint=joint,
            )[model],
            horizon=horizon,
            quantiles=numbers("--quantiles", quantiles),
            samples=samples,
            regressors=items(*regressors or ()),
            group=items(*group or ()),
            holidays=holidays,
            unavailable=unavailable,
            closed=items(*closed or ()),
            future=future and read_table(future),
            fit_options=given(
                chains=chains,
                warmup=warmup,
                draws=draws,
                thin=thin,
                restarts=restarts,
                epochs=epochs,
                checkpoint=checkpoint,
            ),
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
    file: opt.File,
    horizon: opt.Horizon,
    model: Annotated[
        list[str] | None, Option(help=f"Any of {', '.join(MODELS)}. Default: auto,empirical.")
    ] = None,
    windows: Annotated[int, Option(help="Number of forecast origins.")] = 4,
    step: Annotated[int | None, Option(help="Steps between origins. Default: the horizon.")] = None,
    by: Annotated[str | None, Option(help="Split the scores by series, horizon or window.")] = None,
    seasons: opt.Seasons = None,
    rank: opt.Rank = None,
    link: opt.Link = None,
    max_lag: opt.MaxLag = None,
    order: opt.Order = None,
    joint: opt.Joint = None,
    chains: opt.Chains = None,
    warmup: opt.Warmup = None,
    draws: opt.Draws = None,
    thin: opt.Thin = None,
    restarts: opt.Restarts = None,
    epochs: opt.Epochs = None,
    regressors: opt.Regressors = None,
    group: opt.Group = None,
    holidays: opt.Holidays = None,
    unavailable: opt.Unavailable = None,
    closed: opt.Closed = None,
    freq: opt.Freq = None,
    id_column: opt.IdColumn = None,
    time_column: opt.TimeColumn = None,
    value_column: opt.ValueColumn = None,
    samples: opt.Samples = 1000,
    seed: opt.Seed = 0,
    device: opt.Device = None,
    backend: opt.Backend = "auto",
    out: opt.Out = None,
    progress: opt.ShowProgress = None,
) -> None:
    """Score models on the end of a table, from a rolling origin."""
    from gputensor.tables.files import check_output, read_table, write_table

    with _running():
        check_output(out, [file])
        result = gputensor.backtest(
            read_table(file),
            build_models(
                items(*model or ["auto,empirical"]),
                seasons=seasons,
                rank=rank,
                link=link,
                max_lag=max_lag,
                order=order,
                joint=joint,
            ),
            horizon=horizon,
            windows=windows,
            step=step,
            by=by,  # type: ignore[arg-type]
            fit_options=given(
                chains=chains,
                warmup=warmup,
                draws=draws,
                thin=thin,
                restarts=restarts,
                epochs=epochs,
            ),
            samples=samples,
            regressors=items(*regressors or ()),
            group=items(*group or ()),
            holidays=holidays,
            unavailable=unavailable,
            closed=items(*closed or ()),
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
def unusual(
    file: opt.File,
    last: Annotated[int, Option(help="The number of steps to check, at the end.")] = 1,
    level: Annotated[float, Option(help="List tail probabilities below this.")] = 0.001,
    model: Annotated[str, Option(help="auto, multiscale, btf or a dynamic model.")] = "auto",
    seasons: opt.Seasons = None,
    regressors: opt.Regressors = None,
    group: opt.Group = None,
    holidays: opt.Holidays = None,
    unavailable: opt.Unavailable = None,
    closed: opt.Closed = None,
    freq: opt.Freq = None,
    id_column: opt.IdColumn = None,
    time_column: opt.TimeColumn = None,
    value_column: opt.ValueColumn = None,
    seed: opt.Seed = 0,
    device: opt.Device = None,
    backend: opt.Backend = "auto",
    out: opt.Out = None,
    progress: opt.ShowProgress = None,
) -> None:
    """List the latest counts that their one-step forecasts found very unlikely."""
    from gputensor.tables.files import check_output, read_table, write_table

    with _running():
        check_output(out, [file])
        result = gputensor.unusual(
            read_table(file),
            build_models([model], seasons=seasons, rank=None)[model],
            last=last,
            level=level,
            regressors=items(*regressors or ()),
            group=items(*group or ()),
            holidays=holidays,
            unavailable=unavailable,
            closed=items(*closed or ()),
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
def impute(
    file: Annotated[Path, Argument(help="A table, or a .npy or .npz tensor with NaN for missing.")],
    model: Annotated[
        str | None, Option(help="pgds (default for tables), blrhs (for tensors) or least-squares.")
    ] = None,
    quantiles: Annotated[str, Option(help="For blrhs on a table: levels for more columns.")] = "",
    array: Annotated[str | None, Option(help="The tensor's name in a .npz file.")] = None,
    seasons: opt.Seasons = None,
    rank: opt.Rank = None,
    link: opt.Link = None,
    chains: opt.Chains = None,
    warmup: opt.Warmup = None,
    draws: opt.Draws = None,
    thin: opt.Thin = None,
    restarts: opt.Restarts = None,
    epochs: opt.Epochs = None,
    checkpoint: opt.Checkpoint = None,
    freq: opt.Freq = None,
    id_column: opt.IdColumn = None,
    time_column: opt.TimeColumn = None,
    value_column: opt.ValueColumn = None,
    seed: opt.Seed = 0,
    device: opt.Device = None,
    backend: opt.Backend = "auto",
    out: Annotated[
        Path | None,
        Option(help="A .csv or .parquet file, by default standard output; or .npy or .npz."),
    ] = None,
    progress: opt.ShowProgress = None,
) -> None:
    """Fill the gaps of a table or a tensor with posterior means."""
    from gputensor.cli.arrays import SUFFIXES, impute_array
    from gputensor.table_job import table_options
    from gputensor.tables.files import check_output, read_table, write_table

    with _running():
        is_tensor = file.suffix.lower() in SUFFIXES
        name = model or ("blrhs" if is_tensor else "pgds")
        chosen = build_models([name], seasons=seasons, rank=rank, link=link)[name]
        fit_options = given(
            chains=chains, warmup=warmup, draws=draws, thin=thin, restarts=restarts, epochs=epochs,
            checkpoint=checkpoint,
        )  # fmt: skip
        run = table_options(device, None, backend, seed).as_arguments()  # type: ignore[arg-type]
        run["progress"] = _wants_bar(progress)
        for_tables = given(
            quantiles=numbers("--quantiles", quantiles) or None, freq=freq, id_column=id_column,
            time_column=time_column, value_column=value_column,
        )  # fmt: skip
        for option in for_tables if is_tensor else given(array=array):
            raise InputError(f"--{option.removesuffix('_column')} does not apply to {file}")
        if not is_tensor:
            check_output(out, [file], checkpoint)
            table = read_table(file)
            result = gputensor.impute(table, chosen, fit_options=fit_options, **for_tables, **run)
            write_table(result, out)
        elif out is None:
            raise InputError("a tensor needs --out, a .npy or .npz file")
        else:
            check_output(out, [file], checkpoint, SUFFIXES)
            impute_array(file, array, out, chosen, fit_options, run)


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for the table and the chart.")] = Path(
        "gputensor-demo"
    ),
    device: opt.Device = None,
    progress: opt.ShowProgress = None,
) -> None:
    """Backtest and forecast real grocery sales."""
    from gputensor.demo import run_demo

    with _running():
        run_demo(out, device, _wants_bar(progress))


def main() -> None:
    app(prog_name="gputensor")
