import math

import numpy as np
import pytest
import torch
from agreement import assert_uniform, from_python, on_threads
from devices import kernels_unmoved
from scipy import stats

from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.sparse_gamma.definition import (
    _fused_sparse_gamma,
    dirichlet_from_counts_,
)
from gputensor.kernels.random.sparse_gamma.scalar import APART, sparse_gamma

KEY = 7, 0, 0


def gammas(counts, prior):
    values = torch.tensor(counts, dtype=torch.float64)[None]
    _fused_sparse_gamma(values, prior, KEY)
    return values[0].numpy()


@pytest.mark.parametrize("prior", [0.03, 0.1, 0.5, 0.99])
@pytest.mark.parametrize("count", [0, 1, 40])
def test_draws_follow_the_gamma_distribution_in_its_tail_too(prior, count):
    chances = stats.gamma(prior + count).cdf(gammas(np.full(400_000, count), prior))
    assert_uniform(chances)
    tail = chances[chances > 0.98]
    assert stats.binomtest(len(tail), len(chances), 0.02).pvalue > 1e-6
    assert_uniform((tail - 0.98) / 0.02)


def test_elements_that_share_a_block_are_independent():
    chances = stats.gamma(0.5).cdf(gammas(np.zeros(320_000), 0.5)).reshape(-1, 2, APART)
    table = np.histogram2d(chances[:, 0].ravel(), chances[:, 1].ravel(), 10, [(0, 1)] * 2)[0]
    assert stats.chisquare(table.ravel()).pvalue > 1e-6


@pytest.mark.parametrize("length", [1, 17, 64, 1088, 2500])
@kernels_unmoved()  # a GPU has no runs, and rounds otherwise
def test_a_run_draws_what_its_elements_would_one_at_a_time(length):
    counts = np.random.default_rng(0).choice([0] * 20 + [1, 2, 1e9, -1, math.nan, math.inf], length)
    first, draw = from_python(open_stream)(KEY, 0, 0), from_python(sparse_gamma)
    alone = [draw(count, 0.3, first, element) for element, count in enumerate(counts)]
    np.testing.assert_array_equal(gammas(counts, 0.3), alone)
    np.testing.assert_array_equal(np.isnan(alone), ~(np.isfinite(counts) & (counts >= 0)))


@pytest.mark.parametrize("prior", [0.1, 2.0])
def test_shares_have_beta_marginals(rng, prior):
    counts = torch.zeros(2, 12, 10_000, dtype=torch.float64)
    counts[:, 3] = 5
    shares = dirichlet_from_counts_(counts, prior, rng)
    assert_uniform(stats.beta(prior, 11 * prior + 5).cdf(shares[:, 0].flatten()))
    assert_uniform(stats.beta(prior + 5, 11 * prior).cdf(shares[:, 3].flatten()))


@pytest.mark.parametrize("prior", [1e-200, 1e-4, 1 / 900])
def test_shares_sum_to_one_where_most_draws_underflow(rng, prior):
    shares = dirichlet_from_counts_(torch.zeros(3, 900, 50, dtype=torch.float64), prior, rng)
    torch.testing.assert_close(shares.sum(1), shares.new_ones(3, 50))


def test_fused_shares_do_not_depend_on_threads_or_on_the_other_chains():
    counts = torch.arange(4 * 901 * 37).view(4, 901, 37).remainder(7).eq(0).double()
    with on_threads(1):
        together = dirichlet_from_counts_(counts.clone(), 0.1, Rng(0, counts.device))
    with on_threads(2):
        alone = dirichlet_from_counts_(counts[3:], 0.1, Rng(0, counts.device, first_row=3))
    assert torch.equal(together[3:], alone)
