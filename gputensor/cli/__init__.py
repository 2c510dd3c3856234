"""The command line. Heavy imports wait inside the commands, so that --help is quick."""

import logging
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.choices import MODELS, given, items, numbers
from gputensor.cli.running import check_files, running, write_result
from gputensor.kernels.runtime.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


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
@opt.with_groups
def forecast(
    *,
    file: opt.OptionalFile = None,
    horizon: opt.Horizon,
    saved: Annotated[
        Path | None, Option("--from", help="A fit that `fit` saved, in place of FILE.")
    ] = None,
    model: opt.ModelName = None,
    quantiles: Annotated[str, Option(help="Levels between 0 and 1.")] = "0.05,0.5,0.95",
    samples: opt.Samples = 1000,
    future: Annotated[Path | None, Option(help="The regressors' values over the horizon.")] = None,
    out: opt.Out = None,
    report: opt.Report = None,
    reading: opt.Reading,
    context: opt.Context,
    settings: opt.Settings,
    run: opt.Run,
) -> None:
    """Forecast every series of a table, or of a saved fit."""
    with running(shared=saved is None):
        if (file is None) == (saved is None):
            raise InputError("give either a FILE, or a saved fit with --from")
        check_files(out, file, saved, future, settings.checkpoint)
        request = given(
            horizon=horizon,
            quantiles=numbers("--quantiles", quantiles),
            samples=samples,
            future=future,
        )
        request |= context.arguments() | run.arguments() | {"report": report}
        if saved is None:
            result = gputensor.forecast(
                file, **settings.arguments(model or "auto"), **request, **reading.arguments()
            )
        else:
            from gputensor.cli.saved import forecast_from

            fixed = vars(reading) | vars(settings) | vars(context) | {"closed": None}
            for name in given(model=model, **fixed):
                flag = name.removesuffix("_column").replace("_", "-")
                raise InputError(f"--{flag} does not apply to --from, because the fit has its own")
            result = forecast_from(saved, **request)
        write_result(result, out)


@app.command()
@opt.with_groups
def fit(
    *,
    file: opt.File,
    out: Annotated[Path, Option(help="The file for the fit, such as sales.safetensors.")],
    model: opt.ModelName = None,
    reading: opt.Reading,
    context: opt.Context,
    settings: opt.Settings,
    run: opt.Run,
) -> None:
    """Fit a table and save the fit, for `update` and `forecast --from`."""
    from gputensor.fitting.table_fit import job_of
    from gputensor.models.running.team import current_team

    with running(shared=True):
        check_files(out, file, settings.checkpoint, suffixes=())
        options = reading.arguments() | context.arguments() | run.arguments()
        fitted = gputensor.fit(file, **settings.arguments(model or "auto"), **options)
        if job_of(fitted).wanted.team.size > 1 or current_team().rank == 0:
            fitted.save(out)
        logging.getLogger("gputensor").info("saved the fit up to %s in %s", fitted.last_time, out)


@app.command()
@opt.with_groups
def update(
    *,
    saved: Annotated[Path, Argument(metavar="FIT", help="A fit that `fit` or `update` saved.")],
    file: Annotated[Path, Argument(help="The rows that follow the fit's, in any kind of file.")],
    out: Annotated[
        Path | None, Option(help="The file for the new fit. Default: FIT itself.")
    ] = None,
    closed: opt.Closed = None,
    reading: opt.Reading,
    device: opt.Device = None,
    backend: opt.Backend = "auto",
    progress: opt.ShowProgress = None,
) -> None:
    """Add later rows to a saved fit. If anything is wrong with them, the fit stays as it was."""
    from gputensor.cli.saved import open_fit

    with running():
        check_files(out or saved, file, suffixes=())
        fitted = open_fit(saved, device, backend).update(
            file,
            closed=items(*closed or ()),
            progress=opt.wants_bar(progress),
            **reading.arguments(),
        )
        if getattr(
            fitted.fit, "interrupted", False
        ):  # a run cut short must not replace a whole one
            raise typer.Exit(130)
        fitted.save(out or saved)
        logging.getLogger("gputensor").info(
            "saved the fit up to %s in %s", fitted.last_time, out or saved
        )


@app.command()
@opt.with_groups
def backtest(
    *,
    file: opt.File,
    horizon: opt.Horizon,
    model: Annotated[
        list[str] | None, Option(help=f"Any of {', '.join(MODELS)}. Default: auto,empirical.")
    ] = None,
    windows: Annotated[int, Option(help="Number of forecast origins.")] = 4,
    step: Annotated[int | None, Option(help="Steps between origins. Default: the horizon.")] = None,
    by: Annotated[str | None, Option(help="Split the scores by series, horizon or window.")] = None,
    samples: opt.Samples = 1000,
    out: opt.Out = None,
    report: opt.Report = None,
    reading: opt.Reading,
    context: opt.Context,
    settings: opt.Settings,
    run: opt.Run,
) -> None:
    """Score models on the end of a table, from a rolling origin."""
    with running():
        check_files(out, file, settings.checkpoint)
        models, fit_options = settings.build(items(*model or ["auto,empirical"]))
        options = given(windows=windows, step=step, by=by, samples=samples, report=report)
        options |= reading.arguments() | context.arguments() | run.arguments()
        write_result(
            gputensor.backtest(file, models, horizon=horizon, fit_options=fit_options, **options),
            out,
        )


@app.command()
@opt.with_groups
def unusual(
    *,
    file: opt.File,
    last: Annotated[int, Option(help="The number of steps to check, at the end.")] = 1,
    level: Annotated[float, Option(help="List tail probabilities below this.")] = 0.001,
    model: Annotated[str, Option(help="auto, multiscale, btf or a dynamic model.")] = "auto",
    out: opt.Out = None,
    reading: opt.Reading,
    context: opt.Context,
    settings: opt.Settings,
    run: opt.Run,
) -> None:
    """List the latest counts that their one-step forecasts found very unlikely."""
    with running():
        check_files(out, file, settings.checkpoint)
        options = (
            settings.arguments(model) | reading.arguments() | context.arguments() | run.arguments()
        )
        write_result(gputensor.unusual(file, last=last, level=level, **options), out)


@app.command()
@opt.with_groups
def impute(
    *,
    file: Annotated[Path, Argument(help="A table, or a .npy or .npz tensor with NaN for missing.")],
    model: Annotated[
        str | None, Option(help="pgds (default for tables), blrhs (for tensors) or least-squares.")
    ] = None,
    quantiles: Annotated[str, Option(help="For blrhs on a table: levels for more columns.")] = "",
    out: Annotated[
        Path | None,
        Option(help="A .csv or .parquet file, by default standard output; or .npy or .npz."),
    ] = None,
    report: opt.Report = None,
    reading: opt.Reading,
    settings: opt.Settings,
    run: opt.Run,
) -> None:
    """Fill the gaps of a table or a tensor with posterior means."""
    from gputensor.cli.arrays import SUFFIXES, impute_array
    from gputensor.fitting.table_job import table_options

    with running(shared=True):
        is_tensor = file.suffix.lower() in SUFFIXES
        chosen = settings.arguments(model or ("blrhs" if is_tensor else "pgds"))
        levels = numbers("--quantiles", quantiles) or None
        for_tables = given(**vars(reading) | {"array": None}, quantiles=levels, report=report)
        for option in for_tables if is_tensor else given(array=reading.array):
            raise InputError(
                f"--{option.removesuffix('_column').replace('_', '-')} does not apply to {file}"
            )
        check_files(out, file, settings.checkpoint, suffixes=SUFFIXES if is_tensor else None)
        if not is_tensor:
            write_result(gputensor.impute(file, **chosen, **for_tables, **run.arguments()), out)
        elif out is None:
            raise InputError("a tensor needs --out, a .npy or .npz file")
        else:
            options = run.arguments()
            options["device"] = table_options(run.device, None, options["backend"], run.seed).device
            impute_array(file, reading.array, out, **chosen, run_options=options)


@app.command()
def demo(
    model: opt.ModelName = None,
    out: Annotated[Path, Option(help="The folder for the table, the chart and the report.")] = Path(
        "gputensor-demo"
    ),
    device: opt.Device = None,
    progress: opt.ShowProgress = None,
) -> None:
    """Backtest and forecast real data that suit a model: by default, grocery sales."""
    from gputensor.demo import run_demo

    with running():
        name = (model or "auto").lower()
        run_demo(
            name, opt.Settings().arguments(name)["model"], out, device, opt.wants_bar(progress)
        )


@app.command()
def doctor(
    compile: Annotated[
        bool, Option("--compile", help="Also compile every CPU kernel now, so that no run waits.")
    ] = False,
) -> None:
    """Report the devices and backends, and check every CUDA kernel against the CPU."""
    from gputensor.doctor import examine

    with running():
        if not examine(compile):
            raise typer.Exit(1)


def main() -> None:
    app(prog_name="gputensor")
