"""The command `gputensor doctor`."""

from typing import Annotated

import typer
from typer import Option

from gputensor.cli.running import running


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
