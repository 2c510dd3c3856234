import numpy as np
import torch
from agreement import assert_counts_follow, assert_uniform, on_threads
from scipy import stats

from gputensor.kernels.auto.knots import SCORES
from gputensor.kernels.auto.paths.definition import Quantiles, Renewal, Shared, auto_paths
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.random.rng import Rng

LEADS, CPU = 5, torch.device("cpu")
GAINS = 0.3, 0.1, 0.4, 0.9, 0.6
RESPONSE = Response(*(torch.full((2,), gain, dtype=torch.float64) for gain in GAINS))


def each_cell(values):
    values = torch.tensor(values, dtype=torch.float64)
    return values.expand(2, LEADS, *values.shape).contiguous()


def paths(rng, samples, weights, *, loading=0.0, centre=20, hazards=(1,)):
    """The members: a line whose counts give their scores back; packs of 6; and orders of 60."""
    generator = torch.Generator().manual_seed(1)
    shocks = torch.randn(1, LEADS, samples, generator=generator).double()
    loadings = torch.full((1, 2, LEADS), loading, dtype=torch.float64)
    shared = Shared(shocks, torch.zeros(2, 1, dtype=torch.int64), loadings)
    quantiles = Quantiles(
        passed=each_cell(np.cumsum(weights)),
        knots=centre + each_cell([SCORES]),
        levels=each_cell([[0.4, 0.5, 0.5, 1], [0, 1, 1, 1]]),
        edges=each_cell([[0.5, 1.5, 2.5, 4.5], [10] * 4]),
        packs=torch.full((2,), 6.0).double(),
    )
    renewal = Renewal(each_cell(hazards)[:, 0], each_cell(1), torch.tensor([0, len(hazards) - 1]))
    return auto_paths(RESPONSE, shared, quantiles, renewal, rng)


def test_scores_are_normal_with_the_filters_correlation_and_the_shared_one(rng):
    level, slope, transient, damping, persistence = GAINS
    moves = [1] + [
        level + slope * sum(damping**j for j in range(1, k + 1)) + transient * persistence**k
        for k in range(1, LEADS)
    ]
    mixing = np.array([[moves[i - j] * (j <= i) for j in range(LEADS)] for i in range(LEADS)])
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    own = np.kron(np.eye(2), mixing @ mixing.T)
    expected = 0.64 * own + 0.36 * np.kron(np.ones((2, 2)), np.eye(LEADS))
    scores = np.log1p(paths(rng, 50_001, [1, 0, 0], loading=0.6).flatten(0, 1).numpy() / 2) - 20
    np.testing.assert_allclose(np.cov(scores), expected, atol=0.03)
    assert_uniform(stats.norm.cdf(np.linalg.solve(np.linalg.cholesky(expected), scores)))


def test_a_histogram_gives_its_packs_and_the_weight_left_over_gives_zeros(rng):
    chances = np.zeros(25)
    chances[[0, 6, 18, 24]] = 0.2 + 0.8 * 0.4, 0.8 * 0.1, 0.8 * 0.25, 0.8 * 0.25
    counts = paths(rng, 20_000, [0, 0.8, 0])[0, 3]
    assert set(counts.tolist()) == {0, 6, 18, 24}
    assert_counts_follow(counts, lambda at: np.r_[0, chances.cumsum()][np.asarray(at, int) + 1])


def test_orders_come_when_they_are_due_and_a_path_keeps_its_member(rng):
    counts = paths(rng, 4000, [0.5, 0, 0.5], hazards=(0, 0, 1))
    for own, expected in zip(counts, ([0, 0, 60, 0, 0], [60, 0, 0, 60, 0]), strict=True):
        ordering = own[0] < 100
        assert stats.binomtest(int(ordering.sum()), 4000).pvalue > 1e-4
        assert (torch.tensor(expected) == own[:, ordering].T).all()
        assert (own[:, ~ordering] > 100).all()


def test_counts_are_the_same_on_any_threads_and_stay_whole():
    alone = paths(Rng(0, CPU), 999, [0.4, 0.3, 0.3], centre=35)
    with on_threads(2):
        assert torch.equal(paths(Rng(0, CPU), 999, [0.4, 0.3, 0.3], centre=35), alone)
    assert alone.max() == 2**53
