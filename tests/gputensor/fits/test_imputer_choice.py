import logging
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import gputensor as gt
from gputensor.cli import app
from gputensor.fits.imputer_choice import hidden_like


def table(y, **step):
    times = [datetime(2024, 1, 1) + timedelta(**step) * n for n in range(y.shape[1])]
    return pl.DataFrame({"ds": times, **{f"s{n}": row for n, row in enumerate(y)}}).fill_nan(None)


def test_hidden_cells_keep_the_gaps_lengths_and_which_series_share_them():
    gaps = np.zeros((5, 400), bool)
    gaps[:3, 100:110] = True
    hidden = hidden_like(gaps, np.random.default_rng(0))
    assert (hidden[:3] == hidden[0]).all()
    assert not hidden[3:].any()
    assert hidden[0].sum() >= 60
    assert hidden[0].sum() / (np.diff(hidden[0].astype(int)) > 0).sum() > 9


@given(st.integers(1, 6), st.integers(1, 60), st.floats(0, 1), st.integers(0, 99))
def test_hidden_cells_are_observed_and_leave_each_series_half(series, steps, share, seed):
    random = np.random.default_rng(seed)
    gaps = random.random((series, steps)) < share
    hidden = hidden_like(gaps, random)
    assert not (hidden & gaps).any()
    assert (2 * hidden.sum(1) <= (~gaps).sum(1)).all()


@pytest.mark.slow
def test_a_day_on_which_all_sensors_are_out_gets_its_rush_hour(caplog):
    hours = np.arange(24 * 21)
    rates = np.outer([10, 6, 3], 1 + 9 * np.exp(-((hours % 24 - 8) ** 2) / 4))
    y = np.random.default_rng(0).poisson(rates).astype(float)
    y[:, 240:264] = np.nan
    with caplog.at_level(logging.INFO, "gputensor"):
        filled = gt.impute(table(y, hours=1))[:, 1:].to_numpy().T
    # Any seasonal model may win. Its means must be nearer than the counts themselves would be.
    assert (np.abs(filled - rates) / np.sqrt(rates))[:, 240:264].max() < 1
    assert "cells hidden like the gaps" in caplog.text


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_shared_shocks_choose_a_tensor_model_and_own_drifts_a_dynamic_one(shared, caplog):
    random = np.random.default_rng(0)
    drifts = random.normal(0, 0.06, (12, 140)).cumsum(1)
    rates = 80 * np.exp(np.tile(random.normal(0, 0.6, 140), (12, 1)) if shared else drifts)
    gaps = random.random(rates.shape) < 0.1
    with caplog.at_level(logging.INFO, "gputensor"):
        filled = gt.impute(table(np.where(gaps, np.nan, random.poisson(rates)), days=1))
    assert ("chose BLRHS" if shared else "chose PoissonDGLM") in caplog.text
    assert np.abs(filled[:, 1:].to_numpy().T / rates - 1)[gaps].mean() < 0.1


@pytest.mark.parametrize("row", [[4, np.nan], [0, 0, np.nan, 0, 0, 0], [5, 7, np.nan, 6, 5, 7]])
def test_the_command_chooses_for_a_tiny_table_and_says_so(tmp_path, row):
    table(np.array([row]), days=1).write_csv(tmp_path / "y.csv")
    result = CliRunner().invoke(app, ["impute", str(tmp_path / "y.csv")], catch_exceptions=False)
    assert "chose " in result.stderr or "too few counts to compare" in result.stderr
    filled = pl.read_csv(result.stdout_bytes)["s0"].to_numpy()[np.isnan(row)]
    assert filled == pytest.approx(np.nanmean(row), abs=1.5)
