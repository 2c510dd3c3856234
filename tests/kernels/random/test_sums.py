"""The log of the rising factorial, and sums that round alike on any number of threads."""

import math

import mpmath
import numpy as np
import pytest
import torch
from agreement import on_threads
from hypothesis import given
from hypothesis import strategies as st

from gputensor.kernels.cells.definition import Cells
from gputensor.kernels.random.rising.definition import log_rising_
from gputensor.kernels.random.tallies.repeatable import steady_sum
from gputensor.models.pgds.moves.bursts import SeriesSums


@pytest.mark.parametrize("rows_of_counts", [1, 2])
def test_the_log_rising_factorial_is_mpmaths(rng, rows_of_counts):
    x = np.logspace(-300, 4, 4 * 531).reshape(2, 2, -1)
    counts = np.resize([0, 1, 2.5, 17, 4000], (rows_of_counts, 531))
    exact = np.vectorize(lambda x, n: float(mpmath.log(mpmath.rf(x, n))))(x, counts)
    found = log_rising_(torch.tensor(x), torch.tensor(counts), fused=rng.fused)
    np.testing.assert_allclose(found, exact, rtol=1e-13, atol=5e-11)


def test_it_may_also_fall(rng):
    x, change = torch.tensor([[[5.0, 1]], [[-2, -0.5]]], dtype=torch.float64)
    found = log_rising_(x, change, fused=rng.fused)
    np.testing.assert_allclose(found, [[math.log(2 / 24), math.log(math.pi) / 2]], rtol=1e-13)


@given(st.integers(1, 3000), st.integers(0, 2))
def test_a_steady_sum_is_the_sum_whatever_the_threads_and_the_other_rows(length, axis):
    values = torch.from_numpy(np.random.default_rng(length).random((length, 5, 9)))
    values, other = values.movedim(0, axis).contiguous(), (axis + 1) % 3
    before = values.clone()
    with on_threads(2):
        found = steady_sum(values, axis)
    with on_threads(1):
        alone = steady_sum(values.narrow(other, 2, 1).contiguous(), axis)
    np.testing.assert_allclose(found, before.numpy().sum(axis, keepdims=True), rtol=1e-13)
    assert torch.equal(found.narrow(other, 2, 1), alone)
    assert torch.equal(values, before)


@given(st.lists(st.integers(0, 5), max_size=20).map(sorted))
def test_sums_by_series_allow_for_series_without_cells(owners):
    feature = torch.tensor(owners, dtype=torch.int64)
    values = torch.arange(2.0 * len(owners)).view(2, len(owners)) + 1
    found = SeriesSums(Cells(feature, feature), 6)(values)
    assert torch.equal(found, torch.zeros(2, 6).index_add(1, feature, values))
