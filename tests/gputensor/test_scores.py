import numpy as np
import pytest
import torch
from agreement import assert_uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gputensor as gt
from gputensor import scores

SAMPLES = st.lists(st.integers(0, 12), min_size=1, max_size=25)


def one_cell(samples):
    return gt.Forecast(np.array(samples, dtype=float).reshape(-1, 1, 1))


@given(SAMPLES, st.integers(0, 15))
def test_rps_is_the_papers_sum(samples, y):
    expected = sum((np.mean(np.array(samples) <= j) - (y <= j)) ** 2 for j in range(20))
    assert scores.rps(one_cell(samples), [y]).item() == pytest.approx(expected)


def test_pinball_and_crps_by_hand():
    forecast = one_cell(range(1, 21))  # its α-quantile is 20α
    np.testing.assert_allclose(scores.pinball(forecast, [10], [0.1, 0.9]).flatten(), [0.8, 0.8])
    expected = 2 * np.mean([k / 20 * (30 - k) for k in range(1, 20)])
    assert scores.crps(forecast, [30]).item() == pytest.approx(expected)


def test_point_scores_by_hand():
    point, y = [[2.0, 2.0, 2.0]], [[0, 8, np.nan]]
    for found, expected in [
        (scores.absolute_error(point, y), [2, 6, np.nan]),
        (scores.relative_error(point, y), [2, 6 / 9, np.nan]),
        (scores.ape(point, y), [np.nan, 0.75, np.nan]),
        (scores.zape(point, y, zero_cost=0.5), [1, 0.75, np.nan]),
        (scores.scaled_squared_error(point, y, [[1, np.nan, 3]]), [1, 9, np.nan]),
        (scores.scaled_squared_error(point, y, [[0, 0]]), [np.nan] * 3),
    ]:
        np.testing.assert_allclose(found, [expected])


@pytest.mark.parametrize(
    ("loss", "optimum"),
    [
        (scores.absolute_error, lambda forecast: forecast.quantile(0.5)),
        (scores.relative_error, scores.relative_error_point),
        (scores.ape, scores.minus_one_median),
        (scores.zape, scores.zape_point),
        (
            lambda f, y: scores.zape(f, y, zero_cost=0.1),
            lambda f: scores.zape_point(f, zero_cost=0.1),
        ),
    ],
)
@given(SAMPLES)
def test_no_point_forecast_beats_the_optimal_one(loss, optimum, samples):
    def risk(point):
        return loss(np.full(len(samples), point), samples).nansum().item()

    assert risk(optimum(one_cell(samples)).item()) <= min(map(risk, np.arange(0, 13, 0.5))) + 1e-9


def test_log_score_of_a_known_distribution():
    distribution = gt.BernoulliDGLM(discount=1).fit([1, 1, 0]).marginals(2)
    np.testing.assert_allclose(scores.log_score(distribution, [1, 0]), -np.log([[0.6, 0.4]]))


@pytest.mark.parametrize("model", [gt.DCMM(), gt.NormalDLM()])
def test_pit_is_uniform_for_the_true_distribution_only(model):
    fit = model.fit(np.random.default_rng(0).poisson(1.5, (2000, 20)))
    y = fit.forecast(1, samples=1, seed=1).samples[0]
    for forecast in (fit.marginals(1), fit.forecast(1, samples=500, seed=2)):
        assert_uniform(scores.randomized_pit(forecast, y, seed=0))
        with pytest.raises(AssertionError):
            assert_uniform(scores.randomized_pit(forecast, y + 1, seed=0))


def test_hpd_skips_the_valley_that_a_central_interval_covers():
    samples = np.repeat([0, 1, 2, 3], [45, 4, 11, 40]).astype(float)
    forecast, y = gt.Forecast(np.tile(samples[:, None, None], (1, 1, 6))), [0, 1, 2, 3, 4, np.nan]
    np.testing.assert_array_equal(scores.hpd_coverage(forecast, y, 0.8), [[1, 0, 0, 1, 0, np.nan]])
    np.testing.assert_array_equal(scores.hpd_coverage(forecast, y, 0.9), [[1, 0, 1, 1, 0, np.nan]])
    np.testing.assert_array_equal(
        scores.central_coverage(forecast, y, 0.8), [[1, 1, 1, 1, 0, np.nan]]
    )


@pytest.mark.parametrize("distribution", [stats.poisson(1e6), stats.norm(0, 0.01)])
def test_coverage_of_spread_out_values_is_near_its_level(distribution):
    values = distribution.rvs((1001, 3000, 1), random_state=0)
    forecast = gt.Forecast(values[1:])
    assert scores.central_coverage(forecast, values[0], 0.8).mean() == pytest.approx(0.8, abs=0.03)
    assert scores.hpd_coverage(forecast, values[0], 0.8).mean() == pytest.approx(0.8, abs=0.04)


def test_binary_calibration():
    result = scores.binary_calibration(
        [0.1, 0.2, 0.8, 0.9, 0.9, 0.5], [0, 3, 1, 2, 0, np.nan], bins=4
    )
    np.testing.assert_allclose(result.probability, [0.15, 2.6 / 3])
    np.testing.assert_allclose(result.frequency, [0.5, 2 / 3])
    assert result.cells.tolist() == [2, 3]
    np.testing.assert_allclose(
        [result.low[1], result.high[1]], stats.binomtest(2, 3).proportion_ci(method="wilson")
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: scores.crps(one_cell([1]), [1, 2]),
            r"shape \[1, 2\], but the forecast has \[1, 1\]",
        ),
        (lambda: scores.absolute_error(torch.ones(3, 1), torch.ones(3)), "shape"),
        (lambda: scores.log_score(one_cell([1]), [1]), "marginals"),
        (lambda: scores.rps(gt.DCMM().fit([1]).marginals(1), [1]), "sample paths"),
        (lambda: scores.hpd_coverage(one_cell([1]), [1], 90), "level must lie"),
        (lambda: scores.binary_calibration([1.5], [1]), "from 0 to 1"),
    ],
)
def test_errors(call, message):
    with pytest.raises(gt.InputError, match=message):
        call()


def test_burstiness_is_the_mean_change_over_the_mean():
    found = gt.scores.burstiness([[0, 4, 0, 4], [3, 3, 3, 3], [2, 4, np.nan, 6], [0, 0, 0, 0]])
    np.testing.assert_allclose(found, [2, 0, 0.5, np.nan])
