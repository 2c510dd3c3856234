"""`gputensor fit`, `update` and `forecast --from`."""

import json
import re
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import safetensors
from polars.testing import assert_frame_equal
from safetensors.torch import load_file
from torch.testing import assert_close
from typer.testing import CliRunner

import gputensor as gt
from gputensor.cli import app
from gputensor.cli.options import Settings

DAYS = [date(2024, 6, 5) + timedelta(day) for day in range(33)]
RANDOM = np.random.default_rng(0)
ALL = pl.DataFrame(
    {
        "unique_id": ["m", "=1+1", "007", "k"] * 33,
        "ds": np.repeat(DAYS, 4).tolist(),
        "y": RANDOM.poisson([6, 1, 15, 3] * 33),
        "price": RANDOM.choice([1.0, 2.0], 132),
        "aisle": ["x", "x", "a", "x"] * 33,
        "out": RANDOM.random(132) < 0.05,
    }
)
# Two series are new on the last days, one of them in a new group. One day and one row are absent.
SALES = ALL.filter(
    pl.col("ds") < DAYS[30],
    pl.col("unique_id").is_in(["m", "=1+1"]) | (pl.col("ds") >= DAYS[28]),
    pl.col("ds") != DAYS[26],
    (pl.col("unique_id") != "m") | (pl.col("ds") != DAYS[27]),
)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(arguments, table=None, code=0):
        content = None if table is None else table.write_csv(date_format="%d/%m/%Y")
        result = CliRunner().invoke(app, arguments.split(), input=content, catch_exceptions=False)
        assert result.exit_code == code, result.stderr
        return result.stderr if code else result.stdout

    return run


@pytest.mark.parametrize(
    "options",
    [
        "--group aisle --regressors price --holidays US --unavailable out --closed 2024-07-03",
        "--model multiscale --set samples=3 --set keep_loadings=true",
        "--model dcmm --regressors price --set components=Slope(damping=0.9)",
        "--model empirical",
        "--model pgds --rank 2 --warmup 3 --draws 3",
        "--model blrhs --rank 2 --epochs 10",
    ],
)
@pytest.mark.slow("pgds")
def test_daily_updates_equal_one_run(command, options):
    ALL.drop("y", "out", "aisle").write_csv("future.csv")
    ahead = "--horizon 3 --samples 60" + (" --future future.csv" if "price" in options else "")
    command(f"fit - --out fit.safetensors {options}", SALES.filter(pl.col("ds") < DAYS[25]))
    for day in SALES.filter(pl.col("ds") >= DAYS[25]).partition_by("ds"):
        command("update fit.safetensors -", day)
    expected = command(f"forecast - {ahead} {options}", SALES)
    assert command(f"forecast --from fit.safetensors {ahead}") == expected
    assert expected.splitlines()[4].startswith("'=1+1,2024-07-05,")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda day: day.with_columns(ds=DAYS[19]),
            "row 2: the fit has seen 2024-06-24 already, and goes on from 2024-06-25",
        ),
        (
            lambda day: pl.concat([day, day]),
            "rows 2 and 4 have the same series and time; set --duplicates sum or last",
        ),
        (
            lambda day: day.with_columns(y=-1),
            "row 2, column 'y': the count -1 is negative; set --negative zero or missing",
        ),
        (lambda day: day.with_columns(y=0.5), "at 2024-06-25: the count 0.5 is not a whole"),
        (lambda day: day.with_columns(ds=date(2042, 6, 25)), "comes 6,575 steps of 1d after"),
        (lambda day: day.with_columns(aisle=pl.lit("z")), "is in 'z' here, but 'x' in the fit"),
        (lambda day: day.drop("aisle"), "has no column 'aisle'"),
    ],
)
def test_a_bad_day_is_refused_and_the_fit_is_unharmed(command, change, message):
    command(
        "fit - --out fit --group aisle --model multiscale", SALES.filter(pl.col("ds") < DAYS[20])
    )
    before = Path("fit").read_bytes()
    assert message in command(
        "update fit -", change(SALES.filter(pl.col("ds") == DAYS[20])), code=2
    )
    assert Path("fit").read_bytes() == before
    assert [path.name for path in Path().iterdir()] == ["fit"]


def test_from_takes_only_a_tables_fit_and_no_settings(command):
    gt.DCMM().fit([1, 2]).save("tensor")
    assert "has no names or calendar" in command("forecast --from tensor --horizon 1", code=2)
    assert "--rank does not apply to --from" in command(
        "forecast --from x --horizon 1 --rank 2", code=2
    )
    assert "either a FILE" in command("forecast --horizon 1", code=2)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-10-26 12:00", periods=20, freq="h", tz="Europe/Berlin"),
        pd.date_range("2023-01-31", periods=20, freq="ME"),
        pd.date_range("2024-01-03", periods=20, freq="B"),
        pd.Index(range(5, 105, 5)),
    ],
)
@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_a_saved_calendar_goes_on_from_single_rows(times, absent, tmp_path):
    frame = pd.DataFrame({20: RANDOM.poisson(4, 20), 3: 1}, index=times.rename("ds")).drop(
        times[16]
    )
    model = gt.PoissonDGLM()
    fit = gt.fit(frame[:14], model, absent=absent)
    for row in range(14, 19):
        fit.save(tmp_path / "fit")
        fit = gt.load(tmp_path / "fit").update(frame[row : row + 1])
    assert (fit.ids, fit.last_time) == ([3, 20], times[-1])
    pd.testing.assert_frame_equal(
        fit.forecast(2), gt.forecast(frame, model, horizon=2, absent=absent)
    )


def test_a_bare_column_goes_on_where_it_ended():
    counts = pl.DataFrame({"n": RANDOM.poisson(4, 20)})
    assert_frame_equal(
        gt.fit(counts[:15]).update(counts[15:]).forecast(2), gt.forecast(counts, horizon=2)
    )


def test_a_table_fit_of_format_1_opens_whole():
    path = Path(__file__).parents[2] / "fixtures" / "format_1" / "table.safetensors"
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["gputensor"])
    assert (header["format_version"], header["table"]["series"]) == (1, ["007", "b"])
    day = pl.DataFrame({"unique_id": "b", "ds": "2024-01-22", "y": 9, "price": 0, "aisle": "x"})
    future = pl.DataFrame({"ds": ["2024-01-23", "2024-01-24"], "price": 1})
    ahead = gt.load(path).update(day).forecast(2, future=future)
    assert ahead["unique_id"].to_list() == ["b", "b", "007", "007"]
    assert ahead["ds"].to_list() == [date(2024, 1, 23), date(2024, 1, 24)] * 2
    # The first day is closed. The counts had the means 9 and 20 times the weekday's 0.7.
    np.testing.assert_allclose(ahead["mean"], [0, 6.3, 0, 14], rtol=0.35)


@pytest.mark.parametrize("name", ["planned", "amounts"])
def test_a_table_fit_of_format_2_keeps_its_data_and_is_fitted_again(name, caplog):
    folder = Path(__file__).parents[2] / "fixtures" / "format_2"
    fit, saved = gt.load(folder / f"{name}.safetensors"), load_file(folder / f"{name}.safetensors")
    assert "fitted again from its counts" in caplog.text
    data = {key: one for key, one in saved.items() if not re.search(r"findings\.|common\.", key)}
    state = fit.state_dict()
    assert_close({key: state[key] for key in data}, data, equal_nan=True, atol=0, rtol=0)
    paths = fit.paths(9, samples=2000, totals="store", ended="drop")
    assert paths.ids == ["item0", "item1", "item2", "store=x", "store=y"]
    assert_close(paths.mean, load_file(folder / "means.safetensors")[name], rtol=0.15, atol=0.1)


@pytest.mark.parametrize("name", ["planned", "amounts"])
def test_a_table_fit_of_format_3_opens_whole(name):
    """Beside the files are the means of 20,000 paths from when each was new."""
    folder = Path(__file__).parents[2] / "fixtures" / "format_3"
    fit, saved = gt.load(folder / f"{name}.safetensors"), load_file(folder / f"{name}.safetensors")
    state = {key: one for key, one in fit.state_dict().items() if key != "gputensor"}
    assert_close(state, saved, equal_nan=True, atol=0, rtol=0)
    paths = fit.paths(9, samples=2000, totals="store", ended="drop")
    assert paths.ids == ["item0", "item1", "item2", "store=x", "store=y"]
    errors = paths.mean - load_file(folder / "means.safetensors")[name]
    assert (errors.abs() <= 5 * paths.samples.std(0) / 1800**0.5).all()


def test_a_save_that_is_killed_midway_leaves_the_old_file_whole(tmp_path):
    """The limit on a file's size kills the process inside its write."""
    program = """
import resource, signal, sys, torch, gputensor as gt
fit = gt.Empirical().fit(torch.ones(500, 100))
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
fit.save(sys.argv[1])
"""
    gt.Empirical().fit([4, 4]).save(tmp_path / "fit")
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "fit"]).returncode == -25
    assert gt.load(tmp_path / "fit").forecast(1).mean.tolist() == [[4]]


@pytest.mark.parametrize(
    ("name", "texts", "model", "fit_options"),
    [
        (
            "dcmm",
            [
                "discount=0.9,0.95",
                "outlier-limit=inf",
                "occurrence=BernoulliDGLM(seasons=[Season(7, harmonics=2)])",
            ],
            gt.DCMM(
                discount=(0.9, 0.95),
                outlier_limit=np.inf,
                occurrence=gt.BernoulliDGLM(seasons=[gt.Season(7, harmonics=2)]),
            ),
            {},
        ),
        (
            "auto",
            ["candidates=Candidate(season=none),Candidate(model=dcmm)", "factors=season,noise"],
            gt.Auto(
                candidates=[gt.Candidate(season="none"), gt.Candidate(model="dcmm")],
                factors=["season", "noise"],
            ),
            {},
        ),
        (
            "btf",
            ["kernel=poisson", "ordered=false", "selection_sweeps=5,6"],
            gt.BTF(kernel="poisson", ordered=False),
            {"selection_sweeps": (5, 6)},
        ),
        (
            "blrhs",
            ["rank=Structure(latent={z: 2}, tables=[z, 'mode0 | z'])"],
            gt.BLRHS(rank=gt.Structure(latent={"z": 2}, tables=["z", "mode0 | z"])),
            {},
        ),
    ],
)
def test_set_reaches_every_setting(name, texts, model, fit_options):
    assert Settings(set=texts).arguments(name) == {"model": model, "fit_options": fit_options}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("discount=print(1)", "--set takes NAME=VALUE"),
        ("discount", "--set takes"),
        ("discont=1", "whose settings are seasons"),
        ("discount=2", "must lie in"),
    ],
)
def test_a_bad_setting(text, message):
    with pytest.raises(gt.InputError, match=message):
        Settings(set=[text]).arguments("dcmm")
