import math

import mpmath
import numpy as np
import pytest
import torch
from agreement import assert_counts_follow, assert_uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from zoo import counts_for, fitted

from gputensor.models.predictions.conjugate import BetaBernoulli, Hurdle, NegativeBinomial


def cell(value):
    return torch.tensor([[value]], dtype=torch.float64)


def negative_binomial(shape, mean):
    return NegativeBinomial(cell(shape), cell(math.log(mean)))


@pytest.mark.parametrize("shape", [1e-6, 0.3, 7.0, 1e4, 1e12])
@pytest.mark.parametrize("mean", [1e-9, 0.4, 55.0, 1e9])
def test_negative_binomial_log_prob_keeps_its_digits(shape, mean):
    for count in (0, 1, 12, math.ceil(mean + math.sqrt(mean)), 10**10):
        with mpmath.workdps(60):
            a, m = mpmath.mpf(shape), mpmath.mpf(mean)
            exact = mpmath.loggamma(a + count) - mpmath.loggamma(a) - mpmath.loggamma(count + 1)
            exact += a * mpmath.log(a / (a + m)) + count * mpmath.log(m / (a + m))
        found = negative_binomial(shape, mean).log_prob(count).item()
        assert found == pytest.approx(float(exact), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("shape", "mean"), [(0.05, 3.0), (2.0, 0.01), (9.0, 400.0), (1e5, 1e9)])
def test_negative_binomial_cdf_and_quantiles(shape, mean):
    distribution, reference = (
        negative_binomial(shape, mean),
        stats.nbinom(shape, shape / (shape + mean)),
    )
    levels = [0.001, 0.3, 0.5, 0.999]
    quantiles = distribution.quantile(levels)
    np.testing.assert_array_equal(quantiles.flatten(), reference.ppf(levels))
    np.testing.assert_allclose(distribution.cdf(quantiles), reference.cdf(quantiles), 1e-9)


@given(st.floats(0.01, 50), st.floats(0.5, 100), st.floats(0.01, 10), st.floats(0.001, 0.999))
def test_a_hurdle_distribution_is_consistent_with_its_own_pmf(alpha, shape, mean, level):
    distribution = Hurdle(BetaBernoulli(cell(alpha), cell(1.234)), negative_binomial(shape, mean))
    support = torch.arange(900.0).double()[:, None, None]
    pmf = distribution.pmf(support)
    torch.testing.assert_close(pmf.cumsum(0), distribution.cdf(support))
    torch.testing.assert_close((pmf * support).sum(0), distribution.mean)
    torch.testing.assert_close(
        (pmf * (support - distribution.mean) ** 2).sum(0), distribution.variance
    )
    assert distribution.quantile(level) == (pmf.cumsum(0) < level).sum()


def test_values_off_the_support():
    distribution = Hurdle(BetaBernoulli(cell(1), cell(3)), negative_binomial(2, 2))
    values = [-1, 0.5, math.inf, math.nan]
    np.testing.assert_array_equal(distribution.pmf(values), [[0, 0, 0, math.nan]])
    np.testing.assert_array_equal(distribution.cdf(values), [[0, 0.75, 1, math.nan]])


@pytest.mark.parametrize(
    "name", ["auto", "multiscale", "dcmm", "poisson", "bernoulli", "normal", "btf"]
)
def test_marginals_are_torch_distributions_whose_draws_follow_their_cdf(name):
    distribution = fitted(name).one_step(counts_for(name, 30)[:, 28:])
    assert isinstance(distribution, torch.distributions.Distribution)
    assert (distribution.batch_shape, distribution.event_shape) == ((5, 2), ())
    before = torch.get_rng_state()
    drawn = distribution.sample((20, 25), seed=0)
    assert drawn.shape == (20, 25, 5, 2)
    assert torch.equal(torch.get_rng_state(), before)
    assert distribution.support.check(drawn).all()
    if name == "normal":
        assert_uniform(distribution.cdf(drawn))
    else:
        assert_counts_follow(drawn, distribution.cdf)
    joint = torch.distributions.Independent(distribution, 1)
    torch.testing.assert_close(joint.log_prob(drawn[0]), distribution.log_prob(drawn[0]).sum(2))
    levels = torch.tensor([0.2, 0.9], dtype=torch.float64)
    assert torch.equal(distribution.icdf(levels), distribution.quantile(levels).diagonal(0, 0, 2))


def test_copies_of_marginals_are_independent():
    distribution = fitted("dcmm").marginals(2)
    copies = distribution.expand((3, 5, 2))
    drawn = copies.sample((200,), seed=0)
    assert_counts_follow(drawn, copies.cdf)
    assert not torch.equal(drawn[:, 0], drawn[:, 1])
    assert torch.equal(copies.quantile(0.5), distribution.quantile(0.5).expand(3, 5, 2))


def test_a_density_has_its_gradient_by_the_value():
    distribution = fitted("normal").marginals(1)
    value = (distribution.mean + 1).requires_grad_()
    assert torch.autograd.gradcheck(distribution.log_prob, value)
