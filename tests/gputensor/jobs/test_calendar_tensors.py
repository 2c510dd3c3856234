from collections import Counter
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from typer.testing import CliRunner

import gputensor as gt
from gputensor.cli import app

MODES = ("hour", "weekday", "week", "year")
ZONE = "America/New_York"
# Both changes of the clock, and 2020's week 53.
INSTANTS = [datetime(2020, 10, 20, 4, tzinfo=UTC) + timedelta(hours=h) for h in range(24 * 150)]
LOCAL = [instant.astimezone(ZoneInfo(ZONE)) for instant in INSTANTS]
COUNTS = np.random.default_rng(0).poisson(1 + np.array([time.hour for time in LOCAL]) / 12)


def cell(time):
    year, week, weekday = time.isocalendar()
    return time.hour, weekday - 1, week - 1, year - 2020


def test_calendar_folding_follows_the_wall_clock():
    frame = pd.DataFrame({"ds": pd.to_datetime(INSTANTS).tz_convert(ZONE), "a": COUNTS + 1})
    tensor, expected = gt.fold_calendar(frame, MODES), np.full((24, 7, 53, 2), np.nan)
    for time, count in zip(LOCAL, COUNTS + 1, strict=True):
        expected[cell(time)] = np.nan_to_num(expected[cell(time)]) + count
    np.testing.assert_array_equal(tensor.values[0], expected)
    assert tensor.modes == ("series", *MODES)
    assert tensor.labels["year"] == [2020, 2021]
    assert tensor.absent[cell(datetime(2021, 3, 14, 2))]
    assert not tensor.absent[cell(datetime(2021, 1, 2))]
    assert tensor.absent[:, :, 52, 1].all()
    back = tensor.unfold(tensor.values)[0].numpy()
    assert (back != COUNTS + 1).sum() <= 2  # the hour that came twice
    assert back.sum() == (COUNTS + 1).sum()


@pytest.mark.parametrize("as_text", [False, True])
def test_events_become_a_sparse_tensor(as_text):
    times = [
        t + timedelta(minutes=17) for t, n in zip(INSTANTS, COUNTS, strict=True) for _ in range(n)
    ]
    kinds = np.random.default_rng(1).choice(["taxi", "bus"], len(times)).tolist()
    local = [time.astimezone(ZoneInfo(ZONE)) for time in times]
    frame = pl.DataFrame(
        {"at": [t.isoformat() for t in local] if as_text else times, "kind": kinds}
    )
    tensor = gt.count_events(frame.reverse(), MODES, time_column="at", by=["kind"], time_zone=ZONE)
    stored = zip(
        map(tuple, tensor.values.indices().T.tolist()), tensor.values.values().tolist(), strict=True
    )
    expected = Counter(
        (int(k == "taxi"), *cell(time)) for k, time in zip(kinds, local, strict=True)
    )
    assert dict(stored) == expected
    assert tensor.labels["kind"] == ["bus", "taxi"]
    assert set(map(tuple, (~tensor.absent).nonzero().tolist())) == set(map(cell, LOCAL))

    # Cells outside the record are absent, not zeros that would pull the rates down.
    fit = gt.BLRHS(rank=2, prior_strength=10, criterion="elbo").fit(tensor, epochs=20, seed=0)
    dense = tensor.values.to_dense().masked_fill(tensor.absent, torch.nan)
    same = fit.model.fit(dense, epochs=20, seed=0)
    torch.testing.assert_close(fit.elbo, same.elbo)
    assert fit.conditional("weekday, hour | component").shape == (7, 24, 2)
    weeks = sorted({time.isocalendar().week - 1 for time in LOCAL})
    assert fit.conditional("week")[weeks].sum() == pytest.approx(1)
    assert torch.equal(fit.reconstruct().isnan(), dense.isnan())


def test_partly_covered_cells_are_noted(caplog):
    days = pl.DataFrame(
        {"ds": pl.date_range(date(2021, 1, 1), date(2021, 3, 2), eager=True), "a": 1}
    )
    for make in (gt.fold_calendar, gt.count_events):
        for rows, partial in ((days, True), (days[1:-2], True), (days[:-2], False)):
            caplog.clear()
            make(rows, ["month", "year"])
            assert ("only part" in caplog.text) == partial


def test_an_imputation_across_a_clock_change_is_noted(caplog):
    for steps, changes in ((200, False), (400, True)):
        frame = pl.DataFrame({"ds": LOCAL[:steps], "a": COUNTS[:steps]})
        gt.impute(frame, gt.BLRHS(rank=1))
        assert ("daylight saving" in caplog.text) == changes


def test_months_and_days_use_the_civil_year():
    days = pl.date_range(date(2020, 12, 30), date(2021, 3, 1), eager=True)
    tensor = gt.fold_calendar(pl.DataFrame({"ds": days, "a": 1}), ["day", "month", "year"])
    assert tensor.values[0, 0, 0, 1] == 1
    assert tensor.absent[28:, 1, 1].all()


DAYS = pl.DataFrame({"ds": [date(2024, 1, 1), date(2024, 1, 2)], "week": ["a", None]})


@pytest.mark.parametrize(
    ("frame", "modes", "options", "message"),
    [
        (DAYS, ["hour"], {}, "no hour"),
        (DAYS, ["dow"], {}, "not 'dow'"),
        (DAYS, ["day", "day"], {}, "twice"),
        (DAYS, ["week"], {"by": ["week"]}, "two modes"),
        (DAYS, ["day"], {"by": ["week"]}, "row 1, column 'week': the cell is empty"),
        (DAYS, ["day"], {"time_zone": ZONE}, "no zone"),
        (DAYS[:0], ["day"], {}, "no rows"),
        (pl.DataFrame({"ds": INSTANTS}), ["day"], {"time_zone": "Mars"}, "unknown time_zone"),
        (pl.DataFrame({"ds": [1, 2]}), ["day"], {}, "whole numbers"),
        (pl.DataFrame({"ds": ["2017-01-01 01:00", "9017-01-01 01:00"]}), ["hour"], {}, "9017"),
    ],
)
def test_bad_events(frame, modes, options, message):
    with pytest.raises(gt.InputError, match=message):
        gt.count_events(frame, modes, **options)


HOURLY = np.random.default_rng(0).poisson(5 + np.arange(400) % 24, (2, 400)).astype(float)
HOURLY[0, 30:40] = np.nan
MODEL, FLAGS = gt.BLRHS(rank=2, seasons=(24, 7)), "--rank 2 --epochs 20 --restarts 2"


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = [time.replace(tzinfo=None) for time in INSTANTS[:400]]
    pl.DataFrame({"ds": times, "a": HOURLY[0], "b": HOURLY[1]}).write_csv("flow.csv")
    np.save("flow.npy", HOURLY)
    np.savez("flow.npz", counts=HOURLY, names=["a", "b"], hours=np.arange(400))
    np.savez("two.npz", one=HOURLY, other=HOURLY)
    np.save("objects.npy", np.array([{}]))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "flow.npy").read_bytes()[:-8])
    (tmp_path / "cut.npz").write_bytes((tmp_path / "flow.npz").read_bytes()[:-8])
    return lambda arguments: CliRunner().invoke(app, arguments.split(), catch_exceptions=False)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(HOURLY, epochs=20, restarts=2, seed=0)


@pytest.mark.parametrize("seasons", ["--seasons 24,7", ""])
def test_the_commands_fold_a_table(invoke, fit, seasons):
    options = f"flow.csv --model blrhs {seasons} {FLAGS}"
    ahead = pl.read_csv(invoke(f"forecast {options} --horizon 5").stdout_bytes)
    np.testing.assert_allclose(ahead["mean"], fit.forecast(5).mean.flatten())
    filled = pl.read_csv(invoke(f"impute {options} --quantiles 0.1,0.9").stdout_bytes)
    np.testing.assert_allclose(filled["a", "b"].to_numpy().T, fit.impute())
    np.testing.assert_allclose(filled["a_q0.9", "b_q0.9"].to_numpy().T, fit.impute(quantiles=0.9))


@pytest.mark.parametrize("source", ["flow.npy", "flow.npz", "two.npz --array other"])
def test_the_impute_command_fills_tensors(invoke, fit, source):
    for out in ("out.npy", "out.npz"):
        assert invoke(f"impute {source} --seasons 24,7 {FLAGS} --out {out}").exit_code == 0
    np.testing.assert_allclose(np.load("out.npy"), fit.impute())
    with np.load("out.npz") as archive:
        np.testing.assert_allclose(archive["other" if "two" in source else "counts"], fit.impute())
        assert ("names" in archive) == (source == "flow.npz")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("flow.npy", "needs --out"),
        ("flow.npy --out flow.npy", "an input file"),
        ("flow.npy --out out.csv", "must end in .npy or .npz"),
        ("flow.npy --out o.npy --quantiles 0.5", "--quantiles does not apply"),
        ("flow.npy --out o.npy --rank 2,2,2", "has 3 parts"),
        ("two.npz --out o.npy", "['one', 'other']; name one with --array"),
        ("objects.npy --out o.npy", "cannot read objects.npy"),
        ("cut.npy --out o.npy", "cannot read cut.npy"),
        ("cut.npz --out o.npy", "cannot read cut.npz"),
        ("flow.csv --model blrhs --seasons 24,168", "less than one cycle"),
    ],
)
def test_bad_tensor_commands(invoke, arguments, message):
    result = invoke(f"impute {arguments}")
    assert result.exit_code == 2
    assert message in result.stderr.splitlines()[-1]
