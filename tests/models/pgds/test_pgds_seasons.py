"""The seasons that PGDS finds when it is given none."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gputensor as gt
from gputensor.models.inputs.entries import read_tensor_entries
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.pgds.data import arrange
from gputensor.models.pgds.seasons import find_seasons

WEEK = np.array([1, 1, 1, 1.2, 1.5, 3, 2.5])
RUN = {"chains": 2, "warmup": 200, "draws": 10, "thin": 2, "seed": 0}


def found_in(y):
    options = RunOptions.resolve(y, None, None, "torch", 0)
    return find_seasons(arrange(read_tensor_entries(y, "count", options), ()))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(period=st.integers(2, 30), drift=st.floats(0, 0.05))
def test_a_planted_period_is_found_under_a_drifting_level(period, drift):
    random = np.random.default_rng(period)
    profile = random.permutation(np.linspace(1, 4, period))
    level = np.exp(random.normal(0, drift, 12 * period + 30).cumsum())
    assert found_in(
        random.poisson(8 * level * np.resize(profile, len(level)), (6, len(level)))
    ) == (period,)


def test_the_days_of_a_week_are_found_around_the_hours():
    hours = 2 + np.sin(np.arange(24) * np.pi / 12)
    rates = np.tile(np.outer(WEEK, hours).flatten(), 6)
    assert found_in(np.random.default_rng(0).poisson(rates, (10, len(rates)))) == (24, 7)


@pytest.mark.parametrize("steps", [1, 2, 30, 60, 400])
def test_noise_walks_and_zeros_have_no_season(steps):
    random = np.random.default_rng(steps)
    for drift in np.repeat([0, 0.2], 20):
        level = 5 * np.exp(random.normal(0, drift, steps).cumsum())
        assert found_in(random.negative_binomial(2, 2 / (2 + level), (3, steps))) == ()
    assert found_in(np.zeros((3, steps))) == ()


def test_gaps_on_fixed_days_are_no_season():
    y = np.random.default_rng(0).poisson(30, (10, 140)).astype(float)
    y[:3, ::7] = y[:, 3::14] = np.nan
    assert found_in(y) == ()


def test_a_default_fit_forecasts_the_week_that_it_found_and_keeps_it(caplog, tmp_path):
    caplog.set_level(logging.INFO, "gputensor")
    y = np.random.default_rng(0).poisson(10 * np.tile(WEEK, 9), (5, 63))
    fit = gt.PGDS(rank=2).fit(y[:, :56], **RUN)
    assert "PGDS found seasons=(7,)" in caplog.text
    np.testing.assert_allclose(fit.forecast(7, seed=0).mean.mean(0), 10 * WEEK, rtol=0.25)
    fit.update(y[:, 56:], warmup=2).save(tmp_path / "fit")
    assert gt.load(tmp_path / "fit").model.seasons == (7,)
    assert gt.PGDS(rank=2, seasons=()).fit(y, **RUN).model.seasons == ()
