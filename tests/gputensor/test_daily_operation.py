"""Groups, holidays, closed days, stock-outs and unusual counts, in tables."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from typer.testing import CliRunner

import gputensor as gt
from gputensor.cli import app

DAYS = [date(2023, 11, 1) + timedelta(day) for day in range(66)]
Y = np.random.default_rng(0).poisson(20, (3, 56)).astype(float)
LONG = pl.DataFrame(
    {
        "unique_id": np.repeat(list("abc"), 56),
        "ds": DAYS[:56] * 3,
        "y": Y.ravel(),
        "aisle": np.repeat(list("xyx"), 56),
    }
)
PLAIN = LONG.drop("aisle")


def means(frame, model=None, **options):
    return (
        gt.forecast(frame, model, horizon=10, samples=30, **options)["mean"]
        .to_numpy()
        .reshape(-1, 10)
    )


def expected(y=Y, model=gt.Auto, future=None, **options):
    fit = model(seasons=(7,)).fit(y, seed=0, **options)
    if model is gt.Auto:  # whose table comes from its distributions
        return fit.marginals(10, regressors=future).mean.round(decimals=4).numpy()
    return fit.forecast(10, samples=30, regressors=future).mean.numpy()


def test_a_column_groups_the_series(tmp_path):
    np.testing.assert_equal(means(LONG, group="aisle"), expected(groups=[0, 1, 0]))
    LONG.write_csv(tmp_path / "sales.csv")
    options = "--horizon 10 --samples 30 --model multiscale --group aisle"
    command = f"forecast {tmp_path / 'sales.csv'} {options}"
    written = pl.read_csv(CliRunner().invoke(app, command.split()).stdout_bytes)
    np.testing.assert_allclose(
        written["mean"], expected(model=gt.MultiScale, groups=[0, 1, 0]).ravel()
    )
    busy = pl.col("ds").dt.weekday() == pl.when(aisle="x").then(1).otherwise(5)
    opposed = LONG.with_columns(pl.col("y") * (1 + busy))
    scores = [
        gt.backtest(opposed, [gt.Auto(), gt.Empirical()], horizon=2, samples=30, group=group)[
            "log_score"
        ][0]
        for group in ("aisle", ())
    ]
    assert scores[0] != scores[1]


def test_holidays_become_regressors_of_a_dynamic_model():
    days = [
        date(2023, 11, 10),
        date(2023, 11, 11),
        date(2023, 11, 23),
        date(2023, 12, 25),
        date(2024, 1, 1),
    ]
    holiday = np.isin(DAYS, days).astype(float)
    eve = np.maximum(np.roll(holiday, -1), np.roll(holiday, -2)) * (1 - holiday)
    past, future = (
        {"holiday": holiday[some], "holiday_eve": eve[some]} for some in np.s_[:56, 56:]
    )
    np.testing.assert_equal(
        means(PLAIN, gt.DCMM(), holidays="us"),
        expected(model=gt.DCMM, regressors=past, future=future),
    )


@pytest.mark.parametrize(
    ("times", "counts"),
    [
        (
            [date(2023, month, 1) - timedelta(1) for month in range(3, 11)],
            [0, 0, 2, 3, 0, 0, 0, 0, 1, 0],
        ),
        ([date(2023, month, 1) for month in range(2, 10)], [0, 0, 2, 3, 0, 0, 0, 0, 1, 0]),
        (
            [datetime(2023, 10, 2) + timedelta(hours=12 * n) for n in range(8)],
            [0, 0, 1, 1, 0, 0, 0, 0, 0, 0],
        ),
    ],
)
def test_a_step_counts_its_holidays(times, counts):
    frame, model = pl.DataFrame({"ds": times, "y": Y[0, :8]}), gt.DCMM(seasons=())
    eve = {"holiday_eve": np.array([1, 1] + [0] * 8)} if isinstance(times[0], datetime) else {}
    columns = {"holiday": np.array(counts)} | eve
    fit = model.fit(Y[0, :8], regressors={name: one[:8] for name, one in columns.items()})
    paths = fit.forecast(2, seed=0, regressors={name: one[8:] for name, one in columns.items()})
    np.testing.assert_equal(
        gt.forecast(frame, model, horizon=2, holidays="DE")["mean"].to_numpy(),
        paths.mean[0].numpy(),
    )


def test_closed_days_and_stock_outs_are_missing_and_then_zero():
    out = (pl.col("unique_id") == "b") & pl.col("ds").is_in([DAYS[5], DAYS[58]])
    ahead = pl.DataFrame({"unique_id": ["b"], "ds": [DAYS[58]], "y": [None]}, schema=PLAIN.schema)
    frame = pl.concat([PLAIN, ahead]).with_columns(out=out.cast(pl.String))
    hidden = Y.copy()
    hidden[1, 5] = hidden[:, 54] = np.nan
    wanted = expected(hidden)
    wanted[1, 2] = wanted[:, 5] = 0
    np.testing.assert_equal(
        means(frame, unavailable="out", closed=["2023-12-25", DAYS[61]]), wanted
    )
    scores = gt.backtest(
        frame, gt.Empirical(), horizon=3, windows=1, unavailable="out", closed=DAYS[54]
    )
    assert scores["cells"][0] == 6


def test_unusual_counts_are_listed_with_their_tail_probabilities(tmp_path):
    y = Y.copy()
    y[0, -1], y[2, -3] = 90, 1
    frame = PLAIN.with_columns(y=y.ravel())
    found = gt.unusual(frame, last=5)
    assert found.select("unique_id", "ds", "y").rows() == [("a", DAYS[55], 90), ("c", DAYS[53], 1)]
    frame.write_csv(tmp_path / "sales.csv")
    written = CliRunner().invoke(app, ["unusual", str(tmp_path / "sales.csv"), "--last", "5"])
    assert_frame_equal(pl.read_csv(written.stdout_bytes, try_parse_dates=True), found)
    assert gt.unusual(PLAIN, level=1e-6).is_empty()
    model = gt.PoissonDGLM(seasons=())
    distribution = model.fit(y[0, :-1]).marginals(1)
    tail = stats.nbinom.sf(
        89, distribution.shape, distribution.shape / (distribution.shape + distribution.mean)
    )
    assert gt.unusual(frame, model)["tail_probability"][0] == pytest.approx(tail.item(), abs=1e-15)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (LONG, {"group": "shelf"}, "no column 'shelf'"),
        (LONG, {"group": "aisle", "model": gt.DCMM()}, "DCMM takes no groups"),
        (
            LONG.with_columns(aisle=pl.col("ds").dt.month()),
            {"group": "aisle"},
            "row 30.*'a' is in '12'",
        ),
        (LONG[:56].drop("unique_id"), {"group": "aisle"}, "is wide"),
        (PLAIN, {"holidays": "Atlantis"}, "no holidays for 'Atlantis'"),
        (PLAIN, {"holidays": "US", "model": gt.Empirical()}, "takes no regressors"),
        (pl.DataFrame({"ds": [1, 2, 3], "y": [1, 2, 3]}), {"holidays": "US"}, "need dates"),
        (PLAIN, {"closed": "25/12/2023"}, "closed must be dates"),
        (PLAIN, {"closed": "2023-12-25,2023-12-26"}, "closed must be dates"),
        (LONG.with_columns(aisle=None), {"group": "aisle"}, "'a' has no group"),
        (PLAIN[:56:7], {"closed": "2023-12-25"}, "steps of a day or less, not 1w"),
        (PLAIN.with_columns(out=2), {"unavailable": "out"}, "row 0, column 'out': 2 is neither"),
    ],
)
def test_bad_input_is_named(frame, options, message):
    with pytest.raises(gt.InputError, match=message):
        gt.forecast(frame, horizon=2, **options)


def test_the_future_table_may_flag_steps_and_a_shut_step_needs_no_regressors():
    frame = LONG.with_columns(out=0, price=1.0, aisle=pl.when(pl.col("ds") > DAYS[0]).then("aisle"))
    future = pl.DataFrame({"ds": DAYS[56:], "out": [1] + [0] * 9, "price": [None] * 2 + [1.0] * 8})
    shut = {"unavailable": "out", "closed": DAYS[57], "group": "aisle"}
    for options in ({"regressors": ["price"], "future": future}, {"future": future.drop("price")}):
        assert ((means(frame, **shut, **options) == 0) == (np.arange(10) < 2)).all()
