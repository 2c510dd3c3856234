import mpmath
import numpy as np
import pytest
import torch
from scipy import special, stats

from gputensor.kernels.blrhs.dirichlet.definition import Dirichlets, geometric_means

COLUMNS = 3


def predictives_of(entries, prior):
    """Both are [batch, child, column]."""
    children = entries.shape[1]
    packed = (torch.tensor(one).flatten(1) for one in (entries, prior))
    column = torch.arange(children * COLUMNS) % COLUMNS
    log_sizes = torch.full((COLUMNS,), np.log(children), dtype=torch.float64)
    return Dirichlets(*packed, column, torch.tensor(special.digamma(entries.sum(1))), log_sizes)


def spread_widely(children):
    draw = np.random.default_rng(0)
    prior = 10 ** draw.uniform(-6, 2, (2, children, COLUMNS))
    return prior + 10 ** draw.uniform(-6, 7, prior.shape), prior


@pytest.mark.parametrize("children", [1, 5, 400])
def test_geometric_means_are_mpmaths_down_to_the_floor(rng, children):
    entries, prior = spread_widely(children)
    found, divergence = geometric_means(
        predictives_of(entries, prior), -200.0, score=False, fused=rng.fused
    )
    digamma = np.vectorize(lambda x: float(mpmath.digamma(x)))
    logs = digamma(entries) - digamma(entries.sum(1, keepdims=True)) + np.log(children)
    np.testing.assert_allclose(found, np.exp(logs.clip(min=-200)).reshape(2, -1), rtol=1e-9)
    assert divergence is None


def test_the_divergence_is_that_of_scipys_dirichlet_distributions(rng):
    draw = np.random.default_rng(0)
    prior = draw.uniform(0.01, 3, (2, 400, COLUMNS))
    entries = prior + draw.gamma(0.3, 50, prior.shape)
    _, found = geometric_means(predictives_of(entries, prior), -200.0, score=True, fused=rng.fused)
    rest = (special.gammaln(entries.sum(1)) - special.gammaln(prior.sum(1))).sum(1)
    rest += special.gammaln(prior).sum((1, 2))

    def divergence(own, flat):
        logs = special.digamma(own) - special.digamma(own.sum())
        at_centre = stats.dirichlet(flat).logpdf(np.full(400, 1 / 400))
        return -stats.dirichlet(own).entropy() - at_centre - (flat - 1) @ (logs + np.log(400))

    expected = [
        sum(map(divergence, own.T, flat.T)) for own, flat in zip(entries, prior, strict=True)
    ]
    np.testing.assert_allclose(found.numpy() + rest, expected, rtol=1e-9)


def test_the_floor_does_not_hide_a_nan(rng):
    entries, prior = spread_widely(5)
    distributions = predictives_of(entries, prior)
    distributions.entries[1, 4] = np.nan
    found, divergence = geometric_means(distributions, -200.0, score=True, fused=rng.fused)
    assert found.isnan().nonzero().tolist() == [[1, 4]]
    assert divergence.isnan().tolist() == [False, True]
