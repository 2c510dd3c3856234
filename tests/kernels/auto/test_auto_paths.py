import numpy as np
import torch
from agreement import assert_uniform, on_threads
from scipy import stats

from gputensor.kernels.auto.knots import SCORES, count_at
from gputensor.kernels.auto.paths.definition import Shared, auto_paths
from gputensor.kernels.auto.paths.response import Response
from gputensor.kernels.random.rng import Rng

LEADS, CPU = 5, torch.device("cpu")
GAINS = 0.3, 0.1, 0.4, 0.9, 0.6
RESPONSE = Response(*(torch.full((2,), gain, dtype=torch.float64) for gain in GAINS))
# The second series' counts pass the largest that a float holds exactly.
KNOTS = (torch.tensor(SCORES).double().exp() + torch.tensor([[[0.0]], [[20.0]]])).expand(
    -1, LEADS, -1
)


def paths(rng, samples, *, counted, loading=0.0):
    generator = torch.Generator().manual_seed(1)
    shocks = torch.randn(1, LEADS, samples, generator=generator).double()
    loadings = torch.full((1, 2, LEADS), loading, dtype=torch.float64)
    shared = Shared(shocks, torch.zeros(2, 1, dtype=torch.int64), loadings)
    return auto_paths(RESPONSE, shared, KNOTS, torch.full((2,), counted), rng)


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
    scores = paths(rng, 50_001, counted=False, loading=0.6).flatten(0, 1).numpy()
    np.testing.assert_allclose(np.cov(scores), expected, atol=0.03)
    assert_uniform(stats.norm.cdf(np.linalg.solve(np.linalg.cholesky(expected), scores)))


def test_counts_are_those_of_the_scores_on_any_threads():
    scores = paths(Rng(0, CPU), 999, counted=False)
    with on_threads(2):
        counts = paths(Rng(0, CPU), 999, counted=True)
    torch.testing.assert_close(counts, count_at(KNOTS, scores), rtol=1e-9, atol=0)
    assert counts.max() == 2**53
