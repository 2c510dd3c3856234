import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow
from scipy import optimize, special, stats

import gputensor as gt

WEEK = np.log([1, 0.6, 0.7, 0.9, 1.1, 1.6, 1.5])
WEEK -= WEEK.mean()


def sales(rates, loadings, steps, season=WEEK):
    effects = np.multiply.outer(loadings, np.resize(season, steps))
    return (
        np.random.default_rng(0).poisson(np.asarray(rates)[:, None] * np.exp(effects)).astype(float)
    )


Y = sales([30, 4, 0.5, 9], [1, 1, 1, 0], 50)
Y[1, 7:12] = Y[3, :20] = np.nan
MODELS = [
    gt.MultiScale(seasons=(7,), samples=4),
    gt.MultiScale(seasons=(7,), factors=("season_7", "noise"), update="moments"),
    gt.Auto(seasons=(7,), method="mixture"),
    gt.Auto(seasons=(7,)),
]
both_methods = pytest.mark.parametrize("method", ["panel", "mixture"])


def conjugate_step(mean, covariance, design, y, binary):
    """Appendix A.1: the probability of y, and the state's posterior moments."""
    f, link = design @ mean, covariance @ design
    q, psi, trigamma = design @ link, special.digamma, lambda x: special.polygamma(1, x)
    if binary:

        def errors(logs):
            a, b = np.exp(logs)
            return psi(a) - psi(b) - f, trigamma(a) + trigamma(b) - q

        a, b = np.exp(optimize.fsolve(errors, [0, 0], xtol=1e-12))
        chance, a, b = (a if y else b) / (a + b), a + y, b + 1 - y
        g, p = psi(a) - psi(b), trigamma(a) + trigamma(b)
    else:
        a = optimize.brentq(lambda a: trigamma(a) - q, 1e-3, 1e9, xtol=1e-14)
        b = np.exp(psi(a) - f)
        chance = stats.nbinom.pmf(y, a, b / (1 + b))
        g = psi(a + y) - np.log(b + 1)
        p = trigamma(a + y)
    return chance, mean + link * (g - f) / q, covariance - np.outer(link, link) * (1 - p / q) / q


def test_an_update_weighs_the_samples_as_the_paper_does(backend):
    random = np.random.default_rng(0)
    factors = np.stack([np.resize(WEEK, 41), np.cos(np.arange(41))], 1) + random.normal(
        0, 0.4, (5, 41, 2)
    )
    series_model = gt.DCMM(discount=0.99, random_effect=1, outlier_limit=math.inf)
    model = gt.MultiScale(series_model=series_model, loading_discount=0.99)
    fit = model.fit(sales([3], [1], 40), factor_samples=factors[:, :40], backend=backend)
    steps = {}
    for name, y in (("occurrence", 1), ("count", 6)):
        state = fit._method.families[0].parts[name].state
        prior = state.mean[0].numpy(), state.covariance[0].numpy()
        each = [
            conjugate_step(*prior, np.append(1, phi), y, name == "occurrence")
            for phi in factors[:, 40]
        ]
        steps[name] = [np.array(field) for field in zip(*each, strict=True)]
    likelihoods = steps["occurrence"][0] * steps["count"][0]
    assert fit.log_prob([7], factor_samples=factors[:, 40:]) == pytest.approx(
        np.log(likelihoods.mean())
    )
    after = fit.update([7], factor_samples=factors[:, 40:])
    weights = likelihoods / likelihoods.sum()
    for name, (_, means, covariances) in steps.items():
        covariance = np.tensordot(weights, covariances, 1) + np.cov(
            means.T, aweights=weights, bias=True
        )
        covariance[0, 0] /= 0.99
        covariance[1:, 1:] /= 0.99
        state = after._method.families[0].parts[name].state
        np.testing.assert_allclose(state.mean[0], weights @ means, rtol=1e-7)
        np.testing.assert_allclose(state.covariance[0], covariance, rtol=1e-6, atol=1e-10)


def test_matched_moments_agree_with_samples_and_find_the_loadings():
    y = sales([200] * 6 + [10, 10], [1] * 6 + [0, 2], 210)
    model = gt.MultiScale(seasons=(7,), series_model=gt.PoissonDGLM(random_effect=1), samples=200)
    sampled, matched = (
        one.fit(y[:, :196], seed=0, keep_loadings=True)
        for one in (model, replace(model, update="moments"))
    )
    np.testing.assert_allclose(matched.loadings().mean[:, -1, 0], [1] * 6 + [0, 2], atol=0.25)
    torch.testing.assert_close(
        *(one.loadings().mean[:, 100:] for one in (sampled, matched)), atol=0.05, rtol=0
    )
    torch.testing.assert_close(
        *(one.log_prob(y[:, 196:]) for one in (sampled, matched)), atol=0.1, rtol=0
    )
    assert matched.loadings().mean[:, 0].unique().tolist() == [1]


def test_the_factor_is_the_season_of_a_dlm_of_the_log_total(backend):
    y, dlm = np.nan_to_num(Y) + 1, gt.NormalDLM(seasons=(7,), components=[gt.Slope()])
    fit = gt.MultiScale(aggregate=dlm, update="moments").fit(y, backend=backend)
    prior = dlm.fit(np.log(y.sum(0) + 0.5)).prior()
    mean, variance = prior.mean[0, 2::2].sum(), prior.covariance[0, 2::2, 2::2].sum()
    future = fit._read_future(9, None)
    factors = fit._method.stretch(future)[1].factors
    assert (factors.values[0, 0, 0], factors.covariance[0, 0, 0, 0]) == pytest.approx(
        (mean.item(), variance.item())
    )
    paths = fit._method.factor_paths(future, 5000, 0)[0, ..., 0]
    scores = (paths - factors.values[0, :, 0]) / factors.covariance[0, :, 0, 0].sqrt()
    assert all(stats.kstest(one, "norm").pvalue > 1e-6 for one in scores.T)
    assert np.corrcoef(paths[:, 0], paths[:, 7])[0, 1] > 0.9


def test_groups_have_their_own_factors_and_their_series_move_together():
    y = np.vstack([sales([20] * 4, [1] * 4, 140), sales([20] * 4, [1] * 4, 140, WEEK[::-1])])
    y *= np.random.default_rng(0).integers(1, 4, (2, 140)).repeat(4, 0)
    model = gt.MultiScale(
        seasons=(7,),
        factors=("season", "noise"),
        update="moments",
        series_model=gt.DCMM(random_effect=0.5),
    )
    paths = model.fit(y, groups=list("bbbbaaaa")).forecast(7, samples=2000, seed=0)
    assert np.corrcoef(paths.mean.log()[0], WEEK)[0, 1] > 0.9
    assert np.corrcoef(paths.mean.log()[7], WEEK[::-1])[0, 1] > 0.9
    together = np.corrcoef(paths.samples[..., 0].T)
    assert together[0, 1] > 0.3
    assert abs(together[0, 7]) < 0.1
    crossed = model.fit(y, groups={"kind": list("bbbbaaaa"), "store": [1, 2] * 4})
    assert crossed.loadings().mean.shape == (8, 1, 4)


def test_paths_take_the_users_samples_in_turn():
    fit = gt.MultiScale(update="moments").fit(Y[:1], factor_samples=np.resize(WEEK, (1, 50)))
    paths = fit.forecast(1, samples=400, seed=0, factor_samples=[[-1], [1]]).samples
    assert paths[200:].mean() / paths[:200].mean() == pytest.approx(np.e**2, rel=0.3)
    with pytest.raises(gt.InputError, match="pass them for these 2 steps"):
        fit.forecast(2)
    with pytest.raises(gt.InputError, match=r"the shape \[2, 1\].*2 steps"):
        fit.forecast(2, factor_samples=[[0], [1]])


@pytest.mark.parametrize("model", MODELS)
def test_updating_and_loading_equal_one_fit(model, tmp_path):
    price = np.random.default_rng(0).random((4, 53))
    run = {"groups": [0, 0, 1, 1], "seed": 0}
    whole = model.fit(Y, regressors={"price": price[:, :50]}, **run)
    first = model.fit(Y[:, :9], regressors={"price": price[:, :9]}, **run)
    first.save(tmp_path / "fit")
    assert gt.load(tmp_path / "fit").model == model
    for start in (first, first, gt.load(tmp_path / "fit")):
        later = start.update(Y[:, 9:], regressors={"price": price[:, 9:50]})
        torch.testing.assert_close(
            *(
                one.log_prob(Y[:, :3], regressors={"price": price[:, 50:]})
                for one in (whole, later)
            ),
            equal_nan=True,
        )


@pytest.mark.parametrize("model", MODELS)
def test_no_forecast_depends_on_data_after_its_origin(model):
    changed = np.where(np.arange(50) >= 40, 7 * Y[::-1] + 3, Y)
    runs = [
        list(gt.rolling_forecasts(y, model, horizon=5, windows=3, samples=50)) for y in (Y, changed)
    ]
    for one, other in zip(*runs, strict=True):
        assert torch.equal(one.forecast.samples, other.forecast.samples) == (one.origin <= 40)
    fit = model.fit(Y[:, :35], seed=0)
    torch.testing.assert_close(*(fit.one_step(y[:, 35:]).mean[:, :6] for y in (Y, changed)))


@pytest.mark.parametrize("model", MODELS[1:])
def test_backends_agree_and_paths_begin_with_the_marginal(model, backend):
    fit = model.fit(Y, backend=backend)
    predictive = fit.marginals(1)
    torch.testing.assert_close(predictive.variance, model.fit(Y).marginals(1).variance)
    assert_counts_follow(fit.forecast(1, samples=500, seed=0).samples, predictive.cdf)
    assert (predictive.cdf(predictive.quantile(0.8)) >= 0.8).all()
    assert (predictive.cdf(predictive.quantile(0.8) - 1) < 0.8).all()


def test_auto_is_the_mixture_of_its_candidates_by_their_records():
    candidates = [
        gt.Candidate(season="none", discount=0.9),
        gt.Candidate(season="none", random_effect_variance=0.3),
        gt.Candidate(model="dcmm", season="own", random_effect=0.5),
    ]
    singles = [
        gt.PoissonDGLM(discount=0.9, random_effect=1),
        gt.PoissonDGLM(discount=0.98, random_effect_variance=0.3),
        gt.DCMM(
            components=[gt.Level(discount=0.98)], seasons=(7,), discount=0.997, random_effect=0.5
        ),
    ]
    y = sales([1, 2, 3], [0, 0.5, 1], 40)
    fit = gt.Auto(seasons=(7,), candidates=candidates, memory=0.9, tempering=0.5).fit(y[:, :39])
    logs = np.stack([one.fit(y[:, :3]).log_prob(y[:, 3:]) for one in singles], 1)
    records = (
        0.5
        * (logs[..., :-1] - 0.5 * np.array([[0.1], [0.02], [0.02]]))
        @ 0.9 ** np.arange(36)[::-1]
    )
    pooled = np.ones(3)
    for _ in range(3):
        pooled = special.softmax(records + np.log(pooled), 1).sum(0) + 1 / 3
    weights = special.softmax(records + np.log(pooled), 1)
    assert fit.candidates == tuple(candidates)
    np.testing.assert_allclose(fit.weights, weights, rtol=1e-6)
    np.testing.assert_allclose(
        fit.log_prob(y[:, 39:]).exp()[:, 0], (weights * np.exp(logs[..., -1])).sum(1)
    )


@both_methods
def test_a_new_item_takes_its_week_and_at_first_its_level_from_the_others(method):
    y = sales([5, 10, 15, 20, 40, 40], [1] * 6, 140)
    y[4, :-3] = y[5] = np.nan
    means = gt.Auto(seasons=(7,), method=method).fit(y).marginals(7).mean.numpy()
    assert np.corrcoef(np.log(means[4]), WEEK)[0, 1] > 0.95
    assert means[4].mean() == pytest.approx(40, rel=0.3)
    if method == "mixture":
        np.testing.assert_allclose(means[5], means[2])
    else:  # its level is that series', but far less sure
        medians = gt.Auto(seasons=(7,)).fit(y).marginals(7).quantile(0.5)
        np.testing.assert_allclose(medians[5].sum(), means[2].sum(), rtol=0.1)


@both_methods
def test_auto_covers_large_noisy_counts_and_learns_a_closed_weekday(method):
    random = np.random.default_rng(0)
    y = random.poisson(1e4 * random.lognormal(0, 0.3, (20, 112)) * (np.arange(112) % 7 < 6))
    paths = gt.Auto(seasons=(7,), method=method).fit(y[:, :98]).forecast(14, samples=300, seed=0)
    low, high = paths.quantile([0.05, 0.95]).numpy()
    inside = ((low <= y[:, 98:]) & (y[:, 98:] <= high))[:, np.arange(14) % 7 < 6]
    assert 0.84 < inside.mean() < 0.97
    assert (paths.samples[..., 6] > 0).double().mean() < 0.005


@pytest.mark.parametrize("model", [*MODELS, gt.Auto(), gt.Auto(method="mixture")])
def test_odd_series_give_finite_forecasts(model):
    y = np.array(
        [[0.0] * 30, [5] * 30, [np.nan] * 30, [0] * 29 + [1e6], [1e9] * 30, [np.nan] * 29 + [2]]
    )
    for stretch in (y, y[:, :1]):
        fit = model.fit(stretch, groups=range(6), seed=0)
        assert fit.forecast(3, samples=20).samples.isfinite().all()
        assert fit.log_prob(np.ones((6, 2))).isfinite().all()
    medians = model.fit(y[:2], seed=0).forecast(1, samples=200).quantile(0.5)
    np.testing.assert_allclose(medians[:, 0], [0, 5], atol=1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gt.MultiScale().fit(Y), "no factor 'season'.*needs seasons"),
        (lambda: gt.Auto(seasons=(7,), factors="season_12").fit(Y), "only .'season_7'"),
        (lambda: gt.Auto().fit(Y, groups=[1, 2]), "one label for each of the 4 series"),
        (lambda: gt.Auto().fit(Y, groups=[1, 2, np.nan, 2]), "none missing"),
        (lambda: gt.Auto(candidates=[gt.DCMM()]), "must be gt.Candidate"),
        (lambda: gt.Candidate(discount=0), "discount must lie"),
        (lambda: gt.MultiScale(series_model=gt.NormalDLM()), "a DCMM or a PoissonDGLM"),
        (lambda: gt.MultiScale().fit(Y, factor_samples=np.full((2, 50), np.nan)), "not NaN"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(gt.InputError, match=message):
        build()


def test_a_normal_update_takes_an_outlier_as_at_its_limit(backend):
    fit = gt.NormalDLM(outlier_limit=3).fit(np.log(Y[0]), backend=backend)
    predictive = fit.marginals(1)
    priors = [
        fit.update(value).prior()
        for value in (predictive.mean - 50, predictive.mean - 3 * predictive.scale)
    ]
    torch.testing.assert_close(priors[0].mean, priors[1].mean)
    torch.testing.assert_close(priors[0].covariance, priors[1].covariance)
    assert predictive.tail_probability(predictive.quantile(0.98)) == pytest.approx(0.02)


@both_methods
def test_a_trend_is_not_taken_for_a_season_that_has_not_come_round(method):
    y = np.random.default_rng(0).poisson(np.linspace(50, 150, 50), (4, 50)).astype(float)
    y[3] = np.nan
    fit = gt.Auto(seasons=[365.25 / 7], method=method).fit(y, groups=[0, 0, 0, 1])
    paths, predictive = fit.forecast(20, samples=5000, seed=0), fit.marginals(20)
    if method == "mixture":  # it has no slope
        np.testing.assert_allclose(paths.mean, 145, rtol=0.15)
    else:
        np.testing.assert_allclose(
            paths.mean[:3], [150 + np.arange(1, 21) * 100 / 49] * 3, rtol=0.15
        )
    np.testing.assert_allclose(
        predictive.quantile([0.1, 0.9]), paths.quantile([0.1, 0.9]), rtol=0.15
    )


@both_methods
def test_an_old_stock_out_leaves_intervals_narrow(method):
    y = np.random.default_rng(0).poisson(200, 200) * (np.abs(np.arange(200) - 115) > 15)
    low, high = (
        gt.Auto(seasons=[7], method=method).fit(y).marginals(1).quantile([0.05, 0.95]).flatten()
    )
    assert 150 < low < high < 260
