import numba
import numpy as np
import pytest
import torch
from agreement import assert_counts_follow, on_threads
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gputensor.kernels.cells.definition import Cells, cell_rates
from gputensor.kernels.pgds.allocation.definition import Tally, allocate
from gputensor.kernels.pgds.allocation.scalar import LANES
from gputensor.kernels.random.coarse import whole_draw
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Rng


def random_problem(chains, features, steps, rank, seed=0):
    """Cells, counts from 0 to a million, loadings and factors, some of which are zero."""
    generator = torch.Generator().manual_seed(seed)

    def rand(*shape):
        return torch.rand(shape, dtype=torch.float64, generator=generator)

    cells = Cells(*(rand(features, steps) < 0.7).nonzero().T.contiguous())
    counts = (10 ** (6 * rand(chains, len(cells.step)) ** 4) - 1).round()
    used = (rand(chains, 1, rank) < 0.7).index_fill(2, torch.tensor(seed % rank), True)
    return cells, counts, rand(chains, features, rank) * used, rand(chains, steps, rank)


def allocated(cells, counts, loadings, factors, rng):
    tally = Tally(loadings.new_zeros(loadings.shape), factors.new_zeros(factors.shape))
    allocate(cells, counts, loadings, factors, tally, rng)
    return tally


@pytest.mark.parametrize("rank", [2, 16, 37])
@pytest.mark.parametrize("count", [1, 9, 150, 10**7])
@pytest.mark.slow("10000000-37")
def test_shares_are_multinomial(rng, rank, count):
    """Each feature has one cell, so the tally by feature holds independent draws."""
    features = 6000
    weights = torch.linspace(0.2, 3, rank, dtype=torch.float64) ** 3
    factors = torch.linspace(2, 1, rank, dtype=torch.float64)
    cells = Cells(torch.arange(features), torch.zeros(features, dtype=torch.int64))
    counts = torch.full((1, features), count, dtype=torch.float64)
    loadings = (weights / factors).expand(1, features, rank)
    shares = allocated(cells, counts, loadings, factors[None, None], rng).by_feature[0]
    chances = (weights / weights.sum()).numpy()
    for k in range(rank):
        assert_counts_follow(shares[:, k], stats.binom(count, chances[k]).cdf)
    # Sums of shares are binomial only if the shares depend on each other as they should.
    for group in (slice(rank // 2), slice(None, None, 2)):
        assert_counts_follow(shares[:, group].sum(1), stats.binom(count, chances[group].sum()).cdf)


@given(*(st.integers(1, most) for most in (3, 9, 7, 40)), st.integers(0, 100))
def test_counts_are_kept_and_none_goes_to_a_zero_weight(
    backend, chains, features, steps, rank, seed
):
    cells, counts, loadings, factors = random_problem(chains, features, steps, rank, seed)
    tally = allocated(cells, counts, loadings, factors, Rng(0, counts.device, backend=backend))
    dense = counts.new_zeros(chains, features, steps)
    dense[:, cells.feature, cells.step] = counts
    assert torch.equal(tally.by_feature.sum(2), dense.sum(2))
    assert torch.equal(tally.by_step.sum(2), dense.sum(1))
    assert torch.equal(tally.by_feature.sum(1), tally.by_step.sum(1))
    assert not tally.by_feature[loadings == 0].any()


@pytest.mark.parametrize("weight", [0.0, 5e-324])
def test_counts_are_kept_where_all_weights_underflow(rng, weight):
    cells, counts, loadings, factors = random_problem(2, 9, 7, 21)
    tally = allocated(cells, counts, loadings * 0 + weight, factors, rng)
    assert torch.equal(tally.by_feature.sum((1, 2)), counts.sum(1))


@numba.njit
def uniforms_of(key, cell, count):
    stream = open_stream(key, 0, cell)
    return np.array([whole_draw(stream, token) for token in range(count)])


def assert_found_as_by_a_plain_search(cells, counts, loadings, factors):
    rank, key = loadings.shape[2], Rng(0, counts.device).next_key()
    expected = Tally(np.zeros(loadings.shape[1:]), np.zeros(factors.shape[1:]))
    order = np.arange(rank + -rank % LANES).reshape(-1, LANES).T.ravel()
    for cell, (feature, step) in enumerate(zip(*cells, strict=True)):
        weights = np.pad(loadings[0, feature] * factors[0, step], (0, -rank % LANES))[order]
        targets = uniforms_of(key, cell, int(counts[0, cell])) * weights.sum()
        shares = np.bincount(order[weights.cumsum().searchsorted(targets)], minlength=rank)
        expected.by_feature[feature] += shares
        expected.by_step[step] += shares
    found = allocated(cells, counts, loadings, factors, Rng(0, counts.device))
    np.testing.assert_array_equal(found.by_feature[0], expected.by_feature)
    np.testing.assert_array_equal(found.by_step[0], expected.by_step)


@pytest.mark.parametrize("rank", [1, 15, 16, 17, 112, 113, 128, 240, 241, 600])
def test_the_vector_search_finds_the_component_that_a_plain_one_does(rank):
    cells, counts, loadings, factors = random_problem(1, 75, 4, rank)
    assert_found_as_by_a_plain_search(cells, counts.clamp(max=4 * rank), loadings, factors)


def test_so_it_does_for_tokens_that_float32_would_misplace():
    """Of these three million, some dozens are within a rounding of an edge."""
    cells, counts, loadings, factors = random_problem(1, 2, 1800, 300)
    assert_found_as_by_a_plain_search(cells, 0 * counts + 1200, loadings, factors)


@pytest.mark.parametrize("decades", [10, 40, 140])
def test_so_it_does_for_weights_beyond_the_range_of_float32(decades):
    cells, counts, loadings, factors = random_problem(1, 40, 30, 21)
    loadings, factors = (10 ** (decades * (2 * one - 1)) for one in (loadings, factors))
    assert_found_as_by_a_plain_search(cells, counts.clamp(max=80), loadings, factors)


def test_a_count_of_nan_is_left_out(rng):
    cells, counts, loadings, factors = random_problem(2, 9, 7, 21)
    counts[:, ::2] = torch.nan
    tally = allocated(cells, counts, loadings, factors, rng)
    assert torch.equal(tally.by_feature.sum((1, 2)), counts.nansum(1))


def test_fused_shares_do_not_depend_on_threads_or_on_the_other_chains():
    cells, counts, loadings, factors = random_problem(4, 30, 20, 5)
    with on_threads(1):
        together = allocated(cells, counts, loadings, factors, Rng(0, counts.device))
    with on_threads(2):
        rng = Rng(0, counts.device, first_row=3)
        alone = allocated(cells, counts[3:], loadings[3:], factors[3:], rng)
    assert all(torch.equal(whole[3:], part) for whole, part in zip(together, alone, strict=True))


def test_rates_are_cells_of_the_matrix_product(rng):
    cells, _, loadings, factors = random_problem(3, 30, 20, 37)
    rates = cell_rates(cells, loadings, factors, fused=rng.fused)
    torch.testing.assert_close(rates, (loadings @ factors.mT)[:, cells.feature, cells.step])
