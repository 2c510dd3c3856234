import math

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow, assert_uniform, from_python
from scipy import special, stats

from gputensor.kernels.random import draws
from gputensor.kernels.random.elementwise import scalar as scalar_draws
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Rng

DRAWS = 100_000
SHAPES = [1e-8, 1e-5, 1e-2, 0.1, 0.5, 0.99, 1.0, 3.7, 1e3, 1e8]


def full(value):
    return torch.full((DRAWS,), value, dtype=torch.float64)


def beta_cdf_from_logs(log_x, log_rest, a, b):
    """SciPy's cdf, continued by its leading term where x or 1 − x underflows."""

    def lower_tail(log_x, a, b):
        leading = np.exp(np.minimum(a * log_x - np.log(a) - special.betaln(a, b), 0))
        return np.where(log_x < -600, leading, special.betainc(a, b, np.exp(log_x)))

    log_x, log_rest = log_x.numpy(), log_rest.numpy()
    return np.where(log_x < log_rest, lower_tail(log_x, a, b), 1 - lower_tail(log_rest, b, a))


def test_uniform_and_normal(rng):
    assert_uniform(draws.uniform(full(0), rng))
    assert_uniform(stats.norm.cdf(draws.normal(full(0), rng)))


@pytest.mark.parametrize("shape", SHAPES)
def test_log_gamma(rng, shape):
    assert_uniform(stats.loggamma(shape).cdf(draws.log_gamma(full(shape), rng).numpy()))


@pytest.mark.parametrize("a", [1e-8, 1e-2, 2.5, 1e8])
@pytest.mark.parametrize("b", [1e-8, 0.3, 40.0, 1e8])
def test_log_beta(rng, a, b):
    log_x, log_rest = draws.log_beta(full(a)[:20_000], full(b)[:20_000], rng)
    assert_uniform(beta_cdf_from_logs(log_x, log_rest, a, b))


@pytest.mark.parametrize("scale", [1e-8, 1e-5, 1.0, 1e8])
def test_log_dirichlet_has_beta_marginals(rng, scale):
    concentration = scale * torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)
    logs = draws.log_dirichlet(concentration.expand(20_000, 3), rng)
    rest = logs[:, 1:].logsumexp(-1)
    assert_uniform(beta_cdf_from_logs(logs[:, 0], rest, scale, 2.5 * scale))


def test_a_sparse_dirichlet_draw_is_nearly_one_hot(rng):
    rows = draws.dirichlet(torch.full((2000, 10), 1e-5, dtype=torch.float64), rng)
    torch.testing.assert_close(rows.sum(-1), torch.ones(2000, dtype=torch.float64))
    assert (rows.amax(-1) > 0.999).double().mean() > 0.99


@pytest.mark.parametrize("rate", [1e-8, 0.02, 1.0, 9.99, 10.0, 33.3, 1e4, 1e7, 1e8])
def test_poisson(rng, rate):
    assert_counts_follow(draws.poisson(full(rate), rng), stats.poisson(rate).cdf)


@pytest.mark.parametrize("rate", [1e10, 1e15])
def test_poisson_at_huge_rates_is_normal(rng, rate):
    assert_uniform(stats.norm(rate, math.sqrt(rate)).cdf(draws.poisson(full(rate), rng)))


@pytest.mark.parametrize("shape", [1e-8, 1e-2, 0.6, 12.0, 1e8])
@pytest.mark.parametrize("mean", [1e-3, 4.0, 1e6])
def test_negative_binomial(rng, shape, mean):
    counts = draws.negative_binomial(full(shape)[:20_000], full(math.log(mean))[:20_000], rng)
    assert_counts_follow(counts, stats.nbinom(shape, shape / (shape + mean)).cdf)


@pytest.mark.parametrize("rate", [0.0, 1e-12, 0.3, 4.0, 1e6])
def test_positive_poisson(rng, rate):
    counts = draws.positive_poisson(full(rate), rng)
    if rate < 1e-9:
        assert (counts == 1).all()
    else:
        distribution = stats.poisson(rate)
        assert_counts_follow(
            counts, lambda n: (distribution.cdf(n) - distribution.cdf(0)) / distribution.sf(0)
        )


@pytest.mark.parametrize("root", [1e-30, 0.4, 1.0, 2.5, 30.0, 1e4])
def test_bessel(rng, root):
    n = np.arange(1, 20_000)
    # The normalising constant is root × I₁(2 root).
    log_total = np.log(root * special.i1e(2 * root)) + 2 * root
    pmf = np.exp(2 * n * np.log(root) - special.gammaln(n + 1) - special.gammaln(n) - log_total)
    cdf = np.append(0, pmf.cumsum())
    assert_counts_follow(draws.bessel(full(root), rng), lambda count: cdf[count.astype(int)])


def scalar_sample(draw, *parameters):
    return [
        draw(*parameters, from_python(open_stream)((0, 0, 0), 0, element))[0]
        for element in range(10_000)
    ]


@pytest.mark.parametrize("shape", [1e-8, 1e-2, 0.6, 12.0, 1e8])
@pytest.mark.parametrize("mean", [1e-3, 4.0, 1e6])
@pytest.mark.slow("0.001")
def test_the_path_simulators_negative_binomial(shape, mean):
    counts = scalar_sample(scalar_draws.negative_binomial, shape, math.log(mean))
    assert_counts_follow(counts, stats.nbinom(shape, shape / (shape + mean)).cdf)


@pytest.mark.parametrize("trials", [1.0, 12.0, 25.0, 1e3, 1e9])
@pytest.mark.parametrize("chance", [0.0, 1e-9, 0.02, 0.45, 0.5, 0.97, 1.0])
def test_the_fused_binomial(trials, chance):
    counts = scalar_sample(scalar_draws.binomial, trials, chance)
    assert_counts_follow(counts, stats.binom(int(trials), chance).cdf)


@pytest.mark.parametrize("dof", [0.5, 3.0, 1e8])
def test_the_path_simulators_student_t(dof):
    assert_uniform(stats.t(dof).cdf(scalar_sample(scalar_draws.student_t, dof)))


def test_the_comparison_catches_a_distribution_that_is_two_percent_off(rng):
    with pytest.raises(AssertionError):
        assert_counts_follow(draws.poisson(full(10.2), rng), stats.poisson(10.0).cdf)


def test_degenerate_parameters(rng):
    zero = torch.zeros(3, dtype=torch.float64)
    assert (draws.log_gamma(zero, rng) == -math.inf).all()
    assert (draws.poisson(zero, rng) == 0).all()
    assert draws.poisson(zero + math.inf, rng).isfinite().all()
    assert draws.poisson(zero + math.nan, rng).isnan().all()
    assert (draws.bessel(zero, rng) == 1).all()
    assert draws.bessel(zero + math.nan, rng).isnan().all()
    assert draws.log_gamma(zero + math.nan, rng).isnan().all()


@pytest.mark.parametrize("shape", [(), (0,), (4,), (2, 0), (2, 3, 4)])
def test_shape_and_dtype_are_kept(rng, shape):
    result = draws.log_gamma(torch.ones(shape, dtype=torch.float32), rng)
    assert (result.shape, result.dtype) == (shape, torch.float32)


def test_a_seed_repeats_and_global_state_is_untouched(backend):
    before = torch.get_rng_state()
    first, second = (
        draws.negative_binomial(full(2.0), full(1.0), Rng(5, torch.device("cpu"), backend=backend))
        for _ in range(2)
    )
    assert torch.equal(first, second)
    assert torch.equal(before, torch.get_rng_state())
