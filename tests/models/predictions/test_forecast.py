import numpy as np
import pytest
import torch

import gputensor as gt
from gputensor.models.execution import chunks

PATHS = np.random.default_rng(0).poisson(4, (100, 5, 3)).astype(float)


@pytest.fixture(params=[10**6, 600], ids=["whole", "chunked"])
def forecast(request, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_CELLS", request.param)
    return gt.Forecast(PATHS)


def test_mean_and_quantiles(forecast):
    levels = [0.001, 0.25, 0.5, 0.999]
    np.testing.assert_allclose(forecast.mean, PATHS.mean(0))
    np.testing.assert_array_equal(
        forecast.quantile(levels), np.quantile(PATHS, levels, axis=0, method="inverted_cdf")
    )
    assert forecast.quantile(0.5).shape == (5, 3)


def test_a_level_that_rounds_up_still_picks_its_own_rank():
    forecast = gt.Forecast(np.arange(1.0, 101).reshape(100, 1, 1))
    assert forecast.quantile([0.07, 0.0701]).flatten().tolist() == [7, 8]
    assert forecast.quantile(torch.tensor([0.05, 0.55])).flatten().tolist() == [5, 55]


def test_totals_and_exceedance(forecast):
    stock = np.arange(5)[:, None] + 8
    np.testing.assert_allclose(
        forecast.cumulative().exceedance(stock), (PATHS.cumsum(2) > stock).mean(0)
    )
    np.testing.assert_allclose(forecast.cdf(4), (PATHS <= 4).mean(0))


def test_sums_over_groups(forecast):
    grouped = forecast.sum_series(["b", "a", "b", "b", "a"])
    expected = np.stack([PATHS[:, [1, 4]].sum(1), PATHS[:, [0, 2, 3]].sum(1)], 1)
    np.testing.assert_array_equal(grouped.samples, expected)
    np.testing.assert_array_equal(forecast.sum_series().samples, PATHS.sum(1, keepdims=True))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda forecast: forecast.quantile([0.5, 95]), r"\(0, 1\), not 95"),
        (lambda forecast: forecast.quantile([]), "must not be empty"),
        (lambda forecast: forecast.exceedance(np.ones(5)), r"shape \[5\].*\[5, 3\]"),
        (lambda forecast: forecast.sum_series(["a"]), "each of the 5 series"),
        (lambda forecast: forecast.sum_series(["a", None, "a", "a", "a"]), "none missing"),
        (lambda _: gt.Forecast(PATHS[0]), r"\[sample, series, horizon\]"),
        (lambda _: gt.Forecast(PATHS * np.nan), r"samples\[0, 0, 0\] is not finite"),
    ],
)
def test_errors(call, message):
    with pytest.raises(gt.InputError, match=message):
        call(gt.Forecast(PATHS))
