import numpy as np
import pytest
import torch
from agreement import assert_counts_follow, assert_uniform
from scipy import optimize, special, stats

import gputensor as gt

RUN = {"chains": 2, "warmup": 20, "draws": 20, "thin": 1, "seed": 0}


def simulated(steps, rule, series=1):
    random, y = np.random.default_rng(0), np.ones((series, steps))
    for t in range(3, steps):
        y[:, t] = random.poisson(np.exp(rule(np.log1p(y[:, :t]), y[:, t - 1])))
    return y


Y = simulated(600, lambda logs, _: 1 - 0.3 * logs[:, -1] + 0.5 * logs[:, -3])


def test_a_skewed_posterior_is_that_of_quadrature(backend):
    y = np.array([0, 1, 0, 0, 2, 0, 0, np.nan, 3, 0, 1, 0.0])
    run = {"chains": 3000, "warmup": 60, "draws": 1, "thin": 1, "seed": 0, "backend": backend}
    fit = gt.PAR(order=1, likelihood="poisson", intercept_sd=3, coefficient_sd=4).fit(y, **run)
    grid = np.linspace(-20, 12, 1601)
    rates = np.exp(grid[:, None, None] + grid[:, None] * np.log1p(y[:-1]))
    logs = np.nansum(y[1:] * np.log(rates) - rates, 2) - grid[:, None] ** 2 / 18 - grid**2 / 32
    for name, axis in (("intercept", 1), ("coefficients", 0)):
        cdf = special.softmax(logs).sum(axis).cumsum()
        assert_uniform(np.interp(fit.draws[name].flatten(), grid + 0.01, cdf))


@pytest.mark.parametrize(("criterion", "cost"), [("aic", 2), ("bic", np.log(595))])
def test_the_criteria_are_those_of_maximum_likelihood(criterion, cost):
    fit = gt.PAR.paper(max_lag=5, criterion=criterion).fit(Y, **RUN)
    x = np.column_stack([np.ones(595), *(np.log1p(Y[0, 5 - lag : -lag]) for lag in range(1, 6))])

    def deviance(beta):
        return -2 * stats.poisson.logpmf(Y[0, 5:], np.exp(x[:, : len(beta)] @ beta)).sum()

    expected = [optimize.minimize(deviance, np.zeros(n)).fun + cost * n for n in range(2, 7)]
    np.testing.assert_allclose(fit.criteria[0], expected, atol=1e-3)
    assert fit.order.item() == np.argmin(expected) + 1 >= 3
    assert (fit.draws["coefficients"][..., fit.order.item() :] == 0).all()


def test_log_prob_and_paths_use_each_draw():
    fit = gt.PAR(order=3, likelihood="poisson").fit(Y[:, :590], **RUN)
    intercept, beta = (
        fit.draws[name].flatten(0, 2).numpy() for name in ("intercept", "coefficients")
    )
    lags = np.log1p([Y[0, 590 - lag : -lag] for lag in (1, 2, 3)])
    distributions = stats.poisson(np.exp(intercept[:, None] + beta @ lags))
    np.testing.assert_allclose(
        fit.log_prob(Y[:, 590:])[0], np.log(distributions.pmf(Y[0, 590:]).mean(0))
    )
    np.testing.assert_allclose(
        fit.log_prob(Y[:, 590:], average="log")[0], distributions.logpmf(Y[0, 590:]).mean(0)
    )
    paths = fit.forecast(4, samples=4000, seed=0).samples[:, 0].numpy()
    logs = (np.log1p(paths[:, 2::-1]) * beta.repeat(100, 0)).sum(1) + intercept.repeat(100)
    assert_counts_follow(paths[:, 3], stats.poisson(np.exp(logs)).cdf)


def test_other_series_enter_as_in_equations_2_and_16():
    by_lags = simulated(3000, lambda logs, _: [1 + 0.6 * logs[1, -2], 2.0], series=2)
    means = gt.PAR(order=2, others="lags").fit(by_lags, **RUN).means
    np.testing.assert_allclose(means["coefficients"].mean(0)[0], [[0, 0], [0, 0.6]], atol=0.06)
    by_last = simulated(3000, lambda _, last: [2 - 0.1 * last[1], 2.0], series=2)
    fit = gt.PAR(order=1, others="last").fit(by_last, **RUN)
    np.testing.assert_allclose(fit.means["cross"].mean(0), [[0, -0.1], [0, 0]], atol=0.015)
    assert (fit.draws["cross"].diagonal(0, 2, 3) == 0).all()
    paths = fit.forecast(2, samples=4000, seed=0).samples
    assert np.corrcoef(paths[:, 1, 0], paths[:, 0, 1])[0, 1] < -0.3


def test_simulation_follows_equation_1():
    given = {"intercept": 1, "coefficients": [0, 0.5]}
    y = gt.PAR(order=2).simulate(2, 5, samples=1000, given=given, seed=0).y
    assert_counts_follow(y[..., 2:], stats.poisson(np.e * (y[..., :-2] + 1).sqrt()).cdf)


@pytest.mark.parametrize("value", [0, 7, 10**9])
@pytest.mark.parametrize("model", [gt.PAR(max_lag=3), gt.PAR.paper(max_lag=3, others="last")])
def test_a_constant_series_is_forecast_as_it_is(model, value):
    fit = model.fit(np.full((2, 100), value), **RUN)
    assert fit.forecast(1, seed=0).quantile(0.5).numpy() == pytest.approx(value, rel=0.02, abs=1)
    assert fit.log_prob([[value, 10**6, 0]] * 2).isfinite().all()


@pytest.mark.parametrize("others", ["none", "lags", "last"])
def test_paths_pass_through_a_gap_at_the_end(others):
    y = np.vstack([Y[:, :100], Y[:, 100:200]])
    y[0, 93] = y[1, 96:] = np.nan
    fit = gt.PAR(order=3, others=others).fit(y, **RUN)
    assert fit.forecast(2, seed=0).samples.isfinite().all()
    assert torch.equal(fit.log_prob(y[:, 92:]).isnan(), torch.tensor(y[:, 92:]).isnan())


def test_bad_input_is_named():
    with pytest.raises(gt.InputError, match="order=3 needs more than 3 steps"):
        gt.PAR(order=3).fit([1, 2, 3])
    with pytest.raises(gt.InputError, match="criterion must be one of"):
        gt.PAR(criterion="dic")


def test_paths_that_explode_are_held_and_reported(caplog):
    y = np.round(1.5 ** (1.2 ** np.arange(16)))
    paths = gt.PAR(order=1, coefficient_sd=10).fit(y, **RUN).forecast(9, seed=0)
    assert paths.mean[0, -1] == pytest.approx(10 * y.max(), rel=0.01)
    assert "100% of the paths of series 0 explode" in caplog.text


def test_the_negative_binomial_posterior_is_that_of_quadrature():
    y = np.array([0, 7, 0, 1, 12, 0, 2, 3, 0, 25, 1, 0.0])
    run = {"chains": 3000, "warmup": 150, "draws": 1, "thin": 1, "seed": 0}
    fit = gt.PAR(order=1, intercept_sd=3, coefficient_sd=1e-6).fit(y, **run)
    ends = np.log([1e-3 / (y[1:].mean() + 1), 20])
    edges = np.linspace(-3, 8, 441), np.linspace(*ends, 301)
    intercept, logs = ((one[1:] + one[:-1]) / 2 for one in edges)
    size, mean = np.exp(-logs)[:, None], np.exp(intercept)[:, None, None]
    density = stats.nbinom.logpmf(y[1:], size, size / (size + mean)).sum(2)
    density = special.softmax(density - intercept[:, None] ** 2 / 18)
    for axis, drawn in enumerate((fit.draws["intercept"], fit.draws["dispersion"].log())):
        cdf = np.append(0, density.sum(1 - axis).cumsum())
        assert_uniform(np.interp(drawn.flatten(), edges[axis], cdf))


def test_one_step_distributions_and_paths_are_negative_binomial_under_each_draw():
    fit = gt.PAR(order=1).fit([3, 40, 2, 0, 9, 31, 1, 5, 60, 4] * 3, **RUN)
    intercept, beta, dispersion = (
        fit.draws[name].flatten().numpy() for name in ("intercept", "coefficients", "dispersion")
    )
    means = np.exp(intercept + beta * np.log1p([[4], [50]]))
    distributions, found = (
        stats.nbinom(1 / dispersion, 1 / (1 + dispersion * means)),
        fit.one_step([50, 7]),
    )
    np.testing.assert_allclose(
        fit.log_prob([50, 7])[0], np.log(distributions.pmf([[50], [7]]).mean(1))
    )
    np.testing.assert_allclose(found.cdf([[50, 7]])[0], distributions.cdf([[50], [7]]).mean(1))
    ends = found.highest_density(0.5)[0, :, 0]
    masses = (found.cdf(ends[:, 1]) - found.cdf(ends[:, 0] - 1))[0]
    assert ((masses >= 0.5) & (masses < 0.6)).all()
    paths = fit.forecast(1, samples=4000, seed=0).samples.flatten()
    assert_counts_follow(paths, lambda count: distributions.cdf(count[:, None, None])[:, 0].mean(1))
