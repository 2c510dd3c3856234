import gzip
import io
import subprocess
import sys
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import gputensor as gt
from gputensor.cli import app

DAYS = [date(2024, 1, 1) + timedelta(day) for day in range(33)]
Y = np.random.default_rng(0).poisson(3, (3, 30))
LONG = pl.DataFrame(
    {"unique_id": np.repeat(["007", "NA", "crème, 1"], 30), "ds": DAYS[:30] * 3, "y": Y.ravel()}
)
CSV = LONG.write_csv()


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(content, arguments):
        if content is not None:
            (tmp_path / "sales.csv").write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        return CliRunner().invoke(app, arguments.split(), catch_exceptions=False)

    return run


def table(result):
    assert result.exit_code == 0, result.stderr
    return pl.read_csv(result.stdout_bytes, try_parse_dates=True)


def parquet(frame):
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


FORMS = {
    "long": CSV,
    "wide": LONG.pivot("unique_id", index="ds").rename({"ds": "day"}).write_csv(),
    "parquet": parquet(LONG),
    "gzip": gzip.compress(CSV.encode()),
    "byte-order mark and CRLF": "\ufeff" + CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "empty rows and columns": "\n" + CSV.replace("\n", ",\n") + ",,,\n\n",
    "floats": LONG.cast({"y": pl.Float64}).write_csv(),
    "capitals and spaces": CSV.replace("unique_id,ds,y", "Unique_ID, DS ,Y").replace(
        "007,", " 007 , "
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forecast_writes_what_the_library_returns(invoke, form):
    result = invoke(FORMS[form], "forecast sales.csv --horizon 3 --quantiles 0.1,0.975 --seed 4")
    assert_frame_equal(table(result), gt.forecast(LONG, horizon=3, quantiles=[0.1, 0.975], seed=4))
    assert result.stdout.startswith("unique_id,ds,mean,q0.1,q0.975\n007,2024-01-31,")


@pytest.mark.parametrize(
    ("index", "next_time"),
    [
        (pd.DatetimeIndex(DAYS[:30]), "2024-01-31T00:00:00"),
        (pd.Index(DAYS[:30], name="day"), "2024-01-31"),
        (pd.RangeIndex(1990, 2020, name="year"), "2020"),
    ],
)
def test_parquet_with_a_pandas_index(invoke, index, next_time):
    content = pd.DataFrame(Y.T, index=index, columns=list("abc")).to_parquet()
    rows = invoke(content, "forecast sales.csv --horizon 1").stdout.splitlines()[1:]
    assert [row.split(",")[:2] for row in rows] == [[name, next_time] for name in "abc"]


def test_options_reach_the_model(invoke):
    priced = LONG.with_columns(price=pl.int_range(90) % 4)
    future = pl.DataFrame({"ds": DAYS[30:], "price": [0, 3, 1]})
    future.rename({"ds": "day"}).write_csv("future.csv")
    result = invoke(
        priced.rename({"unique_id": "item", "ds": "day", "y": "sold"}).write_csv(),
        "forecast sales.csv --horizon 3 --model poisson --seasons 5,7 --samples 50 --backend torch "
        "--id item --time day --value sold --regressors price --future future.csv "
        "--out result.parquet --progress",
    )
    expected = gt.forecast(
        priced,
        gt.PoissonDGLM(seasons=(5, 7)),
        horizon=3,
        samples=50,
        backend="torch",
        regressors=["price"],
        future=future,
    )
    assert (result.exit_code, result.stdout) == (0, "")
    assert "100%" in result.stderr
    assert_frame_equal(pl.read_parquet("result.parquet"), expected)


def test_backtest(invoke):
    result = invoke(CSV, "backtest sales.csv --horizon 3 --windows 2 --step 5 --by window")
    models = {"auto": gt.Auto(), "empirical": gt.Empirical()}
    assert_frame_equal(
        table(result), gt.backtest(LONG, models, horizon=3, windows=2, step=5, by="window")
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (None, "", "cannot read sales.csv: No such file"),
        ("", "", "is empty"),
        ("unique_id,ds,y\n", "", "no rows"),
        (CSV + "\nx,2024-01-01,lots\n", "", "row 93, column 'y': 'lots' is not a number"),
        (CSV + "x,2024-01-02,-1\n", "", "row 92, column 'y': the count -1 is negative"),
        (CSV + "x,2024-01-02,inf\n", "", "series 'x' at 2024-01-02: the value inf is infinite"),
        (CSV + "x,2024-01-02,1,234\n", "", "row 92: it has 4 cells, but the header has 3"),
        (CSV + "x,2024-01-02\n", "", "row 92: it has 2 cells, but the header has 3"),
        (CSV + '"x,2024-01-02,1\n', "", "row 92"),
        (CSV + "x,2024-01-02,1.000\n", "", "row 92, column 'y': '1.000' may mean 1 or 1000"),
        (CSV, "--absent none", "--absent must be one of 'zero', 'missing'"),
        ("ds,a,b\n1,2,3\n2,NA,few\n", "", "row 3, column 'b': 'few' is not a number"),
        ("ds,a,b\n1,2.000,3\n2,1.000,4.000\n", "", "row 2, column 'a': '2.000' may mean"),
        ("ds,a,a\n1,2,3\n", "", "two columns called 'a'"),
        (",ds,a\n0,1,3\n1,2,3\n", "", "column 1 has values but no name"),
        (parquet(LONG)[:-20], "", "cannot read sales.csv"),
        (gzip.compress(CSV.encode())[:-20], "", "cannot read sales.csv"),
        (CSV, "--model arima", "no model 'arima'"),
        (CSV, "--quantiles 5%", "--quantiles takes numbers"),
        (CSV, "--quantiles 95", "quantiles must lie in (0, 1)"),
        (CSV, "--device cuda:99", "not available"),
        (CSV, "--out result.xlsx", "must end in .csv or .parquet"),
        (CSV, "--out nowhere/result.csv", "does not exist"),
        (CSV, "--out ./sales.csv", "it is an input file"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "bytes",
)
def test_bad_input_exits_2_with_one_message(invoke, content, options, message):
    result = invoke(content, f"forecast sales.csv --horizon 3 {options}")
    (line,) = [line for line in result.stderr.splitlines() if not line.startswith("note: ")]
    assert (result.exit_code, result.stdout) == (2, "")
    assert line.startswith("error: ")
    assert message in line


def test_help_and_import_load_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gputensor", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "backtest" in run.stdout
    assert "typer" in imported
    assert not imported & {"torch", "numba", "matplotlib", "polars"}


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ("btf --max-lag 2 --no-joint", gt.BTF(max_lag=2, joint=False)),
        ("inar --order 2", gt.INAR(order=2)),
        ("pyinar", gt.PYINAR()),
        ("par --order 2", gt.PAR(order=2)),
    ],
)
def test_autoregressions_forecast_as_in_the_library(invoke, options, model):
    result = invoke(CSV, f"forecast sales.csv --horizon 2 --warmup 5 --draws 5 --model {options}")
    expected = gt.forecast(LONG, model, horizon=2, fit_options={"warmup": 5, "draws": 5}, seed=0)
    assert_frame_equal(table(result), expected)
