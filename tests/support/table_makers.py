"""Small tables, and the command line's result as one."""

import numpy as np
import polars as pl
from typer.testing import CliRunner

from gputensor.cli import app


def long_table(y, start="2023-01-01", ids=None, times=None, **columns):
    """From [series, time] counts, daily unless `times` are given. The columns broadcast."""
    series, steps = y.shape
    times = pl.Series(np.datetime64(start) + np.arange(steps) if times is None else times)
    others = {name: np.broadcast_to(one, y.shape).ravel() for name, one in columns.items()}
    keys = {
        "unique_id": np.repeat(ids or [f"item{row}" for row in range(series)], steps),
        "ds": times.gather(np.tile(np.arange(steps), series)),
    }
    return pl.DataFrame(keys | {"y": y.ravel()} | others)


def invoke(command, code=0):
    """What it writes, as a table; or its messages, if it is to fail."""
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    if code or not result.stdout:
        return result.stderr
    return pl.read_csv(result.stdout_bytes, try_parse_dates=True)
