"""What a BTF finds with no settings, and what it says of that."""

import numpy as np
import pytest
import torch

import gputensor as gt
from gputensor.models.btf.thresholds import snapped

BRIEF = {"warmup": 5, "draws": 4, "thin": 1, "seed": 0}


def by_rule(steps, rate, seed=0):
    random = np.random.default_rng(seed)
    y = list(random.poisson(random.choice([30, 60], 10)))
    while len(y) < steps:
        y.append(random.poisson(rate(y, random)))
    return y


def exactly_one_high(y, random):
    return 60 if ((y[-7] > 45) != (y[-9] > 45)) != (random.random() < 0.05) else 30


@pytest.mark.parametrize("model", [gt.BTF(), gt.BTF.paper(pretraining=0)], ids=["own", "paper"])
def test_lags_that_matter_only_together_are_found(model):
    inclusion = model.fit(by_rule(1000, exactly_one_high), **BRIEF).lag_inclusion[0, 0]
    assert (inclusion[[6, 8]] > 0.99).all()
    assert inclusion.sum() < 2.5


def test_selection_that_is_cut_short_says_so_and_names_its_own_option(caplog):
    gt.BTF().fit(by_rule(1000, exactly_one_high), selection_sweeps=(0, 20), **BRIEF)
    assert "lag selection has not settled for 1 series" in caplog.text
    assert "raise selection_sweeps" in caplog.text


@pytest.mark.parametrize("threshold", [29, 33, 41])
def test_a_threshold_inside_a_level_brings_no_other_lags(threshold):
    y = by_rule(2000, lambda y, _: 30 if y[-1] >= threshold else 50)
    fit = gt.BTF(max_levels=5).fit(y, **BRIEF)
    assert threshold in fit.thresholds
    assert fit.thresholds.shape == (1, 4)
    np.testing.assert_allclose(fit.lag_inclusion[0, 0], np.eye(10)[0], atol=0.1)


def test_each_threshold_moves_to_the_best_cut_near_it():
    fine, votes = torch.arange(1.0, 13)[None], torch.zeros(1, 12)
    votes[0, [1, 3, 7, 11]] = torch.tensor([2.0, 3, 1, 4])
    coarse = torch.tensor([[3, 7, 11, torch.inf]])
    assert snapped(coarse, fine, votes).tolist() == [[4, 7, 12, torch.inf]]


def test_noise_gets_no_warning_and_chains_in_two_modes_do(caplog):
    gt.BTF().fit(np.random.default_rng(0).poisson(9, 400), seed=0)
    assert caplog.text == ""
    y = by_rule(400, lambda y, _: 30 if y[-1] >= 40 else 50)
    with_lag, without = (
        gt.BTF(max_lag=1, classes=[k], levels=(40,)).fit(y, chains=2, seed=0) for k in (2, 1)
    )
    assert with_lag.summary().warning is without.summary().warning is None
    with_lag._record.draws["predicted"][1] = without.draws["predicted"][1]
    assert "Run longer" in with_lag.summary().warning
    with_lag._sampler.chosen.classes[1] = 1
    assert "its own choice of lags" in gt.load(with_lag.state_dict()).summary().warning


def test_the_predictions_that_are_diagnosed_are_the_one_step_means():
    y = by_rule(121, lambda y, _: 30 if y[-2] >= 40 else 50)
    # After these two counts, the next step has the lags of the last row.
    fit = gt.BTF(max_lag=2).fit(y, chains=2, **BRIEF)
    mean = fit.one_step([*y[-3:-1], 0]).mean[0, -1]
    assert fit.draws["predicted"][:, :, 0, -1].mean() == pytest.approx(mean)


def test_the_mixtures_rates_are_kept():
    y = by_rule(600, lambda _, random: random.choice([4, 30, 90]))
    fit = gt.load(gt.BTF(max_lag=1, levels="mixture").fit(y, **BRIEF).state_dict())
    np.testing.assert_allclose(fit.mixture_rates[0], [4, 30, 90], rtol=0.15)
    with pytest.raises(gt.InputError, match="levels='mixture'"):
        _ = gt.BTF(max_lag=1).fit(y[:40], **BRIEF).mixture_rates
