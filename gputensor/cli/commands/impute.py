"""The command `gputensor impute`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gputensor
from gputensor.cli import options as opt
from gputensor.cli.choices import given, numbers
from gputensor.cli.running import check_files, refuse_options, running, write_result
from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.options import ReadOptions


@opt.with_groups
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
