import math

import numpy as np
import pytest
import torch
from agreement import assert_uniform, from_python
from devices import kernels_unmoved
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gputensor.kernels.random import draws
from gputensor.kernels.random.gamma import scalar as gamma
from gputensor.kernels.random.philox import open_stream
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.random.special import elementary

CPU = torch.device("cpu")


@given(st.one_of(st.floats(1e-307, 1e308), st.floats(0.5, 2), st.floats(1 - 1e-9, 1 + 1e-9)))
def test_log_is_right_to_rounding(x):
    assert from_python(elementary.log)(x) == pytest.approx(math.log(x), rel=5e-16, abs=0)


@given(st.one_of(st.floats(-0.999, 100), st.floats(-1e-12, 1e-12)))
def test_log1p_is_right_to_rounding(x):
    assert from_python(elementary.log1p)(x) == pytest.approx(math.log1p(x), rel=1e-15, abs=0)


@given(st.one_of(st.floats(-708, 709), st.floats(-1, 1)))
def test_exp_is_right_to_rounding(x):
    assert from_python(elementary.exp)(x) == pytest.approx(math.exp(x), rel=5e-16, abs=0)


def test_exp_underflows_to_zero_and_passes_nan_on():
    assert [from_python(elementary.exp)(x) for x in (-709.0, -1e200, -math.inf)] == [0, 0, 0]
    assert math.isnan(from_python(elementary.exp)(math.nan))


@kernels_unmoved()  # a GPU has no runs, and rounds otherwise
def test_a_run_draws_what_its_elements_would_one_at_a_time():
    shapes = [0.0, math.nan, 5e-324, *10 ** np.random.default_rng(0).uniform(-3, 3, 1200)]
    together = draws.log_gamma(torch.tensor([shapes], dtype=torch.float64), Rng(7, CPU))[0]
    alone = [
        gamma.log_gamma(a, from_python(open_stream)((7, 0, 0), 0, i))[0]
        for i, a in enumerate(shapes)
    ]
    np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize("scale", [0.05, 1.0, 1e6])
def test_dirichlet_columns_have_beta_marginals(rng, scale):
    concentration = scale * torch.tensor([[1.0, 5.0], [2.0, 1.0], [9.0, 14.0]], dtype=torch.float64)
    shares = draws.dirichlet_columns_(concentration.repeat(20_000, 1, 1), rng)
    assert_uniform(stats.beta(scale, 11 * scale).cdf(shares[:, 0, 0]))
    assert_uniform(stats.beta(scale, 19 * scale).cdf(shares[:, 1, 1]))


def test_sparse_dirichlet_columns_are_one_hot(rng):
    shares = draws.dirichlet_columns_(torch.full((50, 10, 9), 1e-200, dtype=torch.float64), rng)
    assert (shares.amax(1) == 1).all()
    assert (shares.sum(1) == 1).all()
    assert stats.chisquare(shares.sum((0, 2))).pvalue > 1e-6
