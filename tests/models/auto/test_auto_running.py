"""Updates, the network, the settings and old files."""

from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl
import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close
from zoo import COUNTS, bursts

import gputensor as gt
from gputensor.models.auto.panel import forecaster, refit

FORMAT_1 = Path(__file__).parents[2] / "fixtures" / "format_1"
WEEKLY = gt.Auto(seasons=[7])
FILTERS_ALONE = replace(WEEKLY, network=False)
EXACT = {"rtol": 0, "atol": 0, "equal_nan": True}


def eventful(steps):
    """With a launch, a stop, a closed weekday and a running total, all near the end."""
    time = np.arange(steps)
    late = time >= steps - 9
    means = [30 * late, 30 * ~late, 50 * ((time % 7 > 0) | (time < steps - 30)), 5 + 0 * time]
    y = np.random.default_rng(0).poisson(means).astype(float)
    y[3] = y[3].cumsum()
    return y


def has_network(fit):
    return "common.network.trust" in fit.state_dict()


def pinball(distribution, y):
    levels = np.arange(1, 10) / 10
    errors = y - distribution.quantile(levels).numpy()
    return (errors * (levels[:, None, None] - (errors < 0))).mean()


def crps(fit, y):
    return pinball(fit.marginals(y.shape[1]), y)


@pytest.mark.parametrize("steps", [267, 4203])
def test_without_the_network_any_updates_equal_one_fit(steps):
    y, price = eventful(steps), np.random.default_rng(1).random(steps)
    fit = FILTERS_ALONE.fit(y[:, :-40], regressors=price[:-40])
    for start, stop in ((-40, -12), (-12, -11), (-11, -2), (-2, None)):
        fit = gt.load(fit.update(y[:, start:stop], regressors=price[start:stop]).state_dict())
    assert_close(fit.state_dict(), FILTERS_ALONE.fit(y, regressors=price).state_dict(), **EXACT)


def test_most_updates_refit_nothing_and_few_refits_train():
    y = bursts(3, 1100)
    fit = WEEKLY.fit(y[:, :1024])
    with (
        mock.patch.object(forecaster, "refit_history", wraps=forecaster.refit_history) as refits,
        mock.patch.object(refit, "train", wraps=refit.train) as trainings,
    ):
        for step in range(1024, 1056):
            fit = fit.update(y[:, step, None])
    assert (refits.call_count, trainings.call_count) == (2, 0)
    assert has_network(fit)


def test_one_step_distributions_see_nothing_later_and_begin_with_the_marginal():
    y = np.vstack([eventful(300), bursts(8, 300)])
    fit, later = WEEKLY.fit(y[:, :285]), y[:, 285:]
    assert has_network(fit)
    means = fit.one_step(later).mean
    assert_close(means[:, :1], fit.marginals(1).mean)
    for step in (1, 7, 8):
        changed = np.where(np.arange(15) >= step, later[::-1] + 3, later)
        assert_close(fit.one_step(changed).mean[:, : step + 1], means[:, : step + 1])
    assert_close(means[4:, 2:3], fit.update(later[:, :2]).marginals(1).mean[4:])


def test_chunks_do_not_matter():
    y = np.vstack([eventful(150), bursts(26, 150)])
    with mock.patch("gputensor.models.auto.panel.history._MAX_SAMPLE", 16):
        whole = WEEKLY.fit(y, seed=0).forecast(5, samples=20).samples
        with mock.patch("gputensor.models.execution.chunks.CHUNK_CELLS", 5000):
            assert torch.equal(WEEKLY.fit(y, seed=0).forecast(5, samples=20).samples, whole)


def test_series_that_an_update_brings_are_as_if_they_had_been_there():
    y = np.random.default_rng(0).poisson(np.resize([9, 9, 30], (3, 263))).astype(float)
    y[1, :261] = np.nan
    frame = pl.DataFrame(
        {
            "unique_id": np.repeat(list("abc"), 263),
            "ds": np.tile(np.datetime64("2024-01-01") + np.arange(263), 3),
            "y": y.ravel(),
        }
    ).drop_nans()
    early = frame["ds"] < frame["ds"].unique().sort()[261]
    updated = gt.fit(frame.filter(early)).update(frame.filter(~early))
    assert updated.forecast(3).sort("unique_id").rows() == gt.forecast(frame, horizon=3).rows()


def test_the_network_learns_what_the_other_members_lack():
    """A flyer works only on the first three days of the week."""
    random, works = np.random.default_rng(0), np.arange(210) % 7 < 3
    flyer = (random.random((40, 210)) < 0.3).astype(float)
    means = 20 * (1 + 2 * flyer * works)
    y, past, future = random.poisson(means), {"flyer": flyer[:, :196]}, {"flyer": flyer[:, 196:]}
    with_it, without = (model.fit(y[:, :196], regressors=past) for model in (WEEKLY, FILTERS_ALONE))
    assert not has_network(without)
    errors = [
        np.abs(fit.marginals(14, regressors=future).mean.numpy() - means[:, 196:]).mean()
        for fit in (with_it, without)
    ]
    assert errors[0] < errors[1] / 2
    again = WEEKLY.fit(y[:, :196], regressors=past, seed=5)
    assert_close(*(fit.marginals(14, regressors=future).mean for fit in (again, with_it)), **EXACT)


@pytest.mark.parametrize(("series", "steps"), [(1, 200), (4, 400), (60, 30)])
def test_the_network_does_no_harm_where_there_is_nothing_to_learn(series, steps):
    y = np.random.default_rng(0).poisson(12, (series, steps + 100)).astype(float)
    with_it, without = (model.fit(y[:, :steps]) for model in (WEEKLY, FILTERS_ALONE))
    assert crps(with_it, y[:, steps:]) < 1.005 * crps(without, y[:, steps:])


def test_a_fit_needs_no_gradients_from_its_caller():
    y = bursts(10, 160)
    expected = WEEKLY.fit(y).marginals(2).mean
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(WEEKLY.fit(y).marginals(2).mean, expected)


def test_a_network_runs_on_a_gpu(device):
    here, there = (WEEKLY.fit(bursts(10, 160), device=one) for one in ("cpu", device))
    assert has_network(here)
    assert_close(there.marginals(2).mean.cpu(), here.marginals(2).mean, rtol=0.01, atol=0)


def test_a_fit_of_format_1_goes_on_as_the_mixture_that_it_was():
    old = gt.load(FORMAT_1 / "auto.safetensors")
    assert old.model == gt.Auto(seasons=[7], method="mixture")
    later = gt.load(old.update(COUNTS[1:3, old.steps : 40]).state_dict())
    assert_close(later.marginals(3).mean, old.model.fit(COUNTS[1:3, :40]).marginals(3).mean)


def test_a_fit_of_format_2_is_fitted_again_from_all_that_it_holds(caplog):
    path = FORMAT_1.with_name("format_2") / "auto.safetensors"
    old, saved = gt.load(path), load_file(path)
    fresh = old.model.fit(saved["y"], groups=[0, 0, 1, 1])
    assert "fitted again from its counts" in caplog.text
    assert_close(old.state_dict()["y"], saved["y"], **EXACT)
    assert_close(old.marginals(3).mean, fresh.marginals(3).mean, **EXACT)
    caplog.clear()
    gt.load(old.state_dict())
    assert not caplog.text


def test_a_short_history_takes_no_room_for_a_long_period():
    means = gt.Auto(seasons=[86_400, 7e9]).fit(COUNTS).marginals(2).mean
    np.testing.assert_allclose(means[:, 0], np.nanmean(COUNTS, 1), rtol=0.3, atol=0.3)


def test_a_setting_of_the_mixture_chooses_it():
    assert replace(gt.Auto(first_day=3), memory=0.9).fit(COUNTS).candidates[0].season == "none"
    assert gt.Auto(memory=0.9).fit(COUNTS).candidates[0].random_effect_variance > 0
    fit = WEEKLY.fit(COUNTS)
    assert_close(fit.weights.sum(1), torch.ones(5, dtype=torch.float64))
    best = fit.candidates[fit.weights[0].argmax()]
    (only,) = gt.load(gt.Auto(seasons=[7], candidates=[best]).fit(COUNTS).state_dict()).candidates
    assert only == gt.Candidate(season=best.season, discount=best.discount)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "panel", "memory": 0.9}, "memory is a setting of the method 'mixture'"),
        ({"cumulative": True, "tempering": 1}, "cumulative is a setting of the method 'panel'"),
        ({"method": "best"}, "method must be"),
        ({"network": "no"}, "network must be"),
        ({"first_day": "2024-01-01"}, "first_day must be a whole number"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(gt.InputError, match=message):
        gt.Auto(**settings)


@pytest.mark.parametrize(
    "name",
    [
        "y",
        "findings.state.level",
        "findings.leanings",
        "common.weights",
        "common.preferences.filters",
        "common.network.weights",
    ],
)
def test_a_damaged_file_is_refused(name):
    state = WEEKLY.fit(bursts(10, 160)).state_dict()
    with pytest.raises(gt.InputError, match="damaged"):
        gt.load(state | {name: state[name][..., :-1]})
