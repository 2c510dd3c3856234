import numba
import numpy as np
import pytest
from agreement import assert_uniform, from_python

from gputensor.kernels.btf.gibbs.scalar_classes import _NEW, _choose
from gputensor.kernels.random.coarse import LEVELS, fill_lower_ends
from gputensor.kernels.random.philox import open_stream


@numba.njit
def chosen_one_by_one(sums, olds, uniforms):
    """Each row's class, and whether it is unsure."""
    news, unsure = np.empty(len(olds)), np.empty(len(olds), np.bool_)
    for row, old in enumerate(olds):
        chosen = np.array([[sums[row, old]], [sums[row, old + 1]], [uniforms[row]], [0.0]])
        unsure[row] = _choose(sums[row].reshape(-1, 1), chosen, sums.shape[1] - 1, 1)
        news[row] = chosen[_NEW, 0]
    return news, unsure


@pytest.mark.parametrize("classes", [2, 5])
def test_leading_bits_choose_the_class_of_the_whole_draw_or_say_that_they_cannot(classes):
    random, rows = np.random.default_rng(0), 1_000_000
    weights, olds = random.gamma(0.5, size=(rows, classes)), random.integers(classes, size=rows)
    sums, uniforms = np.pad(weights.cumsum(1), ((0, 0), (1, 0))), random.random(rows)
    own_first = np.argsort(np.arange(classes) != olds[:, None], 1, kind="stable")
    ends = np.take_along_axis(weights, own_first, 1).cumsum(1)
    expected = own_first[np.arange(rows), (ends <= uniforms[:, None] * ends[:, -1:]).sum(1)]
    found, unsure = chosen_one_by_one(sums, olds, np.floor(uniforms * LEVELS) / LEVELS)
    assert (found != expected).any()
    assert unsure[found != expected].all()
    assert unsure.mean() < 2 * classes / LEVELS
    np.testing.assert_array_equal(chosen_one_by_one(sums, olds, uniforms)[0], expected)


@pytest.mark.parametrize("count", [20_000, 20_001, 20_007])
def test_every_row_gets_leading_bits_within_the_room_for_them(count):
    ends = np.full(count + 8, np.nan)
    from_python(fill_lower_ends)(ends, count, from_python(open_stream)((1, 0, 0), 0, 0))
    assert_uniform(ends[:count] + 0.5 / LEVELS)
    assert np.isnan(ends[-1])
