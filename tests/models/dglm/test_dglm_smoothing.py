"""Looking back, against Gaussian conditioning; and the learnt dispersion, against planted ones."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import gputensor as gt

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(1, 3, 30)
Y = 5 + 0.3 * np.arange(30) + 2 * X + RANDOM.normal(size=30)
Y[[3, 11, 12, 13, 29]] = np.nan


def test_smoothing_is_conditioning_the_joint_normal_distribution(backend):
    """The discounts set each step's evolution variance, which is read off the filter here."""
    parts = [gt.Slope(variance=1e6, damping=1), gt.Level(variance=1e6), gt.Regression(variance=1e6)]
    model = gt.NormalDLM(components=parts, discount=0.9, volatility_discount=1)
    prior = gt.Prior([4, 0, 1], np.diag([9, 1, 4]), noise_variance=1, dof=5)
    fit = model.fit(Y, regressors={"x": X}, prior=prior, backend=backend)
    move, blocks = (
        np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]]),
        np.array([[1, 1, 0]] * 2 + [[0, 0, 1]]),
    )
    design = np.column_stack([np.ones(30), np.zeros(30), X])
    noises, covariance = [np.diag([9.0, 1, 4])], np.diag([9.0, 1, 4])
    for row, value in zip(design[:-1], Y, strict=False):
        link = covariance @ row
        covariance = covariance - ~np.isnan(value) * np.outer(link, link) / (row @ link + 1)
        covariance = move @ covariance @ move.T
        noises.append(covariance * blocks * (1 / 0.9 - 1))
        covariance = covariance + noises[-1]
    powers = [np.linalg.matrix_power(move, steps) for steps in range(30)]
    paths = np.block([[powers[t - s] * (s <= t) for s in range(30)] for t in range(30)])
    mean, joint = (
        paths[:, :3] @ [4, 0, 1],
        paths @ torch.block_diag(*map(torch.tensor, noises)).numpy() @ paths.T,
    )
    every, seen = np.kron(np.eye(30), np.ones(3)) * design.ravel(), ~np.isnan(Y)
    errors, spread = Y[seen] - every[seen] @ mean, every[seen] @ joint @ every[seen].T + np.eye(25)
    gain = np.linalg.solve(spread, every[seen] @ joint).T
    mean, joint = mean + gain @ errors, joint - gain @ every[seen] @ joint
    noise = (5 + errors @ np.linalg.solve(spread, errors)) / 30
    for position, found in enumerate(fit.smooth().values()):
        np.testing.assert_allclose(found.mean[0], mean[position::3], rtol=1e-6)
        np.testing.assert_allclose(
            found.variance[0], noise * np.diag(joint)[position::3], rtol=1e-5
        )
    predictives = stats.t(30, every @ mean, np.sqrt(noise * (1 + np.diag(every @ joint @ every.T))))
    np.testing.assert_allclose(fit.impute()[0], np.where(seen, Y, predictives.mean()), rtol=1e-6)
    np.testing.assert_allclose(
        fit.impute(quantiles=0.9)[0], np.where(seen, Y, predictives.ppf(0.9)), rtol=1e-6
    )


@pytest.mark.parametrize("model", [gt.DCMM, gt.PoissonDGLM])
def test_gaps_get_the_season_the_regressor_and_intervals_that_cover(model):
    random = np.random.default_rng(0)
    price = 1000 * random.uniform(1, 2, (20, 210))
    rates = 300 * np.resize([1, 1, 1, 1, 1, 2, 3], 210) * np.exp(-price / 1000)
    whole = random.poisson(rates * random.gamma(20, 1 / 20, rates.shape)).astype(float)
    hidden = (random.random(rates.shape) < 0.15) | (np.arange(210) < 5)
    y = np.where(hidden, np.nan, whole)
    fit = model(seasons=(7,)).fit(y, regressors={"price": price})
    assert np.abs(fit.impute().numpy() / rates - 1)[hidden].mean() < 0.1
    low, high = fit.impute(quantiles=[0.05, 0.95]).numpy()
    assert 0.85 < ((low <= whole) & (whole <= high))[hidden].mean() < 0.96
    np.testing.assert_allclose(fit.smooth()["price"].mean.mean(0), -1e-3, rtol=0.2)


def test_the_past_goes_through_updates_interventions_and_files():
    y = np.where(np.arange(60) % 10 == 4, np.nan, np.repeat([20, 80], 30))
    first = gt.PoissonDGLM().fit(y[:30])
    assert_close(first.update(y[30:]).impute(), gt.PoissonDGLM().fit(y).impute())
    told = gt.load(first.intervene(shift=np.log(4), variance=0.5).update(y[30:]).state_dict())
    np.testing.assert_allclose(told.impute()[0], np.repeat([20, 80], 30), rtol=0.05)
    with pytest.raises(gt.InputError, match="keep_data=True"):
        gt.PoissonDGLM().fit(y, keep_data=False).impute()


def test_large_data_are_kept_only_if_asked_for(monkeypatch):
    monkeypatch.setattr("gputensor.models.dglm.past._MOST_CELLS", 40)
    usual, asked = (gt.NormalDLM().fit(Y, keep_data=keep).update(Y) for keep in (None, True))
    assert asked.impute().shape == (1, 60)
    assert not any(name.startswith("past") for name in usual.state_dict())


@pytest.mark.parametrize("mean", [3, 3000])
@pytest.mark.parametrize("variance", [0, 0.05, 0.5])
def test_the_dispersion_is_learnt_and_the_intervals_cover(mean, variance):
    random = np.random.default_rng(0)
    noise = random.gamma(1 / variance, variance, (40, 400)) if variance else np.ones((40, 400))
    y = random.poisson(mean * noise)
    fit = gt.PoissonDGLM().fit(y[:, :300])
    planted = float(torch.tensor(1 / variance).polygamma(1)) if variance else 0
    assert fit.dispersion.median() == pytest.approx(planted, rel=0.15, abs=0.1 / mean)
    pit = gt.scores.randomized_pit(fit.one_step(y[:, 300:]), y[:, 300:], seed=0)
    assert ((pit > 0.05) & (pit < 0.95)).double().mean() == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("model", [gt.PoissonDGLM, gt.DCMM])
@pytest.mark.parametrize("size", [1, 10])
def test_a_strong_season_does_not_pass_for_dispersion(model, size, backend):
    random, rates = np.random.default_rng(0), size * np.resize([5, 5, 5, 5, 20, 40, 2], 133)
    y, truth = random.poisson(rates, (50, 133)), random.poisson(rates[126:], (500, 50, 7))
    fit = model(seasons=(7,)).fit(y[:, :126], backend=backend)
    own, best = (
        gt.scores.crps(one, y[:, 126:]).mean() for one in (fit.marginals(7), gt.Forecast(truth))
    )
    assert own < 1.2 * best
    assert fit.dispersion.median() < 0.03


def test_a_dispersion_that_is_given_stays():
    y = np.random.default_rng(0).poisson([5, 500] * 50)
    assert gt.DCMM(random_effect_variance=0.2).fit(y).dispersion == 0.2
    assert gt.DCMM(random_effect=0.5).fit(y).dispersion == gt.DCMM.paper().fit(y).dispersion == 0
    assert gt.DCMM.paper(seasons=(7,)) == gt.DCMM(
        seasons=(7,), discount=0.99, random_effect=1, occurrence=gt.BernoulliDGLM(discount=0.999)
    )
