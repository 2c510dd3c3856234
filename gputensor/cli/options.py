"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

File = Annotated[
    Path, Argument(help="CSV or Parquet: long (unique_id, ds, y), or wide with the times first.")
]
Horizon = Annotated[int, Option(help="Steps to forecast.")]
Seasons = Annotated[
    str | None,
    Option(
        help="Periods, such as 7,365.25, or none; for blrhs nested, such as 24,7. "
        "Default: by the frequency."
    ),
]
Regressors = Annotated[
    list[str] | None,
    Option(help="Names of regressor columns, such as price,promo.", show_default=False),
]
Group = Annotated[
    list[str] | None,
    Option(help="For auto and multiscale: columns that group the series.", show_default=False),
]
Holidays = Annotated[str | None, Option(help="A country such as US or DE-BY: adds regressors.")]
Unavailable = Annotated[
    str | None, Option(help="A column that is 1 on stock-outs: those are missing.")
]
Closed = Annotated[
    list[str] | None,
    Option(help="Dates such as 2017-12-25,2018-01-01: those are missing.", show_default=False),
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

_SAMPLER = "For a sampler such as pgds:"
Rank = Annotated[
    str | None,
    Option(help="For pgds and blrhs: components, such as 30; or Tucker's, such as 4,5,2."),
]
Link = Annotated[str | None, Option(help="count (default) or real data; for pgds also binary.")]
MaxLag = Annotated[int | None, Option(help="For btf and par: the longest lag. Default: 10.")]
Joint = Annotated[
    bool | None,
    Option(
        "--joint/--no-joint",
        help="For btf: whether series depend on each other.",
        show_default=False,
    ),
]
Order = Annotated[int | None, Option(help="For par, inar and pyinar: the number of lags.")]
Restarts = Annotated[int | None, Option(help="For blrhs: the number of random starts.")]
Epochs = Annotated[int | None, Option(help="For blrhs: the most epochs of a run.")]
Chains = Annotated[int | None, Option(help=f"{_SAMPLER} the number of chains.")]
Warmup = Annotated[int | None, Option(help=f"{_SAMPLER} sweeps before the first draw.")]
Draws = Annotated[int | None, Option(help=f"{_SAMPLER} the draws of each chain.")]
Thin = Annotated[int | None, Option(help=f"{_SAMPLER} sweeps for each draw.")]
Checkpoint = Annotated[
    Path | None, Option(help=f"{_SAMPLER} a file from which the same command can resume.")
]
