"""The truncated beta, the maturation's distribution and the thinned sum, against SciPy."""

import numpy as np
import pytest
import torch
from agreement import assert_counts_follow, assert_uniform, from_python
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from gputensor.kernels.inar.maturation import definition as maturation
from gputensor.kernels.inar.maturation import scalar as scalar_maturation
from gputensor.kernels.inar.thinned_sum import thinned_sum_log_pmf
from gputensor.kernels.inar.truncated_beta.definition import truncated_beta
from gputensor.kernels.inar.truncated_beta.scalar import truncated_beta as scalar_truncated_beta
from gputensor.kernels.random.philox import Stream
from gputensor.kernels.random.tallies.definition import count_disagreements

DRAWS = 4000
STREAMS = [Stream(0, 0, 0, element, 0, 0.0) for element in range(DRAWS)]


def tensors(*values, size=1):
    return [torch.tensor([value] * size, dtype=torch.float64) for value in values]


@pytest.mark.parametrize(
    ("a", "b", "bound"),
    [(2, 5, 0.3), (0.05, 1, 0.5), (3, 1, 1e-9), (0.5, 1e6, 1e-7), (1e6, 1e6, 0.4), (1e9, 9e9, 0.1)],
)
def test_truncated_beta(a, b, bound, rng):
    if rng.fused:
        x = np.array([scalar_truncated_beta(float(a), float(b), bound, one)[0] for one in STREAMS])
    else:
        x = truncated_beta(*tensors(a, b, bound, size=DRAWS), rng).numpy()
    assert (x <= bound).all()
    # The untruncated cdf underflows, so integrate the density of ln x, from well below the draws.
    w = np.linspace(3 * np.log(x.min()) - 2 * np.log(bound), np.log(bound), 200_001)
    density = special.softmax(a * w + special.xlog1py(b - 1, -np.exp(w)))
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    assert_uniform(np.interp(np.log(x), w, cdf / cdf[-1]))


DISTRIBUTIONS = [
    (0, 4, 0.5, 2),
    (6, 9, 0.3, 4),
    (30, 35, 0.9, 1e-6),
    (500, 60, 1e-3, 50),
    (90, 70, 0.5, 30),
]
DISTRIBUTIONS += [(10**5, 10**5, 0.7, 3e4), (10**5, 50, 0.9, 1), (50, 10**5, 0.2, 1e-100)]
# On either side of the deviation from which the sum is taken as an integral, and near each end.
DISTRIBUTIONS += [
    (800, 900, 0.5, 500),
    (1000, 1100, 0.5, 600),
    (10**6, 10**6, 1.5e-4, 1e6),
    (10**4, 10**6, 0.985, 1e6),
]


@pytest.mark.parametrize(("n", "s", "thinning", "rate"), DISTRIBUTIONS)
def test_maturation(n, s, thinning, rate, rng):
    m = np.arange(min(n, s) + 1)
    logs = stats.binom.logpmf(m, n, thinning) + stats.poisson.logpmf(s - m, rate)
    if rng.fused:
        distribution = float(n), float(s), thinning / (1 - thinning) / rate
        drawn = [
            from_python(scalar_maturation.sample_maturation)(*distribution, one)[0]
            for one in STREAMS
        ]
        total = scalar_maturation.log_likelihood(*distribution[:2], thinning, float(rate))
    else:
        drawn = maturation.sample_maturation(*tensors(n, s, thinning, rate, size=DRAWS), rng)
        total = maturation.log_likelihood(*tensors(n, s, thinning, rate)).item()
    cdf = np.append(0, special.softmax(logs).cumsum())
    assert_counts_follow(drawn, lambda count: cdf[count.astype(int) + 1])
    assert total - special.gammaln(s + 1) == pytest.approx(special.logsumexp(logs), abs=1e-7)


@given(
    value=st.integers(0, 400),
    trials=st.tuples(st.integers(0, 300), st.integers(0, 40)),
    chances=st.tuples(st.floats(1e-9, 0.999), st.floats(1e-9, 0.5)),
    mean=st.floats(1e-6, 300),
    size=st.sampled_from([np.inf, 0.2, 1.78, 50]),
)
@example(value=90_000, trials=(100_000, 3), chances=(0.6, 0.1), mean=4e4, size=np.inf)
@example(value=50_000, trials=(100_000, 3), chances=(0.6, 0.1), mean=4e4, size=1.78)
@example(value=10**6, trials=(4, 3), chances=(0.5, 0.5), mean=2, size=1.78)
def test_thinned_sum(value, trials, chances, mean, size):
    first, second = np.arange(trials[0] + 1)[:, None], np.arange(trials[1] + 1)
    other = stats.poisson(mean) if size == np.inf else stats.nbinom(size, size / (size + mean))
    logs = stats.binom.logpmf(first, trials[0], chances[0]) + other.logpmf(value - first - second)
    expected = special.logsumexp(logs + stats.binom.logpmf(second, trials[1], chances[1]))
    found = thinned_sum_log_pmf(*tensors(value, trials, chances, mean, size)).item()
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-7)


def test_disagreements_are_counted(rng):
    labels = np.random.default_rng(0).integers(3, size=(5, 2, 19), dtype=np.int32)
    expected = 5 - np.einsum("csrk,cstk->srt", *[np.eye(3)[labels]] * 2)
    np.testing.assert_equal(
        count_disagreements(torch.tensor(labels), fused=rng.fused).numpy(), expected
    )
