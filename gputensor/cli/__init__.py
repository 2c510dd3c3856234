"""The command line. Heavy imports wait inside the commands, so that --help is quick."""

import atexit
import gc
import sys
from typing import Annotated

import typer
from typer import Option

import gputensor
from gputensor.cli import commands
from gputensor.terminal import missing_package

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


for _command in (
    commands.forecast,
    commands.fit,
    commands.update,
    commands.backtest,
    commands.explain,
    commands.unusual,
    commands.impute,
    commands.demo,
    commands.doctor,
):
    app.command()(_command)


def main() -> None:
    # Importing torch makes many objects that stay. Searching them for cycles again and again, and
    # once more at the exit, only slows a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="gputensor")
    except ModuleNotFoundError as error:  # a checkout may be run without being installed
        if (package := missing_package(error)) is None:
            raise
        sys.exit(f"error: this command needs the package {package}; run pip install {package}")
