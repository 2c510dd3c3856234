import numba
import numpy as np
import pytest
import torch
from agreement import assert_counts_follow
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from gputensor.kernels.random.coarse import whole_draw
from gputensor.kernels.random.crt.definition import crt
from gputensor.kernels.random.crt.scalar import SINGLES
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Rng


def sample(customers, concentration, rng, size=20_000):
    full = torch.ones(size, dtype=torch.float64)
    return crt(customers * full, concentration * full, rng).numpy()


def exact_cdf(customers, concentration):
    """A sum of independent Bernoulli draws, convolved one at a time."""
    pmf = np.ones(1)
    for chance in concentration / (concentration + np.arange(customers)):
        pmf = np.convolve(pmf, [1 - chance, chance])
    return lambda tables: np.append(0, pmf.cumsum())[tables.astype(int) + 1]


@pytest.mark.parametrize("customers", [2, 7, 65, 257, 3000])
@pytest.mark.parametrize("concentration", [1e-3, 0.7, 6.0, 400.0, 1e5])
def test_tables_follow_the_exact_distribution(rng, customers, concentration):
    assert_counts_follow(sample(customers, concentration, rng), exact_cdf(customers, concentration))


@pytest.mark.parametrize(("customers", "concentration"), [(1e7, 0.3), (1e15, 5.0), (1e7, 1e5)])
def test_huge_counts_have_the_exact_mean_and_variance(rng, customers, concentration):
    a, size = concentration, 4000 if concentration < 10 else 400
    mean = a * (special.digamma(a + customers) - special.digamma(a))
    variance = mean + a * a * (special.polygamma(1, a + customers) - special.polygamma(1, a))
    scores = (sample(customers, a, rng, size) - mean) / np.sqrt(variance)
    assert abs(scores.mean()) < 5 / np.sqrt(size)
    assert abs(scores.var() - 1) < 5 * np.sqrt((stats.kurtosis(scores) + 2) / size)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-300, 1e-8, 1.0, 1e6, 1e200]))
def test_there_is_a_table_for_the_first_and_at_most_one_for_each(backend, customers, concentration):
    tables = sample(customers, concentration, Rng(0, torch.device("cpu"), backend=backend), 3)
    assert ((min(customers, 1) <= tables) & (tables <= customers)).all()
    if concentration in (0.0, 1e200):
        assert (tables == (customers if concentration else min(customers, 1))).all()


@numba.njit
def seated_by_whole_draws(customers, concentrations, key):
    tables = np.minimum(customers, 1)
    for element, weight in enumerate(concentrations):
        for before in range(1, int(customers[element])):
            u = whole_draw(open_stream(key, 0, element), before - 1)
            tables[element] += u * (weight + before) < weight
    return tables


@pytest.mark.parametrize("decades", [2, 60])
def test_leading_bits_seat_customers_as_whole_draws_would(decades):
    """Of these two million, some dozens need more than their leading bits."""
    random, rng = np.random.default_rng(0), Rng(0, torch.device("cpu"))
    customers = random.integers(SINGLES + 1, size=16_000).astype(float)
    concentrations = 10 ** random.uniform(-decades, decades, len(customers))
    found = crt(torch.tensor(customers)[None], torch.tensor(concentrations)[None], rng)[0]
    expected = seated_by_whole_draws(customers, concentrations, (0, 0, 0))
    np.testing.assert_array_equal(found, expected)
