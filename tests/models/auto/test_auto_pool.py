"""Lumpy demand, episodes and regressors, each against the process that made it."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import gputensor as gt
from gputensor.kernels.auto.paths.definition import Renewal
from gputensor.models.auto.members.resampling import order_chances
from gputensor.models.auto.pool import stacking

DAILY = gt.Auto(seasons=[7])
LUMPY = {
    "rare orders": lambda random, shape: (random.random(shape) < 0.1) * random.poisson(100, shape),
    "overdispersed": lambda random, shape: random.negative_binomial(0.2, 0.004, shape),
    "two modes": lambda random, shape: random.poisson(np.where(random.random(shape) < 0.1, 120, 3)),
    "packs": lambda random, shape: 24 * random.poisson(0.7, shape),
}


def unrelated(random, steps):
    """Thirty series that drift, of which a third are sparse."""
    rates = np.geomspace(1, 300, 30)[:, None] * np.linspace(1, random.uniform(0.5, 2, 30), steps).T
    return random.poisson(rates) * (random.random(rates.shape) < np.resize([0.1, 1, 1], (30, 1)))


@pytest.mark.parametrize("kind", LUMPY)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), alone=st.booleans())
def test_lumpy_demand_gets_its_total_and_the_upper_end_of_that(kind, seed, alone):
    random = np.random.default_rng(seed)
    y, totals = LUMPY[kind](random, (1, 365)), LUMPY[kind](random, (4000, 28)).sum(1)
    fit = DAILY.fit(y if alone else np.vstack([y, unrelated(random, 365)]))
    # The history's own mean is off by this much, as a share.
    noise = totals.std() / totals.mean() * (28 / 365) ** 0.5
    assert abs(np.log(fit.marginals(28).mean[0].sum().item() / totals.mean())) < 0.15 + 3 * noise
    upper = fit.forecast(28, seed=0).samples[:, 0].sum(1).quantile(0.95).item()
    assert np.quantile(totals, 0.6) < upper < 2 * np.quantile(totals, 0.95)


def test_a_series_outside_the_sample_is_weighed_by_its_own_record():
    random = np.random.default_rng(0)
    y = np.vstack([random.poisson(9, (1100, 200)), LUMPY["rare orders"](random, (300, 200))])
    fit = gt.Auto(network=False).fit(y)
    rare = ~fit.state_dict()["findings.sampled"] & (torch.arange(1400) >= 1100)
    assert rare.sum() > 50
    assert fit.marginals(7).mean[rare].mean() == pytest.approx(10, rel=0.1)


def test_orders_come_in_their_packs():
    y = LUMPY["packs"](np.random.default_rng(0), 365)
    fit = DAILY.fit(y)
    assert (fit.forecast(7, seed=0).samples % 24 == 0).double().mean() > 0.95
    assert fit.log_prob([25]).isfinite().all()
    weights = fit.member_weights
    assert sum(weights.values()).item() == pytest.approx(1)
    assert weights["filters"] < 0.05


def test_a_customer_orders_when_it_is_due():
    """Every 4 to 6 weeks: five weeks on, the chance is a half, and one week on it is none."""
    random, y = np.random.default_rng(0), np.zeros((20, 156))
    for row, waited in zip(y, np.repeat([0, 4], 10), strict=True):
        weeks = 155 - waited - np.r_[0, random.integers(4, 7, 40).cumsum()]
        row[weeks[weeks >= 0]] = random.poisson(120, (weeks >= 0).sum())
    fit = gt.Auto(seasons=[365.25 / 7]).fit(y)
    distribution = fit.marginals(6)
    assert distribution.mean[:10, 0].max() < 5
    assert distribution.mean[10:, 0].mean() == pytest.approx(60, rel=0.15)
    assert distribution.quantile(0.95).max() < 160
    orders = (fit.forecast(3, seed=0).samples[:, 10:] > 60).sum(2)
    assert (orders == 1).double().mean() > 0.8


def test_the_chances_of_an_order_solve_the_renewal_equation():
    gaps, chances = np.array([0, 0.2, 0.5, 0.3]), [1.0]
    for step in range(1, 13):
        chances.append(
            sum(gaps[gap - 1] * chances[step - gap] for gap in range(1, min(step, 4) + 1))
        )
    hazards = torch.tensor(gaps / gaps[::-1].cumsum()[::-1])[None, None]
    renewal = Renewal(hazards, hazards.new_ones(1, 1, 12), torch.zeros(1, 1, dtype=torch.int64))
    np.testing.assert_allclose(order_chances(renewal)[0, 0], chances[1:], atol=1e-12)


def test_stacking_finds_the_optimum_that_scipy_does():
    random = np.random.default_rng(0)
    chances, prior = random.beta([2, 1, 3], [1, 1, 2], (300, 3)), np.array([0.2, 0.5, 0.3])

    def loss(logs):
        shares = np.exp(logs) / np.exp(logs).sum()
        divergence = shares @ np.log(shares / prior)
        return 25 * 0.3 * np.log1p(divergence / 0.3) - np.log(chances @ shares).sum()

    best = np.exp(optimize.minimize(loss, np.log(prior), tol=1e-10).x)
    given = torch.tensor(chances)[None], torch.ones(1, 300).double(), torch.tensor(prior).log()
    found = stacking._stacked(*given, 25, steps=40).exp()[0]
    np.testing.assert_allclose(found, best / best.sum(), atol=1e-4)


def means_of(model, means, horizon, **options):
    y = np.random.default_rng(0).poisson(means[:-horizon])
    return model.fit(y, **options).marginals(horizon).mean[0].numpy(), means[-horizon:]


@pytest.mark.parametrize("period", [10, 14])
def test_a_cycle_that_the_frequency_does_not_name_is_found_and_saved(period):
    means = np.where(np.arange(378) % period == 3, 300, 100)
    fit = gt.load(DAILY.fit(np.random.default_rng(0).poisson(means[:350])).state_dict())
    np.testing.assert_allclose(fit.marginals(28).mean[0], means[350:], rtol=0.1)


def test_noise_has_no_such_cycle():
    random = np.random.default_rng(0)
    y = random.negative_binomial(2, 0.1 / np.resize([1, 1, 1, 1, 2, 3, 2], (300, 400)))
    assert gt.Auto(seasons=[7], network=False).fit(y)._method.refit.period is None


def test_a_weekly_pattern_may_change():
    days = np.arange(560)
    means = 300 * np.where(days % 7 < 5, 1, np.where(days >= 497, 0.3, 0.8))
    found, true = means_of(DAILY, means, 14)
    assert np.average(np.abs(np.log(found / true)), weights=true) < 0.06


def test_a_weekend_market_keeps_its_size():
    found, true = means_of(DAILY, np.resize([0, 0, 0, 0, 0, 80, 40], 147), 7)
    np.testing.assert_allclose(found, true, rtol=0.1, atol=0.05)


def test_a_closure_does_not_become_a_season():
    months = np.arange(96)
    means = 1000 * np.where(np.isin(months % 12, [6, 7]), 1.5, 1)
    means[50:61] *= 0.05
    found, true = means_of(gt.Auto(seasons=[12]), means, 12)
    np.testing.assert_allclose(found / found.mean(), true / true.mean(), rtol=0.12)


def test_after_a_burst_the_earlier_level_stays_possible():
    means = np.full(120, 30)
    means[113:116] = 1500
    paths = DAILY.fit(np.random.default_rng(0).poisson(means)).forecast(14, seed=0).samples
    assert paths.sum(2).quantile(0.05) < 14 * 30 < paths.sum(2).quantile(0.95)


@pytest.mark.parametrize(("before", "after"), [(10, 20), (30, 9)])
def test_a_step_in_the_level_is_followed_beside_unrelated_series(before, after):
    random = np.random.default_rng(0)
    y = random.poisson(np.where(np.arange(500) < 458, before, after))
    found = DAILY.fit(np.vstack([y, unrelated(random, 500)])).marginals(28).mean[0].mean().item()
    assert found == pytest.approx(after, abs=abs(after - before) / 4)


def test_orders_that_have_become_common_are_forecast_so():
    random = np.random.default_rng(0)
    y = (random.random(500) < np.where(np.arange(500) < 400, 0.05, 0.4)) * random.poisson(40, 500)
    assert DAILY.fit(y).marginals(28).mean.mean().item() == pytest.approx(y[400:].mean(), rel=0.25)


def test_sizes_with_a_long_tail_keep_the_panels_mean():
    random = np.random.default_rng(0)
    y = (random.random((60, 365)) < 0.4) * random.lognormal(1.5, 1.3, (60, 365)).round()
    distribution = DAILY.fit(y).marginals(28)
    assert distribution.mean.mean().item() == pytest.approx(y.mean(), rel=0.1)
    assert distribution.members[0].mean().mean().item() == pytest.approx(y.mean(), rel=0.15)


@pytest.mark.parametrize("months", [18, 22])
@pytest.mark.parametrize("series", [1, 20])
def test_a_peak_that_has_come_once_is_counted_once(months, series):
    means = np.where(np.arange(months + 12) % 12 >= 10, 300, 50)
    y = np.random.default_rng(0).poisson(means[:months], (series, months))
    found = gt.Auto(seasons=[12]).fit(y).marginals(12).mean.mean(0)
    assert found.sum().item() == pytest.approx(means[months:].sum(), rel=0.25)
    assert found.max() < 1.2 * 300


def test_an_item_of_the_summer_comes_back():
    days = np.arange(2 * 365 + 178) % 365
    y = np.random.default_rng(0).poisson(10 * ((days >= 150) & (days < 240)), (6, len(days)))
    fit = gt.Auto(seasons=[7, 365.25], first_day=17_532).fit(y[:, :-28])
    assert fit.marginals(28).mean.mean().item() == pytest.approx(10, rel=0.4)


def test_a_regressor_that_never_varied_is_said_to_be_left_out(caplog):
    fit = DAILY.fit(np.random.default_rng(0).poisson(20, 99), regressors={"price": np.full(99, 10)})
    usual, cut = (fit.marginals(1, regressors={"price": [one]}).mean for one in (10, 2))
    assert usual == cut
    assert "'price' has never varied" in caplog.text
    assert "outside" not in caplog.text


def test_one_mistyped_price_does_not_hide_the_others_effect():
    random = np.random.default_rng(0)
    price = random.uniform(8, 11, 365)
    y = random.poisson(20 * (price / 10) ** -2)
    price[100] = 1000
    found = DAILY.fit(y, regressors={"price": price}).marginals(2, regressors={"price": [8.2, 11]})
    np.testing.assert_allclose(found.mean[0], 20 * np.array([0.82, 1.1]) ** -2, rtol=0.1)


def test_a_sale_out_of_season_is_no_vast_level():
    y = np.random.default_rng(0).poisson(np.tile([0] * 10 + [500, 500], 5)[:-7])
    y[-3:] = 40
    assert gt.Auto(seasons=[12]).fit(y).marginals(12).quantile(0.5).max() < 20 * 500


@pytest.mark.parametrize("future", [4.49, 5.49, 500])
def test_a_price_that_hardly_moved_says_little_beyond_its_range(future, caplog):
    random = np.random.default_rng(0)
    price = np.where(random.random(200) < 0.1, 4.98, 4.99)
    fit = DAILY.fit(random.poisson(50, 200), regressors={"price": price})
    usual = fit.marginals(1, regressors={"price": [4.99]})
    assert not caplog.text
    beyond = fit.marginals(1, regressors={"price": [future]})
    assert "a future value of 'price' is outside its past range" in caplog.text
    assert beyond.mean.item() == pytest.approx(50, rel=0.2)
    assert beyond.variance > 2 * usual.variance


def test_an_effect_may_be_curved():
    random, wanted = np.random.default_rng(0), np.array([2.0, 15, 28])
    warmth = random.uniform(0, 30, 365)
    y = random.poisson(40 * np.exp(0.004 * (warmth - 15) ** 2))
    found = DAILY.fit(y, regressors={"warmth": warmth}).marginals(3, regressors={"warmth": wanted})
    np.testing.assert_allclose(found.mean[0], 40 * np.exp(0.004 * (wanted - 15) ** 2), rtol=0.06)
