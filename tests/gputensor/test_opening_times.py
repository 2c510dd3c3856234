"""The wall clock, times that never have a row, series that have ended, and partial periods."""

from datetime import date, datetime, timedelta

import holidays
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from table_makers import invoke, long_table

import gputensor as gt

FILTERS_ALONE = gt.Auto(network=False)


def hours(first, last, zone=None, step="1h"):
    ends = map(datetime.fromisoformat, (first, last))
    return pl.datetime_range(*ends, step, time_zone=zone, eager=True)


def rush(times):
    return 30 + 300 * np.exp(-((times.dt.hour().to_numpy() - 8.0) ** 2) / 2)


def counts(times, means, seed=0):
    return pl.DataFrame({"ds": times, "y": np.random.default_rng(seed).poisson(means, len(times))})


@pytest.mark.parametrize("model", [None, gt.PoissonDGLM(seasons=[gt.Season(24, harmonics=12)])])
@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("2024-02-05", "2024-04-01 23:00"),
        ("2024-09-05", "2024-10-28 20:00"),
        ("2024-02-20", "2024-04-04"),
    ],
)
def test_seasons_follow_the_wall_clock(model, first, last):
    times = hours(first, last, "Europe/Paris")
    table = gt.forecast(counts(times, rush(times))[:-47], model, horizon=47)
    assert table["ds"].to_list() == times[-47:].to_list()
    np.testing.assert_allclose(table["mean"], rush(times)[-47:], rtol=0.1, atol=3)


@pytest.mark.parametrize("last", ["2024-03-31 06:00", "2024-10-27 06:00"])
def test_updates_through_a_change_of_the_clocks_equal_one_run(last):
    frame = counts(times := hours(last[:8] + "20", last, "Europe/Paris", "30m"), rush(times))
    fit = gt.fit(frame[:-16], FILTERS_ALONE)
    for row in range(len(frame) - 16, len(frame)):
        fit = gt.load(fit.update(frame[row : row + 1]).state_dict())
        if row % 3 == 0:
            assert_frame_equal(
                fit.forecast(3), gt.forecast(frame[: row + 1], FILTERS_ALONE, horizon=3)
            )


def test_a_backtest_follows_the_wall_clock():
    times = hours("2024-02-20", "2024-04-02", "Europe/Paris")
    assert gt.backtest(counts(times, rush(times)), gt.Auto(), horizon=24)["rmse"][0] < 10


@pytest.mark.parametrize(
    ("step", "last"), [(3, "2024-04-20"), (3, "2024-04-06 18:00"), (2, "2024-10-06")]
)
def test_long_steps_may_keep_to_the_clock(step, last):
    bare = hours("2024-03-01", last, step=f"{step}h")
    fit = gt.fit(counts(bare, 9), gt.Empirical(), time_zone="Australia/Melbourne")
    ahead = fit.forecast(8)["ds"].dt.hour().to_list()
    expected = [(bare[-1].hour + step * lead) % 24 for lead in range(1, 9)]
    assert ahead == ([3, *expected[1:]] if step == 2 else expected)  # that night has no 02:00
    later = pl.DataFrame({"ds": fit.forecast(8)["ds"], "y": 9})
    assert fit.update(later).last_time == later["ds"][-1]


def test_hours_and_weekdays_that_never_have_a_row_are_closed(caplog):
    times = hours("2024-01-01", "2024-02-11 23:00")
    hour, weekday = times.dt.hour(), times.dt.weekday()
    is_open = (hour >= 7) & (hour < 17) & (weekday < 7) & ((weekday < 6) | (hour < 12))
    frame = counts(times, 20).filter(is_open)
    table = gt.forecast(frame, horizon=168 + 36)[36:]
    np.testing.assert_allclose(table["mean"], 20 * is_open[:168].to_numpy(), rtol=0.1)
    assert (
        "00:00 to 07:00, 17:00 to 24:00 on every day; 12:00 to 17:00 on Saturdays; Sundays"
        in caplog.text
    )
    assert "absent rows" not in caplog.text
    assert (gt.forecast(frame, horizon=24, absent="missing")["mean"] > 10).all()


def test_one_series_may_be_closed_alone_and_opens_with_its_first_row(caplog):
    frame = long_table(np.random.default_rng(0).poisson(20, (3, 70)), "2024-01-01")
    shut = (pl.col("unique_id") == "item1") & (pl.col("ds").dt.weekday() == 7)
    fit = gt.load(gt.fit(frame.filter(~shut, pl.col("ds") < date(2024, 3, 10))).state_dict())
    assert "1 series never have a row at some other times, as 'item1' for Sundays" in caplog.text
    assert (fit.forecast(1)["mean"] == 0).to_list() == [False, True, False]
    assert (fit.update(frame.filter(ds=date(2024, 3, 10))).forecast(7)["mean"] > 0).all()


def test_updates_find_a_closed_day_that_the_first_rows_could_not_show():
    frame = long_table(np.full((1, 34), 9), "2024-01-01").filter(pl.col("ds").dt.weekday() != 3)
    updated = gt.fit(frame[:6], gt.Empirical()).update(frame[6:]).forecast(7)
    assert updated["mean"].to_list() == [9, 9, 9, 0, 9, 9, 9]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.97), st.integers(14, 120), st.integers(1, 30), st.integers(0, 99))
def test_rows_that_are_absent_by_chance_close_nothing(share, steps, series, seed):
    frame = long_table(np.ones((series, steps)))
    kept = (np.random.default_rng(seed).random((series, steps)) < share) | (np.arange(steps) == 0)
    table = gt.forecast(frame.filter(kept.ravel()), gt.Empirical(), horizon=7, samples=1, freq="1d")
    assert (table["mean"] == 1).all()


@pytest.mark.parametrize("open_on", [[], ["Columbus Day", "Veterans Day"]])
def test_holidays_that_never_have_a_row_are_closed(open_on):
    named = holidays.country_holidays("US", years=range(2022, 2025))
    shut = [day for day, name in named.items() if name.split(" (")[0] not in open_on]
    days = np.arange("2022-01-03", "2024-10-16", dtype="M8[D]")
    days = days[np.is_busday(days)]
    closed = np.isin(days, np.array(shut, "M8[D]"))
    means = (100 + 50 * np.roll(np.isin(days, np.array([*named], "M8[D]")), 1)) * ~closed
    frame = counts(days, means).filter(~closed, pl.col("ds") < date(2024, 7, 1))
    table = gt.forecast(frame, horizon=77, holidays="US")
    np.testing.assert_allclose(table["mean"], means[-77:], rtol=0.1)


def ended_table():
    y = np.random.default_rng(0).poisson(30, (4, 300)).astype(float)
    y[1, 120:] = y[2, -10:] = np.nan
    y[3, np.arange(300) % 50 != 5] = np.nan
    return long_table(y, ids=["live", "gone", "late", "rare"]).drop_nans()


def test_a_series_that_has_ended_is_named_and_can_be_left_out(caplog, tmp_path):
    whole = gt.forecast(ended_table(), horizon=2, freq="1d")
    assert "1 series had their last count long ago: 'gone' (2023-04-30)" in caplog.text
    ended_table().write_csv(tmp_path / "sales.csv")
    invoke(f"fit {tmp_path}/sales.csv --out {tmp_path}/fit")
    command = f"forecast --from {tmp_path}/fit --horizon 2 --ended drop"
    assert_frame_equal(invoke(command), whole.filter(pl.col("unique_id") != "gone"))
    rest = invoke(f"{command} --totals all")
    assert "gone" not in rest["unique_id"]
    assert rest["mean"][-2:].sum() == pytest.approx(rest["mean"][:-2].sum())
    scores = gt.backtest(ended_table(), gt.Empirical(), horizon=5, by="series", ended="drop")
    assert scores["unique_id"].to_list() == ["live", "late", "rare"]
    caplog.clear()
    gt.forecast(ended_table(), gt.Empirical(), horizon=1, ended="keep")
    assert "long ago" not in caplog.text


def test_a_series_ends_during_updates_and_needs_no_regressors():
    frame = ended_table().with_columns(price=1.0)
    early = frame["ds"] < date(2023, 4, 20)
    fit = gt.fit(frame.filter(early), regressors=["price"]).update(frame.filter(~early))
    future = pl.DataFrame(
        {"unique_id": ["live", "late", "rare"], "ds": date(2023, 10, 28), "price": 1}
    )
    assert fit.paths(1, ended="drop", future=future).ids == ["late", "live", "rare"]


DAILY = long_table(np.random.default_rng(0).poisson(30, (1, 1290)), "2021-01-01").drop("unique_id")
MONTHLY = {"freq": "1mo", "layout": "events"}


def test_partial_periods_are_left_out(caplog):
    table = gt.forecast(DAILY[20:1280], horizon=12, **MONTHLY)
    assert table["ds"][0] == date(2024, 7, 1)
    assert table["mean"].sum() == pytest.approx(365 * 30, rel=0.015)
    assert "ends partway through the period from 2024-07-01" in caplog.text
    assert "lacks the start of the period from 2021-01-01" in caplog.text
    assert gt.fit(DAILY[:1280], **MONTHLY, partial="keep").last_time == date(2024, 7, 1)


@pytest.mark.parametrize(("last_hour", "partial"), [(24, False), (12, True)])
def test_a_day_of_events_is_partial_if_it_ends_before_the_others_do(last_hour, partial, caplog):
    random = np.random.default_rng(0)
    minutes = random.integers(0, 30, 3000) * 1440 + random.integers(9 * 60, 18 * 60, 3000)
    times = np.datetime64("2024-01-01", "us") + minutes[
        minutes < 29 * 1440 + 60 * last_hour
    ].astype("m8[m]")
    fit = gt.fit(pl.DataFrame({"ds": times}), gt.Empirical(), freq="1d")
    assert fit.last_time == date(2024, 1, 30) - timedelta(partial)
    assert ("partway" in caplog.text) == partial


def test_sparse_events_are_seldom_taken_for_partial(caplog):
    for seed in range(40):
        days = np.random.default_rng(seed).integers(0, 730, 60)
        gt.fit(pl.DataFrame({"ds": np.datetime64("2021-01-01") + days}), gt.Empirical(), freq="1mo")
    assert caplog.text.count("partway") <= 3


def test_an_update_must_bring_a_partial_period_whole():
    fit = gt.load(gt.fit(DAILY[:1250], FILTERS_ALONE, **MONTHLY).state_dict())
    with pytest.raises(gt.InputError, match="only the rest of the period from 2024-06-01"):
        fit.update(DAILY[1250:])
    with pytest.raises(gt.InputError, match=r"ends partway .* and has no whole one"):
        fit.update(DAILY[1247:1260])
    whole = gt.forecast(DAILY, FILTERS_ALONE, horizon=2, **MONTHLY)
    assert_frame_equal(fit.update(DAILY[1247:]).forecast(2), whole)
    without_it = fit.update(long_table(np.ones((1, 31)), "2024-07-01").drop("unique_id"))
    assert gt.explain(without_it).parts["y"][-2:].to_list() == [None, 31]


def test_a_log_of_two_periods_may_end_in_a_partial_one():
    assert gt.fit(DAILY[:33], **MONTHLY).last_time == date(2021, 1, 1)
    with pytest.raises(gt.InputError, match="has no whole one"):
        gt.fit(DAILY[19:40], **MONTHLY)


@pytest.mark.parametrize("months", [2, 3, 4])
def test_a_new_item_in_a_log_is_forecast_at_its_own_sales(months):
    days = np.arange("2023-01-01", "2024-07-01", dtype="M8[D]")
    log = long_table(np.random.default_rng(0).poisson(10, (2, len(days))), times=days)
    log = log.filter((pl.col("unique_id") == "item0") | (pl.col("ds") >= date(2024, 7 - months, 1)))
    np.testing.assert_allclose(gt.forecast(log, horizon=3, **MONTHLY)["mean"], 305, rtol=0.12)


def test_one_series_may_be_closed_on_holidays_alone(caplog):
    frame = long_table(np.random.default_rng(0).poisson(30, (2, 720)))
    holiday = pl.col("ds").is_in([*holidays.country_holidays("US", years=[2023, 2024])])
    fit = gt.fit(frame.filter(~holiday | (pl.col("unique_id") == "item0")), holidays="US")
    assert "as 'item1' for" in caplog.text
    means = gt.load(fit.state_dict()).forecast(6)["mean"]
    np.testing.assert_allclose(means, [30] * 10 + [0, 30], rtol=0.1)


@pytest.mark.parametrize("last", ["2024-03-30 23:00", "2024-10-26 23:00", "2024-04-09 23:00"])
def test_an_explanation_follows_the_wall_clock(last):
    times = hours(last[:4] + "-" + f"{int(last[5:7]) - 1:02}-20", last, "Europe/Paris")
    parts = gt.explain(gt.fit(counts(times, rush(times)), FILTERS_ALONE), horizon=12).parts
    np.testing.assert_allclose(parts["fitted"], rush(parts["ds"]), rtol=0.15)
