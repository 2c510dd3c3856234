"""INAR with negative binomial innovations, against a forward simulation and convolutions."""

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow
from geweke import differing, unmoved
from scipy import stats

import gputensor as gt
from gputensor.kernels.inar.dispersed import definition
from gputensor.kernels.inar.dispersed.definition import DispersedChain, sweep_dispersed
from gputensor.kernels.inar.gibbs.definition import Prior, Steps

# Each replicate has data of its own, so replicates are series of one chain.
COPIES, STEPS, GAP, LEAST, SHAPE = 3000, 5, 1, 0.01, 2.0


def draw_parameters(order, scale, random):
    thinning = random.dirichlet([*[2, 0.8][:order], 1], COPIES)[:, :order]
    dispersion = np.exp(random.uniform(np.log(LEAST), np.log(20), (COPIES, 1)))
    return thinning, random.gamma(SHAPE, 2 * scale, (COPIES, 1)), dispersion


def draw_data(thinning, rates, dispersion, scale, random):
    order = thinning.shape[1]
    y = np.full((COPIES, order + STEPS), 5 * scale, np.int32)
    matured = np.zeros((*y.shape, order), np.int32)
    for step in range(order, order + STEPS):
        matured[:, step] = random.binomial(y[:, step - order : step][:, ::-1], thinning)
        arrived = random.poisson(random.gamma(1 / dispersion, dispersion * rates))
        y[:, step] = matured[:, step].sum(1) + arrived[:, 0]
    return y, matured


def statistics(y, matured, thinning, rates, dispersion):
    order = thinning.shape[1]
    z, trials = (y - matured.sum(2))[:, order:], y[:, order - 1 : -1]
    surprise = (matured[:, order:, 0] - thinning[:, :1] * trials) / np.sqrt(trials + 1)
    return {
        "first thinning": thinning[:, 0],
        "last thinning": thinning[:, -1],
        "rate": rates[:, 0],
        "dispersion": dispersion[:, 0],
        "innovations' misfit": (np.abs(z - rates) / np.sqrt(rates + dispersion * rates**2)).sum(1),
        "maturations' misfit": np.abs(surprise).sum(1),
        "missing count": y[:, order + GAP],
    }


def failures(rng, order, scale, shape=SHAPE, least=LEAST):
    def each(value):
        return torch.full((COPIES,), value, dtype=torch.float64)

    random, first = np.random.default_rng(0), torch.full((COPIES,), order)
    missing = (torch.arange(-order, STEPS) == GAP).repeat(COPIES, 1)
    steps = Steps(first, first + STEPS, missing, each(0.8), True)
    thinning = torch.tensor([2, 0.8][:order], dtype=torch.float64)
    prior = Prior(thinning, *map(each, (shape, 0.5 / scale, 0, 0)))
    parameters = draw_parameters(order, scale, random)
    start = statistics(*draw_data(*parameters, scale, random), *parameters)
    for _ in range(30 if rng.fused else 10):
        fields = *draw_data(*parameters, scale, random), *parameters
        given = DispersedChain(*(torch.tensor(one[None]) for one in fields))
        state = [one[0].numpy() for one in sweep_dispersed(steps, prior, each(least), given, rng)]
        parameters = state[2:]
    forward = draw_parameters(order, scale, random)
    expected, found = statistics(*draw_data(*forward, scale, random), *forward), statistics(*state)
    return differing(expected, found) + (unmoved(start, found) if rng.fused else [])


@pytest.mark.parametrize(("order", "scale"), [(1, 1), (2, 1), (1, 100)])
@pytest.mark.slow("torch-2")
@pytest.mark.slow("torch-1-100")
def test_sweeps_keep_the_joint_distribution(order, scale, rng):
    assert failures(rng, order, scale) == []


@pytest.mark.parametrize("backend", ["fused"])
@pytest.mark.parametrize("wrong", [{"shape": 2.5}, {"least": 0.003}])
def test_a_wrong_prior_is_caught(wrong, rng):
    assert failures(rng, 1, 1, **wrong)


@pytest.mark.parametrize("backend", ["torch"])
@pytest.mark.slow
def test_moves_that_ignore_the_innovations_are_caught(monkeypatch, rng):
    monkeypatch.setattr(definition, "log_pmf", lambda z, *_: 0 * z)
    assert failures(rng, 1, 100)


def test_the_one_step_distribution_and_the_paths_are_the_convolution(backend):
    given = {"thinning": 0.4, "rate": 20, "dispersion": 2}
    y = gt.INAR().simulate(1, 60, given=given, seed=0).y[0, 0]
    fit = gt.INAR().fit(y, chains=2, warmup=20, draws=3, thin=1, seed=0, backend=backend)
    counts, names = np.arange(3000), ("thinning", "rate", "dispersion")
    pmf = np.mean(
        [
            np.convolve(
                stats.binom.pmf(counts, y[-1], a),
                stats.nbinom.pmf(counts, 1 / d, 1 / (1 + d * rate)),
            )
            for a, rate, d in zip(
                *(fit.draws[name].flatten().tolist() for name in names), strict=True
            )
        ],
        0,
    )[:3000]
    distribution, cdf, some = fit.one_step(), np.append(0, pmf.cumsum()), np.array([0, 9, 30, 400])
    np.testing.assert_allclose(distribution.pmf(some[:, None, None]).flatten(), pmf[some])
    np.testing.assert_allclose(
        distribution.cdf(some[:, None, None]).flatten(), cdf[some + 1], atol=1e-12
    )
    assert distribution.mean.item() == pytest.approx(pmf @ counts)
    assert distribution.variance.item() == pytest.approx(pmf @ counts**2 - (pmf @ counts) ** 2)
    assert distribution.quantile(0.9).item() == np.searchsorted(cdf, 0.9) - 1
    for drawn in (
        distribution.sample((6000,), seed=0),
        fit.forecast(1, samples=6000, seed=0).samples,
    ):
        assert_counts_follow(drawn, lambda count: cdf[count.astype(int) + 1])


def test_a_pyinar_does_not_inflate_sparse_series():
    random = np.random.default_rng(0)
    y = random.poisson(random.gamma(0.3, 2, (40, 40)))
    fit = gt.PYINAR().fit(y, chains=2, warmup=100, draws=50, thin=2, seed=0)
    assert fit.forecast(12, seed=0).mean.mean() == pytest.approx(y.mean(), rel=0.08)
