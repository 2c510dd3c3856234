"""The command `gputensor demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from gputensor.cli import options as opt
from gputensor.cli.running import running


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
