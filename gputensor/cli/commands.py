"""The commands. Heavy imports wait inside them, so that --help is quick."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.choices import given, items, numbers, refuse_options
from gputensor.cli.execution import check_files, check_fit_file, running, write_result
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.registry import MODELS
from gputensor.tables.options import ReadOptions

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_command = partial(opt.add_command, app)
_DEMO_HELP = "The folder for the table, the chart and the report."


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


@_command
def forecast(
    *,
    file: opt.OptionalFile = None,
    horizon: opt.Horizon,
    saved: opt.Saved = None,
    model: opt.ModelName = None,
    quantiles: Annotated[str, Option(help="Levels between 0 and 1.")] = "0.05,0.5,0.95",
    samples: opt.Samples = 1000,
    sums: opt.Sums,
    future: opt.Future = None,
    out: opt.Out = None,
    report: opt.Report = None,
    job: opt.TableJob,
) -> None:
    """Forecast every series of a table, or of a saved fit."""
    from gputensor.cli.saved import choose_source, forecast_from

    with running(shared=saved is None):
        choose_source(file, saved, model, job)
        check_files(out, file, saved, future, *job.files())
        levels = numbers("--quantiles", quantiles)
        request = given(horizon=horizon, quantiles=levels, samples=samples, future=future)
        request |= sums.arguments() | job.arguments() | {"report": report}
        if saved is None:
            result = gputensor.forecast(file, **job.settings.arguments(model or "auto"), **request)
        else:
            result = forecast_from(saved, **request)
        write_result(result, out)


@_command
def fit(
    *,
    file: opt.File,
    out: Annotated[Path, Option(help="The file for the fit, such as sales.safetensors.")],
    model: opt.ModelName = None,
    job: opt.TableJob,
) -> None:
    """Fit a table and save the fit, for `update` and `forecast --from`."""
    from gputensor.fits.table_fit import job_of
    from gputensor.models.execution.process_group import current_process_group
    from gputensor.models.storage.locks import holding

    with running(shared=True):
        check_fit_file(out, file, *job.files())
        fitted = gputensor.fit(file, **job.settings.arguments(model or "auto"), **job.arguments())
        with holding(out):  # an update under way would otherwise save over this fit
            if job_of(fitted).wanted.processes.size > 1 or current_process_group().rank == 0:
                fitted.save(out)
        logger.info("saved the fit up to %s in %s", fitted.last_time, out)


@_command
def update(
    *,
    saved: Annotated[Path, Argument(metavar="FIT", help="A fit that `fit` or `update` saved.")],
    file: Annotated[Path, Argument(help="The rows that follow the fit's, in any kind of file.")],
    out: Annotated[
        Path | None, Option(help="The file for the new fit. Default: FIT itself.")
    ] = None,
    closed: Annotated[list[str] | None, Option(help="Further dates with no sales.")] = None,
    holidays: Annotated[list[str] | None, Option(help="A file of further events.")] = None,
    reading: ReadOptions,
    device: opt.Device = None,
    backend: opt.Backend = "auto",
    progress: opt.ShowProgress = None,
) -> None:
    """Add later rows to a saved fit. If anything is wrong with them, the fit stays as it was.

    A second update of the same file waits for the first, and then goes on from its result.
    """
    from gputensor.cli.saved import open_fit
    from gputensor.models.contract import was_interrupted
    from gputensor.models.storage.locks import holding

    with running(shared=True), holding(target := out or saved) as require_unchanged:
        events = opt.items_or_files(holidays or ())
        fitted = open_fit(saved, device, backend)
        check_fit_file(target, file, *map(Path, events))
        days, bar = items(*closed or ()), opt.wants_bar(progress)
        fitted = fitted.update(file, closed=days, holidays=events, progress=bar, **reading)
        # A run cut short must not replace a whole one.
        if was_interrupted(fitted.fit):
            raise typer.Exit(130)
        require_unchanged()
        fitted.save(target)
        logger.info("saved the fit up to %s in %s", fitted.last_time, target)


@_command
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
    sums: opt.Sums,
    out: opt.Out = None,
    report: opt.Report = None,
    job: opt.TableJob,
) -> None:
    """Score models on the end of a table, from a rolling origin."""
    with running(shared=True):
        check_files(out, file, *job.files())
        models, fit_options = job.settings.build(items(*model or ["auto,empirical"]))
        options = given(windows=windows, step=step, by=by, samples=samples, report=report)
        options |= sums.arguments() | job.arguments() | {"horizon": horizon}
        table = gputensor.backtest(file, models, fit_options=fit_options, **options)
        write_result(table, out)


@_command
def explain(
    *,
    file: opt.OptionalFile = None,
    saved: opt.Saved = None,
    model: Annotated[str | None, Option(help="auto (default), dcmm, poisson or bernoulli.")] = None,
    series: Annotated[
        list[str] | None, Option(help="The series to explain, such as milk,tea. Default: all.")
    ] = None,
    horizon: Annotated[int, Option(help="Steps of the forecast to take apart too.")] = 0,
    future: opt.Future = None,
    out: opt.Out = None,
    parts: Annotated[
        Path | None, Option(help="A .csv or .parquet file for the fitted values and their parts.")
    ] = None,
    picture: Annotated[Path | None, Option(help="A .png, .svg or .pdf file.")] = None,
    job: opt.TableJob,
) -> None:
    """Say what each series' level, trend, seasons, holidays and regressors do."""
    from gputensor.cli.saved import choose_source, open_fit
    from gputensor.models.storage.files import replacing

    with running():
        choose_source(file, saved, model, job)
        inputs = file, saved, future, *job.files()
        check_files(out, *inputs)
        check_files(parts, *inputs, out)
        check_files(picture, *inputs, suffixes=(".png", ".svg", ".pdf"))
        options = given(series=series, horizon=horizon, future=future)
        if saved is None:
            options |= job.settings.arguments(model or "auto") | job.arguments()
            explanation = gputensor.explain(file, **options)
        else:
            fit = open_fit(saved, job.run.device, job.run.backend)
            explanation = gputensor.explain(fit, **options, **job.table)
        if picture:
            with replacing(picture) as draft:
                explanation.plot().savefig(draft, format=picture.suffix[1:].lower(), dpi=120)
        if parts:
            write_result(explanation.parts, parts)
        write_result(explanation.effects, out)


@_command
def unusual(
    *,
    file: opt.File,
    last: Annotated[int, Option(help="The number of steps to check, at the end.")] = 1,
    level: Annotated[float, Option(help="List tail probabilities below this.")] = 0.001,
    model: Annotated[str, Option(help="auto, multiscale, btf or a dynamic model.")] = "auto",
    out: opt.Out = None,
    job: opt.TableJob,
) -> None:
    """List the latest counts that their one-step forecasts found very unlikely."""
    with running():
        check_files(out, file, *job.files())
        options = job.settings.arguments(model) | job.arguments()
        write_result(gputensor.unusual(file, last=last, level=level, **options), out)


@_command
def impute(
    *,
    file: Annotated[Path, Argument(help="A table, or a .npy or .npz tensor with NaN for missing.")],
    model: Annotated[
        str | None,
        Option(
            help="Such as blrhs, pgds or dcmm. Default: for a table the best on hidden cells, "
            "or with settings pgds; for a tensor blrhs."
        ),
    ] = None,
    quantiles: Annotated[str, Option(help="For a table: levels for more columns.")] = "",
    out: Annotated[
        Path | None,
        Option(help="A .csv or .parquet file, by default standard output; or .npy or .npz."),
    ] = None,
    report: opt.Report = None,
    reading: ReadOptions,
    settings: opt.Settings,
    run: opt.Run,
) -> None:
    """Fill the gaps of a table or a tensor with posterior means."""
    from gputensor.cli.arrays import SUFFIXES, impute_array

    with running(shared=True):
        is_tensor = file.suffix.lower() in SUFFIXES
        chosen = settings.arguments(model or ("blrhs" if is_tensor else "pgds"))
        if not (is_tensor or model or given(**vars(settings))):
            chosen = {}
        levels = numbers("--quantiles", quantiles) or None
        for_tables = given(**{**reading, "array": None}, quantiles=levels, report=report)
        refuse_options(for_tables if is_tensor else given(array=reading.get("array")), str(file))
        check_files(out, file, settings.checkpoint, suffixes=SUFFIXES if is_tensor else None)
        if not is_tensor:
            write_result(gputensor.impute(file, **chosen, **for_tables, **run.arguments()), out)
        elif out is None:
            raise InputError("a tensor needs --out, a .npy or .npz file")
        else:
            impute_array(file, reading.get("array"), out, **chosen, run_options=run.arguments())


@_command
def demo(
    model: opt.ModelName = None,
    out: Annotated[Path, Option(help=_DEMO_HELP)] = Path("gputensor-demo"),
    device: opt.Device = None,
    progress: opt.ShowProgress = None,
) -> None:
    """Backtest and forecast real data that suit a model: by default, grocery sales."""
    from gputensor.demo import run_demo

    with running():
        name = (model or "auto").lower()
        chosen = opt.Settings().arguments(name)["model"]
        run_demo(name, chosen, out, device, opt.wants_bar(progress))


@_command
def doctor(
    compile: Annotated[
        bool, Option("--compile", help="Also compile every CPU kernel now, so that no run waits.")
    ] = False,
    speed: Annotated[
        bool, Option("--speed", help="Also compare whole fits with the CPU's, and time models.")
    ] = False,
) -> None:
    """Report the devices and backends, and check every CUDA kernel against the CPU."""
    from gputensor.doctor.examination import examine

    with running():
        if not examine(compile, speed):
            raise typer.Exit(1)
