"""Holidays and a user's own events, each against the mean that made the counts."""

from datetime import date, timedelta

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil.easter import easter
from polars.testing import assert_frame_equal
from table_makers import invoke, long_table

import gputensor as gt

DAY = np.timedelta64(1, "D")
FILTERS_ALONE = gt.Auto(network=False)
US = holidays.country_holidays("US", years=range(2015, 2027), observed=False)


def days_between(first, stop, step=1):
    return np.arange(first, stop, step, dtype="M8[D]")


def on(days, name, shift=0):
    return np.isin(days - shift * DAY, np.array(US.get_named(name, "istartswith"), "M8[D]"))


def forecast_means(means, times, horizon, seed=0, model=None, **options):
    """Of counts drawn from the means before the horizon, [series, horizon]."""
    y = np.random.default_rng(seed).poisson(np.atleast_2d(means)[:, :-horizon])
    table = gt.forecast(long_table(y, times=times[:-horizon]), model, horizon=horizon, **options)
    return table["mean"].to_numpy().reshape(-1, horizon)


def test_each_holiday_and_each_day_around_it_has_its_own_effect():
    days = days_between("2021-01-01", "2025-01-03")
    means = 100 + 150 * on(days, "Christmas", -1) - 95 * on(days, "Christmas")
    means += 80 * on(days, "Independence") + 100 * on(days, "Thanksgiving", 1)
    (found,) = forecast_means(means, days, 40, holidays="US")
    np.testing.assert_allclose(found, means[-40:], rtol=0.1, atol=2.5)


def test_a_holiday_that_has_not_come_yet_is_like_the_others():
    days = days_between("2023-01-01", "2023-11-28")
    means = 200 - 120 * np.isin(days, np.array([*US], "M8[D]"))
    (found,) = forecast_means(means, days, 10, holidays="US")
    np.testing.assert_allclose(found, means[-10:], rtol=0.12)


@pytest.mark.parametrize(("outliers", "expected"), [(0, 150), (12, 60)])
def test_what_came_once_is_believed_unless_such_counts_are_common(outliers, expected):
    days = days_between("2023-01-01", "2024-12-27")
    means = 60 + 90 * on(days, "Christmas", -1)
    means[np.random.default_rng(1).integers(0, 700, outliers)] = 150
    assert forecast_means(means, days, 7, holidays="US")[0, 4] == pytest.approx(expected, abs=30)


def test_sparse_series_learn_a_holiday_from_each_other():
    days = days_between("2022-01-01", "2023-11-28")
    shape = 1 + 2 * on(days, "Thanksgiving", -1) - 0.9 * on(days, "Thanksgiving")
    found = forecast_means(np.outer(np.full(150, 0.7), shape), days, 10, holidays="US")
    np.testing.assert_allclose(found.mean(0) / 0.7, shape[-10:], rtol=0.15, atol=0.1)


@pytest.mark.parametrize(("series", "level"), [(1, 50), (1, 0.5), (30, 3)])
def test_holidays_without_effects_do_no_harm(series, level):
    days = days_between("2021-01-01", "2024-01-05")
    found = forecast_means(np.full((series, len(days)), level), days, 50, holidays="US")
    assert (found - found.mean(1, keepdims=True)).std() < 0.15 * level**0.5


@pytest.mark.parametrize("country", ["DE", "US"])
def test_easter_moves_in_days(country):
    days = days_between("2019-01-01", "2024-04-05")
    saturdays = np.array([easter(year) for year in range(2019, 2025)], "M8[D]") - DAY
    means = 60 + 90 * np.isin(days, saturdays)
    np.testing.assert_allclose(
        forecast_means(means, days, 20, holidays=country)[0], means[-20:], rtol=0.1
    )


def test_easter_moves_in_months():
    months = np.arange("2004-01", "2024-07", dtype="M8[M]")
    means = 500 + 400 * np.isin(
        months, np.array([easter(year) - timedelta(2) for year in range(2004, 2025)], "M8[M]")
    )
    (found,) = forecast_means(means, months.astype("M8[D]"), 6, holidays="DE")
    np.testing.assert_allclose(found, [500, 500, 900, 500, 500, 500], rtol=0.12)


@pytest.mark.parametrize("model", [None, gt.DCMM(seasons=(), discount=0.999)])
@pytest.mark.parametrize(
    ("first", "to_last"),
    [("2019-01-06", 0), ("2019-01-06", 6), ("2019-01-07", 6), ("2019-01-05", 0)],
)
def test_a_week_has_the_holidays_of_its_own_days(model, first, to_last):
    labels = days_between(first, "2024-07-29", 7)
    days = labels[:, None] + (to_last - np.arange(7)) * DAY
    means = 1000 - 300 * np.isin(days, np.array([*US], "M8[D]")).any(1)
    (found,) = forecast_means(means, labels, 10, model=model, holidays="US")
    assert (found < 850).tolist() == (means[-10:] < 850).tolist()


def test_the_option_or_the_name_of_the_column_says_how_weeks_are_named(caplog):
    weeks = pl.DataFrame({"ds": days_between("2023-01-02", "2023-06-01", 7), "y": 5})
    for frame, options, told in (
        (weeks, {}, False),
        (weeks.rename({"ds": "week_ending"}), {}, True),
        (weeks.with_columns(pl.col("ds") + timedelta(5)), {}, True),
        (weeks.with_columns(pl.col("ds") + timedelta(5)), {"week_label": "first"}, False),
    ):
        caplog.clear()
        gt.fit(frame, holidays="US", **options)
        assert ("named by its last day" in caplog.text) == told


def test_in_hours_a_holiday_is_like_a_sunday():
    hours = np.arange("2023-01-01", "2023-09-06", dtype="M8[h]")
    days, hour = hours.astype("M8[D]"), hours.astype(int) % 24
    off = ~np.is_busday(days, holidays=[*holidays.country_holidays("US", years=2023)])
    means = 20 + np.where(off, 100 * (hour == 14), 300 * np.isin(hour, [8, 17]))
    (found,) = forecast_means(means, hours.astype("M8[us]"), 48, holidays="US")
    np.testing.assert_allclose(found, means[-48:], rtol=0.3)


DAYS = days_between("2023-01-01", "2023-12-01")
FAIRS = DAYS[[20, 75, 131, 190, 243, 285, 326]]
EVENTS = pl.DataFrame({"name": "fair", "date": FAIRS, "after": 1})


def with_fairs(level):
    return level * (1 + 2 * np.isin(DAYS, FAIRS) + 0.5 * np.isin(DAYS - DAY, FAIRS))


def test_own_events_have_an_effect_for_each_day_of_their_window():
    (found,) = forecast_means(with_fairs(80), DAYS, 14, holidays=["US", EVENTS])
    np.testing.assert_allclose(found, with_fairs(80)[-14:], rtol=0.1)


@pytest.mark.parametrize("model", [None, gt.PoissonDGLM(seasons=())])
def test_an_event_may_be_one_series_own_and_may_last_long(model):
    starts = DAYS[[30, 130, 220, 325]]
    sale = pl.DataFrame(
        {"name": "sale", "date": starts, "end": starts + 19 * DAY, "series": "item1"}
    )
    means = np.full((2, len(DAYS)), 40.0)
    means[1] *= 1 + np.isin(DAYS, starts[:, None] + np.arange(20))
    found = forecast_means(means, DAYS, 14, model=model, holidays=sale)
    np.testing.assert_allclose(found, means[:, -14:], rtol=0.13)


def test_a_saved_fit_keeps_its_events_and_takes_more(tmp_path):
    frame = long_table(np.random.default_rng(0).poisson(with_fairs(80))[None])[:320]
    for name, table in {
        "a": frame[:300],
        "b": frame[300:],
        "all": frame,
        "past": EVENTS[:-1],
        "next": EVENTS[-1:],
    }.items():
        table.write_csv(tmp_path / f"{name}.csv")
    plain, both = "--set network=false --holidays US", f"{tmp_path}/past.csv,{tmp_path}/next.csv"
    expected = invoke(f"forecast {tmp_path}/all.csv --horizon 9 {plain},{both}")
    invoke(f"fit {tmp_path}/a.csv --out {tmp_path}/fit {plain} --holidays {tmp_path}/past.csv")
    invoke(f"update {tmp_path}/fit {tmp_path}/b.csv --out {tmp_path}/later")
    told_now = invoke(
        f"forecast --from {tmp_path}/later --horizon 9 --holidays {tmp_path}/next.csv"
    )
    invoke(f"update {tmp_path}/fit {tmp_path}/b.csv --holidays {tmp_path}/next.csv")
    (tmp_path / "past.csv").unlink()
    assert_frame_equal(told_now, expected)
    assert_frame_equal(invoke(f"forecast --from {tmp_path}/fit --horizon 9"), expected)
    over_it = f"--holidays {tmp_path}/next.csv --out {tmp_path}/next.csv"
    assert "is an input file" in invoke(f"forecast {tmp_path}/a.csv --horizon 1 {over_it}", 2)


def test_events_lower_a_backtests_error():
    frame = long_table(np.random.default_rng(0).poisson(with_fairs(80))[None])
    plain, told = (
        gt.backtest(frame, FILTERS_ALONE, horizon=14, holidays=one)["rmse"][0]
        for one in (None, EVENTS)
    )
    assert told < 11 < plain / 2


def test_the_table_of_events_may_have_prophets_columns():
    prophet = pd.DataFrame({"holiday": "fair", "ds": FAIRS, "lower_window": -1, "upper_window": 1})
    ours = EVENTS.drop("after").with_columns(window=1)
    np.testing.assert_equal(
        *(forecast_means(with_fairs(9), DAYS, 9, holidays=one) for one in (prophet, ours))
    )


def test_the_models_own_fit_still_takes_the_two_plain_regressors():
    means = 200 - 120 * np.isin(DAYS, np.array([*US], "M8[D]"))
    fit = gt.fit(long_table(np.random.default_rng(0).poisson(means)[None]), holidays="US").fit
    paths = fit.forecast(2, seed=0, regressors={"holiday": [0, 1], "holiday_eve": [1, 0]})
    np.testing.assert_allclose(paths.mean[0], [200, 80], rtol=0.12)
    with pytest.raises(gt.InputError, match=r"TableFit\.paths"):
        fit.forecast(2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["US", "DE"], "one country"),
        ("events.csv", "cannot read events.csv"),
        (EVENTS.drop("name"), "needs the columns name and date"),
        (EVENTS.rename({"after": "aftre"}), "has the column 'aftre'"),
        (EVENTS.with_columns(after=-1), "row 0, column 'after': -1 is not a number of days"),
        (EVENTS.with_columns(window=1.5), "1.5 is not a number of days"),
        (EVENTS.with_columns(date=pl.lit("soon")), "column 'date': 'soon'"),
        (EVENTS.with_columns(date=3), "3 is not a date"),
        (EVENTS.with_columns(end=date(2020, 1, 1)), "column 'end': the end must be"),
        (EVENTS.with_columns(name=None), "column 'name': the cell is empty"),
        (True, "must be a pandas or polars data frame"),
    ],
)
def test_bad_events_are_named(given, message):
    with pytest.raises(gt.InputError, match=message):
        gt.forecast(long_table(np.ones((1, 30))), horizon=1, holidays=given)


def test_what_a_fit_cannot_use_is_refused_or_noted(caplog):
    frame = long_table(np.ones((1, 30)))
    for given, message in (("US", "without the holidays of US"), (EVENTS, "no events of its own")):
        with pytest.raises(gt.InputError, match=message):
            gt.fit(frame).forecast(1, holidays=given)
    gt.fit(frame, holidays=EVENTS.with_columns(series=pl.lit("item 0")))
    assert "the first being 'item 0'" in caplog.text
