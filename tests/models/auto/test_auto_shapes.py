"""Ordinary shapes of demand, each against the mean that made it."""

import logging
from datetime import date

import numpy as np
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import gputensor as gt
from gputensor.models.auto.clock import Clock
from gputensor.models.auto.seasons.cycles import cycles_of

FIRST_DAY = np.datetime64("2021-01-04")  # a Monday
DAILY = gt.Auto(seasons=(7, 365.25), first_day=int(FIRST_DAY.astype(int)))
MONTHLY = gt.Auto(seasons=[12])


def counts(means, seed=0):
    return np.random.default_rng(seed).poisson(np.atleast_2d(means)).astype(float)


def forecast(model, means, horizon):
    """The distributions of the last steps from the others, and their true means."""
    means = np.atleast_2d(means)
    return model.fit(counts(means[:, :-horizon])).marginals(horizon), means[:, -horizon:]


def assert_near(distribution, means, *, relative, seen):
    """To within that share, and three errors of a mean of `seen` counts."""
    allowed = relative * means + 3 * np.sqrt(means / seen) + 0.01
    np.testing.assert_array_less(np.abs(distribution.mean.numpy() - means), allowed)


def peak(years, low):
    return np.tile([low] * 10 + [500, 500], years + 1)


@pytest.mark.parametrize(
    ("means", "years"),
    [
        (peak(3, 5), 3),
        ([peak(5, 5)] * 10, 5),
        ([peak(5, 5), *np.full((20, 72), 100)], 5),
        (peak(5, 0), 5),
        (peak(2, 0), 2),
    ],
    ids=["alone", "ten", "among flat ones", "else none", "else none, twice"],
)
def test_a_sharp_season_keeps_its_size(means, years):
    distribution, true = forecast(MONTHLY, means, 12)
    assert_near(distribution, true, relative=0.03, seen=years)
    assert (distribution.quantile(0.95).numpy() <= 1.3 * true + 4 * np.sqrt(true)).all()


@pytest.mark.parametrize("months", [18, 24, 30])
def test_a_short_noisy_history_gets_no_season_by_chance(months):
    y = np.random.default_rng(0).negative_binomial(4, 4 / 54, (200, months))
    means = MONTHLY.fit(y).marginals(12).mean
    # One earlier count of the same month would be off by 0.5, and their mean by 0.035.
    shared = means.log().mean(0)
    assert (means.log() - shared).std(1).mean() < 0.04
    assert shared.std() < 2 * 0.5 / 200**0.5
    assert means.mean() == pytest.approx(50, rel=0.06)


def test_a_new_item_takes_the_season_of_its_own_group():
    weeks = np.resize([3, 1, 1, 1, 1, 1, 1], 147), np.resize([1, 1, 1, 3, 1, 1, 1], 147)
    means = 20 * np.repeat(weeks, 4, 0)
    y = counts(means[:, :140])
    y[[0, 4], :-3] = np.nan
    distribution = DAILY.fit(y, groups=np.repeat([0, 1], 4)).marginals(7)
    assert_near(distribution, means[:, 140:], relative=0.15, seen=3)


def test_daily_counts_have_a_year_and_days_of_the_month():
    days = FIRST_DAY + np.arange(1458)
    months = days.astype("datetime64[M]")
    december = 50 + 100 * (months.astype(int) % 12 == 11)
    firsts = 100 + 200 * (days == months)
    for means in (december, firsts):
        assert_near(*forecast(DAILY, means, 46), relative=0.04, seen=12)


def test_a_table_of_days_needs_no_option_for_them():
    days = pl.date_range(date(2022, 1, 1), date(2024, 11, 16), eager=True)
    y = counts(np.where(days.dt.day() == 1, 300, 100))[0]
    means = gt.forecast(pl.DataFrame({"ds": days, "y": y}), horizon=16)["mean"]
    np.testing.assert_allclose(means, [100] * 14 + [300, 100], rtol=0.06)


@given(st.integers(-700_000, 2_900_000))
def test_the_calendar_is_numpys(first_day):
    clock, steps = Clock((7, 365.25), first_day), torch.arange(800)
    positions = {one.name: one.locate(steps, 0, clock.first_day) for one in cycles_of(clock, 800)}
    days = (first_day + np.arange(800)).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    day = (days - months).astype(int)
    last = (days + np.timedelta64(1, "D")).astype("datetime64[M]") > months
    np.testing.assert_equal(positions["month"][0].numpy(), months.astype(int))
    np.testing.assert_equal(positions["month"][1].numpy(), np.where(last, 30, day))
    in_leap_year = (np.datetime64("2000-01") + months.astype(int) % 12).astype("datetime64[D]")
    expected = (in_leap_year + day - np.datetime64("2000-01-01")).astype(int)
    np.testing.assert_equal(positions["date"][1].numpy(), expected)


def test_a_feast_on_the_fourth_thursday_is_found():
    days = FIRST_DAY + np.arange(6 * 365)
    feasts = np.busday_offset([f"{year}-11" for year in range(2021, 2027)], 3, "forward", "Thu")
    distribution, true = forecast(DAILY, np.where(np.isin(days, feasts), 400, 1000), 45)
    assert true.min() == 400
    assert_near(distribution, true, relative=0.1, seen=5)


@pytest.mark.parametrize(
    ("model", "means", "horizon"),
    [(MONTHLY, 200 * 1.03 ** np.arange(60), 12), (DAILY, 5 * 1.08 ** np.arange(74), 14)],
    ids=["monthly", "outbreak"],
)
def test_growth_goes_on(model, means, horizon):
    distribution, true = forecast(model, means, horizon)
    assert_near(distribution, true, relative=0.1, seen=10)
    low, high = distribution.quantile([0.05, 0.95]).numpy()
    assert ((low < true) & (true < high)).all()


def test_a_running_total_is_noted_and_never_falls(caplog):
    y = counts(np.full((2, 120), 50))
    y[0] = y[0].cumsum()
    with caplog.at_level(logging.WARNING, "gputensor"):
        fit = DAILY.fit(y)
    assert "1 series hardly ever fall" in caplog.text
    paths = fit.forecast(14, seed=0).samples
    assert (paths[:, 0].diff(prepend=torch.full((1000, 1), y[0, -1])) >= 0).all()
    assert paths[:, 0, -1].mean() - y[0, -1] == pytest.approx(700, rel=0.05)
    assert paths[:, 1, -1].mean() == pytest.approx(50, rel=0.05)
    assert gt.Auto(cumulative=False).fit(y).marginals(1).cdf(y[:, -1:] - 1)[0] > 0
    skipped = fit.update(np.full((2, 10), np.nan)).marginals(1).mean[0].item()
    assert skipped - y[0, -1] == pytest.approx(550, rel=0.05)


@pytest.mark.parametrize("before", [0, 193, 1400])
@pytest.mark.parametrize("earlier_rate", [0, 30], ids=["launch", "relaunch"])
def test_a_week_on_sale_is_enough(before, earlier_rate):
    means = np.r_[np.full(100, earlier_rate), np.zeros(before), np.full(8, 30)]
    distribution, true = forecast(DAILY, means, 1)
    assert_near(distribution, true, relative=0.03, seen=7)
    assert 15 < distribution.quantile(0.05) < distribution.quantile(0.95) < 50


@pytest.mark.parametrize("days", [14, 100, 130, 900])
def test_a_stop_is_learnt_and_stays_learnt(days):
    distribution, _ = forecast(DAILY, np.r_[np.full(200, 30), np.zeros(days + 7)], 7)
    assert distribution.quantile(0.8).max() == 0
    assert distribution.mean.mean() < (3 if days == 14 else 0.1)


@pytest.mark.parametrize("weeks", [4, 12, 100])
def test_a_newly_closed_weekday_leaves_the_others_alone(weeks):
    steps = np.arange(7 * (53 + weeks))
    distribution, true = forecast(DAILY, 200 * ((steps % 7 < 6) | (steps < 7 * 52)), 7)
    assert distribution.quantile(0.9)[0, 6] == 0
    assert distribution.mean[0, 6] < (15 if weeks == 4 else 1)
    np.testing.assert_allclose(distribution.mean[0, :6], true[0, :6], rtol=0.03)
    np.testing.assert_allclose(distribution.quantile(0.05)[0, :6], 177, rtol=0.04)


@pytest.mark.parametrize("shock", [0, 0.2])
def test_totals_over_series_are_as_wide_as_their_shared_shocks(shock):
    random = np.random.default_rng(0)
    rates, groups = random.uniform(1, 18, (50, 1)), np.arange(50) % 2
    y = counts(rates * random.lognormal(0, shock, (2, 20_300))[groups])
    paths = DAILY.fit(y[:, :300], groups=groups).forecast(7, seed=0)
    for labels, future in ((groups, y[groups == 0, 300:]), (None, y[:, 300:])):
        low, high = paths.sum_series(labels).quantile([0.05, 0.95])[:, 0].mean(1)
        total = future.sum(0)
        assert 0.85 < ((low.item() <= total) & (total <= high.item())).mean() < 0.95


def test_a_drop_to_zero_is_unusual():
    y = np.r_[counts(np.full(59, 80))[0], 0]
    assert gt.unusual(pl.DataFrame({"ds": FIRST_DAY + np.arange(60), "y": y}))["y"].to_list() == [0]


def test_a_full_house_is_steadier_than_poisson():
    y = np.random.default_rng(0).binomial(100, 0.95, 200)
    low, high = DAILY.fit(y).marginals(1).quantile([0.05, 0.95]).flatten()
    assert 89 <= low <= 92
    assert 98 <= high <= 101


def test_a_regressors_effect_is_learnt_and_lent_to_a_series_that_never_had_it():
    flyer = (np.random.default_rng(1).random((12, 200)) < 0.1).astype(float)
    flyer[0], rates = 0, np.geomspace(40, 2, 12)[:, None]
    fit = DAILY.fit(counts(rates * 3.6**flyer), regressors={"flyer": flyer})
    means = fit.marginals(2, regressors={"flyer": [0, 1]}).mean
    np.testing.assert_allclose(means, rates * [1, 3.6], rtol=0.2)


FREQUENCIES = {
    "hourly": ((24, 168), 24, 48, (4, 40)),
    "daily": ((7,), 7, 14, (6, 80)),
    "business": ((5,), 5, 10, (8, 80)),
    "weekly": ((365.25 / 7,), 365.25 / 7, 8, (3, 6)),
    "monthly": ((12,), 12, 12, (3, 12)),
    "quarterly": ((4,), 4, 4, (5, 20)),
    "yearly": ((), 1, 3, (20, 60)),
}


@pytest.mark.parametrize("frequency", FREQUENCIES)
@settings(max_examples=10)
@given(
    level=st.floats(-1, 4),
    growth=st.floats(-0.7, 1.5),
    shape=st.sampled_from(["flat", "wave", "rough", "peak", "closed"]),
    length=st.floats(0, 1),
    series=st.sampled_from([1, 4]),
    gaps=st.sampled_from([0, 0.1]),
    seed=st.integers(0, 1000),
)
def test_the_mean_is_found(frequency, level, growth, shape, length, series, gaps, seed):
    """level: a power of ten. growth: the logarithm's, over the whole history."""
    seasons, period, horizon, (fewest, most) = FREQUENCIES[frequency]
    random, turns = np.random.default_rng(seed), fewest + length * (most - fewest)
    time = np.arange(round(turns * period) + horizon)
    phase = time % period / period
    season = {
        "flat": 1 + 0 * phase,
        "wave": 1 + 0.6 * np.sin(2 * np.pi * phase),
        "rough": random.lognormal(0, 0.4, 12)[(12 * phase + 1e-9).astype(int)],
        "peak": np.where(phase >= 0.75, 8, 1),
        "closed": np.where(phase >= 0.75, 0, 1),
    }[shape]
    means = np.tile(
        10**level * np.exp(growth * (time / (len(time) - horizon) - 1)) * season, (series, 1)
    )
    y = counts(means[:, :-horizon], seed)
    y[random.random(y.shape) < gaps] = np.nan
    found, true = (
        gt.Auto(seasons=seasons).fit(y).marginals(horizon).mean.numpy(),
        means[:, -horizon:],
    )
    # A mean of the same phase in each turn would be off by 0.8 of this root.
    size = means[:, -max(horizon, round(period)) :].mean()
    allowed = 0.15 * max(size, true.mean()) + 2.5 * np.sqrt(size / min(turns, 10))
    assert np.abs(found - true).mean() < allowed
