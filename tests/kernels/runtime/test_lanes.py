"""A function gives the same bits on lanes as on plain numbers, and NumPy's values on both."""

import math

import numba
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from gputensor.kernels.dglm.conjugate.scalar import match_beta, match_gamma
from gputensor.kernels.random.special import elementary
from gputensor.kernels.random.special.scalar import lgamma_by_shift
from gputensor.kernels.runtime.cpu_launcher import LANES, lane_scratch
from gputensor.kernels.runtime.jit import inlined
from gputensor.kernels.runtime.lanes.access import as_row, items_of, read, write
from gputensor.kernels.runtime.lanes.arithmetic import fma, where


def on_both(function):
    """It takes two numbers and gives a tuple of two."""
    function = inlined(function)

    @numba.njit
    def run(scratch, lanes, a, b, results):
        for job in range(-(-len(a) // lanes)):
            items = items_of(job, len(a), as_row(scratch))
            first, second = function(read(a, (items,)), read(b, (items,)))
            write(results, (0, items), first)
            write(results, (1, items), second)

    def call(a, b):
        a, b = (np.array(one, float) for one in np.broadcast_arrays(a, b))
        plain, vectors = np.empty((2, 2, len(a)))
        run(np.empty(1), 1, a, b, plain)
        run(lane_scratch(1, [1], torch.device("cpu"))[0], LANES, a, b, vectors)
        np.testing.assert_array_equal(plain, vectors)
        return vectors

    return call


@on_both
def operators(a, b):
    chosen = ((a < b) | math.isnan(a)) & ~(a == 2) ^ (b != 0)
    return where(chosen, -a / b, math.sqrt(abs(a)) + 1), fma(min(a, b), 0.0, max(a, 3) - b * 2)


@given(st.lists(st.tuples(st.floats(), st.floats(allow_nan=False)), min_size=1, max_size=40))
def test_operators_follow_numpy_at_any_length(pairs):
    a, b = np.array(pairs).T
    with np.errstate(all="ignore"):
        chosen = ((a < b) | np.isnan(a)) & ~(a == 2) ^ (b != 0)
        first = np.where(chosen, -a / b, np.sqrt(abs(a)) + 1)
        second = np.minimum(a, b) * 0 + (np.maximum(a, 3) - b * 2)
    np.testing.assert_array_equal(operators(a, b), [first, second])


def test_elementary_functions():
    x = np.r_[-np.logspace(-12, 2.8, 200), 0, np.logspace(-12, 2.8, 200)]
    angles = np.linspace(-math.pi, math.pi, len(x))
    found = on_both(lambda a, b: (elementary.expm1(a), elementary.exp_or_infinity(b)))(x, 2 * x)
    np.testing.assert_allclose(found[0], np.expm1(x), rtol=1e-15)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found[1], np.exp(2 * x), rtol=1e-15, atol=1e-307)
    found = on_both(lambda a, b: elementary.cos_and_sin(a))(angles, 0)
    np.testing.assert_allclose(found, [np.cos(angles), np.sin(angles)], rtol=0, atol=2e-15)


def test_the_log_gamma_function_without_a_branch():
    x = np.r_[5e-324, np.logspace(-320, 15, 500), np.linspace(0.5, 12, 100)]
    exact = special.gammaln(x + 1) - np.log(x)
    found = on_both(lambda a, b: (lgamma_by_shift(a), b))(x, 0)[0]
    np.testing.assert_allclose(found, exact, rtol=1e-14, atol=2e-14)


@pytest.mark.parametrize("solve", [match_beta, match_gamma], ids=["beta", "gamma"])
def test_a_newton_solve_does_not_depend_on_its_neighbours(solve):
    random = np.random.default_rng(0)
    mean, variance = random.normal(0, 8, 999), 10 ** random.uniform(-9, 3, 999)
    first, second = on_both(lambda a, b: solve(a, b))(mean, variance)
    spread = special.polygamma(1, first)
    spread += special.polygamma(1, second) if solve is match_beta else 0
    np.testing.assert_allclose(spread, variance, rtol=1e-10)
