"""The default method's distributions, and the paths that follow them."""

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gputensor as gt
from gputensor.kernels.auto.paths.definition import error_scores
from gputensor.kernels.random.rng import Rng
from gputensor.models.auto.filters.outlook import Response
from gputensor.models.auto.filters.poisson_knots import knots_of
from gputensor.models.auto.members.histogram import Histogram
from gputensor.models.auto.members.line import Line
from gputensor.models.auto.pool.marginals import PoolMarginals


def cell(values):
    return torch.tensor([[[values]]], dtype=torch.float64)


def histogram_of(size, pack):
    """Half of the counts are orders, in bins of which one is empty and one has no width."""
    edges, weights = cell([0.5, 1.5, 4.5, 9.5, 9.5, 30.5]), cell([3, 1, 0, 1, 2])
    return Histogram.of(edges, weights, cell(0.5), cell(size), cell(pack))


def distribution_of(centre, poisson, excess, zero=0.0, floor=0.0, histogram=None):
    line = Line(knots_of(cell(centre), cell(poisson), cell(excess))[0])
    members, weights = ((line, histogram), [0.3, 0.7]) if histogram else ((line,), [1])
    return PoolMarginals(members, cell(weights), cell(zero), cell(floor))


@given(st.floats(0.1, 3000), st.sampled_from([1, 12]))
def test_a_histogram_has_the_mean_that_it_was_given_in_whole_packs(size, pack):
    histogram = histogram_of(size, pack)
    # Rounding moves an order by at most half a pack.
    assert histogram.mean().item() == pytest.approx(pack * size / 2, abs=pack * min(size, 1) / 4)
    assert (histogram.quantile(cell(np.linspace(0.01, 0.99, 50).tolist())) % pack == 0).all()


@pytest.mark.parametrize("rate", [0.02, 0.3, 1, 4, 30, 500, 1e5])
def test_the_moments_of_a_poisson_count_give_its_distribution_back(rate):
    true = stats.poisson(rate)
    counts = np.arange(true.ppf(1e-12), true.isf(1e-12) + 1)
    values, chances = np.log1p(counts / 2), true.pmf(counts)
    centre = chances @ values
    distribution = distribution_of(centre, chances @ (values - centre) ** 2, 0)
    np.testing.assert_allclose(
        distribution.cdf(counts[:, None, None]).flatten(), true.cdf(counts), atol=0.01
    )
    assert distribution.mean.item() == pytest.approx(rate, rel=0.02)
    assert distribution.variance.item() == pytest.approx(rate, rel=0.06)


@given(
    st.floats(0.01, 4),
    st.floats(0, 0.5),
    st.sampled_from([0, 0.3]),
    st.sampled_from([0, 17]),
    st.none() | st.builds(histogram_of, st.floats(0.1, 40), st.sampled_from([1, 6])),
)
def test_the_members_of_a_distribution_agree_with_its_pmf(centre, excess, zero, floor, histogram):
    distribution = distribution_of(centre, 0.1 * np.exp(-centre), excess, zero, floor, histogram)
    counts = np.arange(200_000.0)
    chances = distribution.pmf(counts[:, None, None]).flatten().numpy()
    assert chances.sum() == pytest.approx(1)
    mean = chances @ counts
    assert distribution.mean.item() == pytest.approx(mean, rel=1e-3)
    assert distribution.variance.item() == pytest.approx(chances @ (counts - mean) ** 2, rel=0.02)
    cdf = chances.cumsum()
    np.testing.assert_allclose(
        distribution.cdf(counts[:300, None, None]).flatten(), cdf[:300], atol=1e-9
    )
    levels = [0.013, 0.41, 0.977]
    np.testing.assert_equal(
        distribution.quantile(levels).flatten().numpy(), np.searchsorted(cdf, levels)
    )
    tails = np.minimum(cdf, 1 - cdf + chances)[:300]
    found = distribution.tail_probability(counts[:300, None, None]).flatten()
    np.testing.assert_allclose(found, tails, atol=1e-9)


def test_far_tails_keep_their_digits_and_wide_distributions_their_means():
    distribution = distribution_of(20, 1e-9, 1e-4)
    far = distribution.mean * torch.tensor([[0.85], [1.2]])[..., None]
    assert (distribution.tail_probability(far) > 0).all()
    assert distribution.log_prob(far.round()).isfinite().all()
    assert distribution.log_prob(distribution.mean.round()).item() == pytest.approx(
        -17, abs=0.5
    )  # −ln(√(2π) σ μ)
    widest = distribution_of(6, 0.001, 3)
    assert widest.mean < 6 * widest.quantile(0.5)


def test_error_scores_have_the_correlation_of_the_filters_errors(backend):
    response = Response(*torch.tensor([0.3, 0.05, 0.4, 0.9, 0.5], dtype=torch.float64))
    rng = Rng(0, torch.device("cpu"), backend=backend)
    scores = error_scores(response, torch.empty(1, 6, 40_000, dtype=torch.float64), rng)
    moves = [
        1,
        *(0.3 + 0.05 * sum(0.9**j for j in range(1, k + 1)) + 0.4 * 0.5**k for k in range(1, 6)),
    ]
    mixing = np.array([[moves[i - j] if j <= i else 0 for j in range(6)] for i in range(6)])
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    np.testing.assert_allclose(np.cov(scores[0]), mixing @ mixing.T, atol=0.03)


def test_paths_follow_the_marginals_at_every_lead():
    """Of a sparse series, a wandering one, a stopped one, a running total, and orders in packs."""
    random = np.random.default_rng(0)
    wandering = 200 * np.exp(random.normal(0, 0.05, 120).cumsum())
    y = random.poisson([np.full(120, 0.2), wandering, 30 * (np.arange(120) < 115), np.full(120, 4)])
    y[3] = y[3].cumsum()
    y = np.vstack(
        [
            y,
            12
            * random.poisson(9, 120)
            * (np.arange(120) % 5 == random.integers(2, size=24).repeat(5)),
        ]
    )
    fit = gt.Auto(seasons=[7]).fit(y)
    paths, distribution = fit.forecast(40, samples=800, seed=1).samples, fit.marginals(40)
    for series in range(5):
        for lead in (0, 6, 39):

            def cdf(counts, series=series, lead=lead):
                return distribution.cdf(counts[:, None, None])[:, series, lead]

            assert_counts_follow(paths[:, series, lead], cdf)
    # On some processors a matrix product's last bit depends on its shape.
    torch.testing.assert_close(
        fit.marginals(7).mean[:3], distribution.mean[:3, :7], rtol=1e-13, atol=0
    )
